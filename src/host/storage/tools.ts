import { ShuttingDown } from '../../errors.js';
import type { Tool } from '../../util/packages.js';
import { abortable, sleep, TimedOut, withDeadline } from '../../util/time.js';
import type { OutputLog } from '../logs/output-log.js';
import type { ProcessFamily } from '../process/family.js';
import { type Captured, type Processes, TIMEOUT_GRACE_MS } from '../process/processes.js';
import { type Command, describeExit, type Exit } from '../process/spawn.js';
import { requireTool } from '../system/tools.js';

export type ToolCall = readonly [Tool, ...string[]];

export interface Asker {
  host: { processes: Processes };
  signal: AbortSignal;
}

export interface Changer extends Asker {
  processes: ProcessFamily;
  output: OutputLog;
  log(message: string): void;
}

function commandOf([tool, ...args]: ToolCall, input?: Buffer): Command {
  return { argv: [requireTool(tool), ...args], env: { LC_ALL: 'C', LVM_SUPPRESS_FD_WARNINGS: '1' }, input };
}

export function toolFailure([tool, verb]: ToolCall, exit: Exit, output: string): Error {
  const lines = output.split('\n').map((line) => line.trim());
  // A usage text would push the cause out of sight.
  const usage = lines.findIndex((line) => /^usage:/i.test(line));
  const said = (usage > 0 ? lines.slice(0, usage) : lines).filter(Boolean).slice(-5).join(' ');
  return new Error(`${tool === 'lvm' ? verb : tool} ${describeExit(exit)}${said && `: ${said}`}`);
}

/** Runs a tool, whatever its exit code. It does not wait for one that is stuck in the kernel to die. */
export function attempt({ host, signal }: Asker, call: ToolCall, input?: Buffer): Promise<Captured> {
  return abortable(host.processes.capture(commandOf(call, input), signal), signal);
}

/** Like `attempt`, but gives nothing if the tool takes longer than `ms`. */
export async function attemptWithin(asker: Asker, ms: number, call: ToolCall): Promise<Captured | undefined> {
  try {
    return await withDeadline(ms, asker.signal, (signal) => attempt({ host: asker.host, signal }, call));
  } catch (error) {
    if (error instanceof TimedOut && !asker.signal.aborted) return undefined;
    throw error;
  }
}

/** The output of a tool that must succeed. */
export async function ask(asker: Asker, call: ToolCall): Promise<string> {
  const result = await attempt(asker, call);
  if (result.code !== 0) throw toolFailure(call, result, result.stderr || result.stdout);
  return result.stdout.trim();
}

/** Runs a tool as one of the resource's processes, so that a fence kills it and the next daemon finds it. */
export async function change(changer: Changer, call: ToolCall, worstCode = 0, input?: Buffer): Promise<void> {
  const { processes, output, signal } = changer;
  const start = await output.end();
  signal.throwIfAborted();
  const { exited } = await processes.launch(commandOf(call, input), output);
  const exit = await abortable(exited, signal).catch(async (error: unknown) => {
    if (!(error instanceof ShuttingDown)) await processes.terminate(TIMEOUT_GRACE_MS);
    throw error;
  });
  if (exit.code === null || exit.code > worstCode)
    throw toolFailure(call, exit, [await output.tailSince(start)].flat().join('\n'));
}

/** Lets a tool that an earlier daemon started finish, as what it works on cannot be judged before. */
export async function awaitEarlierTools({ processes, signal }: Changer): Promise<void> {
  while ((await processes.members()).length > 0) await sleep(50, signal);
}
