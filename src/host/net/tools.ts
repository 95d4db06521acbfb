import type { ProcessFamily } from '../process/family.js';
import type { Captured, Processes } from '../process/processes.js';
import { type Command, describeExit } from '../process/spawn.js';

export interface Caller {
  host: { processes: Processes };
  signal: AbortSignal;
  /** A resource's own, so that a fence kills its tools and the next daemon finds them. */
  processes?: ProcessFamily;
}

export function tryTool({ host, signal, processes }: Caller, command: Command): Promise<Captured> {
  return host.processes.capture({ ...command, env: { LC_ALL: 'C', ...command.env } }, signal, processes);
}

/** The output of a tool that must succeed. `purpose` follows "cannot" in the error. */
export async function runTool(caller: Caller, purpose: string, command: Command): Promise<string> {
  const result = await tryTool(caller, command);
  if (result.code === 0) return result.stdout;
  const said = result.stderr.replace(/Command failed -:\d+/g, '').trim();
  const why = said.replace(/\.?\s*\n/g, '; ').replace(/\.$/, '') || `its tool ${describeExit(result)}`;
  throw new Error(`cannot ${purpose}: ${why}`);
}
