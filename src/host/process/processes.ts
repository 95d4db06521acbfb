import { randomUUID } from 'node:crypto';
import { realpathSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { mebibytes } from '../../limits.js';
import { abortable, settlesWithin } from '../../util/time.js';
import { Cgroups } from '../cgroup/cgroups.js';
import { Containment } from '../cgroup/containment.js';
import type { Paths } from '../system/paths.js';
import { ExitWatcher } from './exit-watcher.js';
import { type FamilyServices, ProcessFamily } from './family.js';
import type { Command, Exit } from './spawn.js';
import { ProcessTable } from './table.js';

/** Between SIGTERM and SIGKILL for a command whose time is up. */
export const TIMEOUT_GRACE_MS = 500;
const CAPTURE_BYTES = 64 * 1024;
/** How long to wait for a pipe that the exited command has handed to a process of its own. */
const DRAIN_MS = 100;

export interface Captured extends Exit {
  stdout: string;
  stderr: string;
}

/** Starts, finds and ends processes. */
export class Processes {
  readonly #services: FamilyServices;
  #lastTurn: Promise<void> = Promise.resolve();

  /** `realm` keeps this daemon's marks apart from those of other daemons on the host. */
  constructor(
    private readonly realm: string,
    containment?: Containment,
  ) {
    this.#services = { table: new ProcessTable(), exits: new ExitWatcher(), containment };
  }

  /** The family that is known by this name, to this daemon, to the next and to the guard. */
  family(name: string, cgroup?: string): ProcessFamily {
    return new ProcessFamily({ name: `${this.realm}\n${name}`, cgroup }, this.#services);
  }

  /**
   * Resolves when it is the caller's turn to start a process. A fork blocks the daemon for some
   * milliseconds, so a thousand in a row would keep it from answering or noticing anything.
   */
  turn(): Promise<void> {
    this.#lastTurn = this.#lastTurn.then(() => new Promise((resolve) => setImmediate(resolve)));
    return this.#lastTurn;
  }

  /** Runs a command that answers a question, and keeps the start of its output. An abort kills its tree. */
  async capture(
    command: Command,
    signal: AbortSignal,
    family = this.family(randomUUID()),
  ): Promise<Captured> {
    signal.throwIfAborted();
    const { child, exited } = await family.launchPiped(command);
    const streams = [child.stdout, child.stderr].filter((stream) => stream !== null);
    const [stdout, stderr] = streams.map(collect);
    try {
      const exit = await abortable(exited, signal);
      // A check runs again and again, so what it leaves behind would pile up.
      if (child.pid && groupHasMembers(child.pid)) await family.terminate(0);
      await settlesWithin(Promise.allSettled(streams.map((stream) => finished(stream))), DRAIN_MS);
      // In a busy daemon that time can pass with no look at the pipes, and no output would read as "blank" or "absent".
      if (streams.some((stream) => !stream.readableEnded)) await new Promise(setImmediate);
      return { ...exit, stdout: stdout?.() ?? '', stderr: stderr?.() ?? '' };
    } catch (error) {
      await family.terminate(0);
      throw error;
    } finally {
      for (const stream of streams) stream.destroy();
    }
  }

  /** Runs a tool whose whole output is the answer. If the signal is aborted first, its family is killed. */
  async exchange(
    command: Command,
    { family: name, mostBytes }: { family: string; mostBytes: number },
    signal: AbortSignal,
  ): Promise<Exit & { stdout: Buffer; stderr: string }> {
    signal.throwIfAborted();
    const family = this.family(name);
    const { child, exited } = await family.launchPiped(command);
    const stderr = child.stderr && collect(child.stderr);
    try {
      const stdout = await abortable(readAtMost(child.stdout, mostBytes), signal);
      const exit = await abortable(exited, signal);
      if (exit.code !== 0 && child.stderr)
        await settlesWithin(
          finished(child.stderr).catch(() => {}),
          DRAIN_MS,
        );
      return { ...exit, stdout, stderr: stderr?.() ?? '' };
    } catch (error) {
      await family.terminate(0);
      throw error;
    } finally {
      child.stderr?.destroy();
    }
  }
}

/** A root's processes, with the cgroups that are on record at this moment. */
export function openProcesses(paths: Paths): {
  processes: Processes;
  cgroups: Cgroups;
  containment: Containment;
} {
  const realm = realpathSync(paths.var);
  const cgroups = new Cgroups(paths, realm);
  const containment = new Containment(paths, cgroups);
  return { processes: new Processes(realm, containment), cgroups, containment };
}

async function readAtMost(stream: Readable | null, mostBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream ?? []) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > mostBytes) throw new Error(`its output is larger than the limit of ${mebibytes(mostBytes)}`);
  }
  return Buffer.concat(chunks);
}

function collect(stream: Readable): () => string {
  let text = '';
  stream.setEncoding('utf8').on('data', (chunk: string) => {
    if (text.length < CAPTURE_BYTES) text += chunk;
  });
  return () => text.slice(0, CAPTURE_BYTES);
}

/** Far cheaper than a scan, and nearly always false. */
function groupHasMembers(leader: number): boolean {
  try {
    return process.kill(-leader, 0);
  } catch {
    return false;
  }
}
