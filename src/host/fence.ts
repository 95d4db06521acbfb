import { rmSync } from 'node:fs';
import { groupBy } from '../util/records.js';
import { fenceContainers } from './containers/container-files.js';
import type { Processes } from './process/processes.js';
import type { Command } from './process/spawn.js';
import { type MountMark, unmountByForce } from './storage/unmount.js';
import { fenceUnits } from './systemd/unit-fence.js';

/** One part of taking a resource down by force. It must be harmless when there is nothing to take down. */
export type FenceStep =
  /** Kills a process family. */
  | { kill: string; cgroup?: string }
  /** Kills the containers on record in a folder, and keeps them from starting, without their engine. */
  | { containers: string }
  /** Kills the cgroup of a systemd unit, and keeps the unit from starting, without waiting for systemd. */
  | { unit: string }
  | { remove: string }
  /** Steps with the same `argv` share one process, which reads their lines as its input. */
  | { argv: string[]; line: string }
  /** Commands, one after another, that free the processes which wait for a device. The addresses have gone by then. */
  | { release: string[][] }
  /**
   * Once the processes are gone, in the reverse of the order of starting: a command, whose exit code is not
   * looked at, or a mount to take away.
   */
  | { afterwards: string[] | MountMark };

/** An app's own commands, ready to run. A time that is absent has no limit. */
export interface FenceCommands {
  stop?: Command;
  stopTimeoutMs?: number;
  /**
   * Without `upCodes`, all other codes mean up. With them, the others mean neither.
   * An address says down only by refusing a connection.
   */
  check?:
    | { command: Command; timeoutMs?: number; downCodes: number[]; upCodes?: number[] }
    | { host: string; port: number; timeoutMs?: number };
  /** How long `check` may go on saying up after the stop. */
  patienceMs: number;
}

/**
 * Processes go first, so that none writes on, and all else follows even if they are slow to die. `meanwhile` is
 * waited for before addresses and storage go, and is given the end of the killing.
 */
export async function carryOutFence(
  steps: readonly FenceStep[],
  processes: Processes,
  signal: AbortSignal,
  meanwhile?: (killed: Promise<unknown>) => Promise<unknown>,
): Promise<void> {
  const killings = steps.flatMap((step) =>
    'kill' in step ? processes.family(step.kill, step.cgroup).terminate(0, signal) : [],
  );
  const containerFolders = steps.flatMap((step) => ('containers' in step ? step.containers : []));
  const units = steps.flatMap((step) => ('unit' in step ? step.unit : []));
  const killed = Promise.allSettled([
    ...killings,
    fenceContainers(containerFolders, signal),
    fenceUnits(units, processes, signal),
  ]);
  await new Promise(setImmediate);
  await meanwhile?.(Promise.allSettled(killings));
  const batches = groupBy(
    steps.filter((step) => 'argv' in step),
    ({ argv }) => JSON.stringify(argv),
  );
  const others = [
    ...[...batches].map(([argv, lines]) =>
      processes.capture(
        { argv: JSON.parse(argv), input: lines.map(({ line }) => `${line}\n`).join('') },
        signal,
      ),
    ),
    ...steps.filter((step) => 'remove' in step).map(async ({ remove }) => rmSync(remove, { force: true })),
  ];
  const results: PromiseSettledResult<unknown>[] = await Promise.allSettled(others);
  const releases = steps.flatMap((step) => ('release' in step ? [step.release] : []));
  const release = async (commands: string[][]): Promise<void> => {
    for (const argv of commands) await processes.capture({ argv }, signal);
  };
  results.push(...(await Promise.allSettled(releases.map(release))), ...(await killed));
  for (const { afterwards } of steps.filter((step) => 'afterwards' in step).reverse()) {
    const work = Array.isArray(afterwards)
      ? processes.capture({ argv: afterwards }, signal)
      : unmountByForce({ host: { processes }, signal }, afterwards);
    results.push(...(await Promise.allSettled([work])));
  }
  const failure = results.find((result) => result.status === 'rejected');
  if (failure) throw failure.reason;
}
