import { randomUUID } from 'node:crypto';
import { XMLParser } from 'fast-xml-parser';
import { messageOf } from '../../errors.js';
import { describeExit } from '../../host/process/spawn.js';
import { findProgram } from '../../host/system/tools.js';
import { isRecord } from '../../util/records.js';
import { oneLine, shorten } from '../../util/text.js';
import { withDeadline } from '../../util/time.js';
import type { ArrayContext } from './array.js';

const MOST_BYTES = 128 * 2 ** 20;
/** symcli reports an empty list as a failure. */
const NOTHING_FOUND =
  /\bno (symmetrix )?(devices?|\w+ groups?)\b.*\b(found|match)|\b(initiator|group)\b.*\b(not (be )?found|does not exist)/i;

// Device numbers such as 00123 and 001E5 must stay text.
const parser = new XMLParser({ parseTagValue: false, ignoreDeclaration: true });

export interface SymcliSettings {
  label: string;
  sid: string;
  timeout: number;
  symcli_path: string;
  symcli_connect: string | undefined;
}

/** The elements of that name at any depth. Releases differ in what they wrap them in. */
export function elements(node: unknown, name: string): unknown[] {
  if (Array.isArray(node)) return node.flatMap((child) => elements(child, name));
  if (!isRecord(node)) return [];
  return Object.entries(node).flatMap(([tag, child]) =>
    tag === name ? [child].flat() : elements(child, name),
  );
}

export const textsOf = (node: unknown, name: string): string[] =>
  elements(node, name).filter((element) => typeof element === 'string');

export const textOf = (node: unknown, name: string): string => textsOf(node, name)[0] ?? '';

/** The command ran to its end, and said no. */
export class SymcliRefusal extends Error {
  constructor(
    message: string,
    readonly output: string,
  ) {
    super(message);
  }
}

/** The commands of Solutions Enabler, aimed at one array. */
export class Symcli {
  constructor(
    private readonly settings: SymcliSettings,
    private readonly context: ArrayContext,
  ) {}

  require(tool: string): string {
    const { symcli_path, label } = this.settings;
    const program = findProgram(tool, `${symcli_path}/bin:${symcli_path}`);
    if (program) return program;
    throw new Error(
      `${tool} is not in ${symcli_path}; install Solutions Enabler, or set symcli_path in ${label}`,
    );
  }

  async run(tool: string, ...args: string[]): Promise<string> {
    const { label, sid, timeout, symcli_connect } = this.settings;
    const { processes, signal } = this.context;
    const argv = [this.require(tool), '-sid', sid, ...args];
    const env = symcli_connect ? { SYMCLI_CONNECT: symcli_connect } : undefined;
    const what = `${label}: ${tool} ${args.join(' ')}`;
    const result = await withDeadline(timeout, signal, (limited) =>
      processes.exchange({ argv, env }, { family: randomUUID(), mostBytes: MOST_BYTES }, limited),
    ).catch((error: unknown) => {
      signal.throwIfAborted();
      throw new Error(`${what}: ${messageOf(error)}`);
    });
    if (result.code === 0) return result.stdout.toString();
    const output = oneLine(`${result.stderr} ${result.stdout}`);
    throw new SymcliRefusal(`${what} ${describeExit(result)}: ${shorten(output, 400)}`, output);
  }

  /** Like `run`, and it is no failure if there was nothing to do. */
  async ensure(tool: string, ...args: string[]): Promise<void> {
    await this.run(tool, ...args).catch((error: unknown) => {
      if (!(error instanceof SymcliRefusal && /already in the requested/i.test(error.output))) throw error;
    });
  }

  async query(tool: string, ...args: string[]): Promise<unknown> {
    const xml = await this.run(tool, ...args, '-output', 'xml_e');
    try {
      // With validation, as a list that was cut short must not pass for a shorter one.
      const document: unknown = parser.parse(xml, true);
      if (isRecord(document) && 'SymCLI_ML' in document) return document;
      throw new Error('it has no SymCLI_ML element');
    } catch (error) {
      throw new Error(`${this.settings.label}: cannot read the output of ${tool}: ${messageOf(error)}`);
    }
  }

  async list(element: string, tool: string, ...args: string[]): Promise<unknown[]> {
    try {
      return elements(await this.query(tool, 'list', ...args), element);
    } catch (error) {
      if (error instanceof SymcliRefusal && NOTHING_FOUND.test(error.output)) return [];
      throw error;
    }
  }
}
