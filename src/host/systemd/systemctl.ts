import { oneLine } from '../../util/text.js';
import { withDeadline } from '../../util/time.js';
import type { ProcessFamily } from '../process/family.js';
import type { Captured, Processes } from '../process/processes.js';
import { describeExit } from '../process/spawn.js';
import { findTool, requireTool } from '../system/tools.js';

// Talking to the host's systemd about the units that resources name.

const PROPERTIES = [
  'Id',
  'LoadState',
  'LoadError',
  'UnitFileState',
  'ActiveState',
  'SubState',
  'FreezerState',
  'Job',
  'Type',
  'RefuseManualStop',
  'EnvironmentFiles',
  'Result',
  'MainPID',
  'ExecMainCode',
  'ExecMainStatus',
  'NRestarts',
  'ActiveEnterTimestampMonotonic',
  'TriggeredBy',
  'UpheldBy',
  'WantedBy',
] as const;
const JOURNAL_LINES = 6;
const JOURNAL_LIMIT_MS = 5000;

/** As `systemctl show` prints them. One that this systemd does not have is empty. */
export type Unit = Record<(typeof PROPERTIES)[number], string>;

export const namesIn = (list: string): string[] =>
  // A name with a backslash is printed in quotes, with the backslash doubled.
  (list.match(/\S+/g) ?? []).map((name) => name.replace(/^"(.*)"$/, '$1').replaceAll('\\\\', '\\'));

export const isInactive = ({ ActiveState }: Unit): boolean => ['inactive', 'failed'].includes(ActiveState);

export const complaintOf = (answer: Captured): string =>
  oneLine(answer.stderr.replace(/^See .* for details\.$/m, '')) || `systemctl ${describeExit(answer)}`;

function parseUnit(block: string): Unit {
  const lines = block.split('\n');
  const valuesOf = (name: string): string[] =>
    lines.filter((line) => line.startsWith(`${name}=`)).map((line) => line.slice(name.length + 1));
  return Object.fromEntries(PROPERTIES.map((name) => [name, valuesOf(name).join('\n')])) as Unit;
}

export class Systemctl {
  constructor(
    private readonly processes: Processes,
    readonly signal: AbortSignal,
  ) {}

  /** The exit code is the caller's to judge. */
  run(words: readonly string[], units: readonly string[] = [], family?: ProcessFamily): Promise<Captured> {
    const argv = [requireTool('systemctl'), '--system', '--no-ask-password', ...words, '--', ...units];
    return this.processes.capture({ argv }, this.signal, family);
  }

  async show(name: string): Promise<Unit> {
    const answer = await this.run(['show', `--property=${PROPERTIES.join(',')}`], [name]);
    const unit = parseUnit(answer.stdout);
    if (answer.code !== 0 || !unit.ActiveState)
      throw new Error(`cannot ask systemd about ${name}: ${complaintOf(answer)}`);
    return unit;
  }

  /** The units that a property such as TriggeredBy lists. */
  showAll(list: string): Promise<Unit[]> {
    return Promise.all(namesIn(list).map((name) => this.show(name)));
  }

  async reload(): Promise<void> {
    const answer = await this.run(['daemon-reload']);
    if (answer.code !== 0) throw new Error(`systemd did not reload its units: ${complaintOf(answer)}`);
  }

  /** The last lines that the unit logged in this boot. None if the host has no journal, or a stuck one. */
  async journalOf(name: string, { waitsForJournald = false } = {}): Promise<string[]> {
    const journalctl = findTool('journalctl');
    if (!journalctl) return [];
    const tail = ['--quiet', '--boot', '--output=cat', `--lines=${JOURNAL_LINES}`, `--unit=${name}`];
    try {
      return await withDeadline(JOURNAL_LIMIT_MS, this.signal, async (signal) => {
        if (waitsForJournald) await this.processes.capture({ argv: [journalctl, '--sync'] }, signal);
        const { stdout } = await this.processes.capture({ argv: [journalctl, ...tail] }, signal);
        return stdout.split('\n').filter(Boolean).slice(-JOURNAL_LINES);
      });
    } catch {
      this.signal.throwIfAborted();
      return [];
    }
  }
}
