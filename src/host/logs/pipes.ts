import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { closeSync, constants, openSync, readdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { makePrivateFolder } from '../system/files.js';
import { findTool, requireTool } from '../system/tools.js';
import { unlessMissing } from './rotation.js';

/** Node cannot make a named pipe, and a fork for each one would slow every start. */
const PIPES_PER_FORK = 32;
/**
 * Node does not wait for a full pipe: it queues its output, and loses that if it exits. So pipes are made as large
 * as Linux allows, but only some, as they count against a limit for all pipes of the user.
 */
const LARGE_PIPES = { perFork: 8, whileFewerThan: 16, bytes: 1024 * 1024 };
const F_SETPIPE_SZ = 1031;
const ENLARGE = `for (3 .. 2 + ${LARGE_PIPES.perFork}) { open my $pipe, '<&=', $_; fcntl $pipe, ${F_SETPIPE_SZ}, ${LARGE_PIPES.bytes} }`;
const [LOG, COPY] = ['.log', '.copy'];

/** The files that a pipe's output is for. */
export interface Destination {
  log: string;
  /** It is written only while it exists. */
  copy?: string;
}

/**
 * The named pipes that workloads write to, one for each launch. A link beside a pipe names its log, so a new
 * collector can take over from one that has died. A pipe without a link is a spare.
 */
export class PipeFolder {
  readonly #folder: string;
  #spares: string[] = [];
  /** A pipe keeps its size and its content for only as long as somebody has it open. */
  readonly #held = new Map<string, number>();

  constructor(collectorFolder: string) {
    this.#folder = join(collectorFolder, 'pipes');
  }

  inUse(): string[] {
    return this.#names().flatMap((name) => (name.endsWith(LOG) ? name.slice(0, -LOG.length) : []));
  }

  /** The descriptor also reads, so that a workload gets no SIGPIPE while there is no collector. */
  open(destination: Destination): { id: string; fd: number } {
    const id = this.#spares.pop() ?? this.#makeSpares();
    const fd = openSync(this.#path(id), constants.O_RDWR);
    try {
      if (destination.copy) symlinkSync(destination.copy, this.#path(id + COPY));
      this.hold(id);
      symlinkSync(destination.log, this.#path(id + LOG));
      return { id, fd };
    } catch (error) {
      closeSync(fd);
      this.remove(id);
      throw error;
    }
  }

  /** Keeps the pipe open, so that the last words of a workload wait there if there is no collector. */
  hold(id: string): void {
    const fd = this.#held.has(id) ? undefined : this.openToRead(id);
    if (fd !== undefined) this.#held.set(id, fd);
  }

  /** Lets go of the pipes that have been removed. */
  releaseEnded(): void {
    const left = new Set(this.#names());
    for (const [id, fd] of this.#held) {
      if (left.has(id)) continue;
      closeSync(fd);
      this.#held.delete(id);
    }
  }

  openToRead(id: string): number | undefined {
    return unlessMissing(() => openSync(this.#path(id), constants.O_RDONLY | constants.O_NONBLOCK));
  }

  destinationOf(id: string): Destination | undefined {
    const [log, copy] = [LOG, COPY].map((link) => unlessMissing(() => readlinkSync(this.#path(id + link))));
    return log === undefined ? undefined : { log, copy };
  }

  remove(id: string): void {
    for (const name of [id + LOG, id + COPY, id]) rmSync(this.#path(name), { force: true });
  }

  removeSpares(): void {
    const used = new Set(this.inUse());
    for (const name of this.#names()) if (!name.includes('.') && !used.has(name)) this.remove(name);
    this.#spares = [];
  }

  #makeSpares(): string {
    makePrivateFolder(this.#folder);
    this.releaseEnded();
    const perl = this.#held.size < LARGE_PIPES.whileFewerThan && findTool('perl');
    const ids = Array.from({ length: perl ? LARGE_PIPES.perFork : PIPES_PER_FORK }, () => randomUUID());
    // /dev/stderr opens the pipe anew, as whichever user the workload has become. The folder keeps others out.
    const args = ['-m', '622', ...ids];
    const { status, stderr } = spawnSync(requireTool('mkfifo'), args, { cwd: this.#folder });
    if (status !== 0) {
      this.removeSpares();
      throw new Error(`cannot make a pipe in ${this.#folder}: ${String(stderr).split('\n')[0]}`);
    }
    if (perl) {
      for (const id of ids) this.hold(id);
      // Node has no fcntl.
      spawnSync(perl, ['-e', ENLARGE], {
        stdio: ['ignore', 'ignore', 'ignore', ...ids.map((id) => this.#held.get(id))],
      });
    }
    this.#spares = ids.slice(1);
    return ids[0] ?? '';
  }

  #names(): string[] {
    return unlessMissing(() => readdirSync(this.#folder)) ?? [];
  }

  #path(name: string): string {
    return join(this.#folder, name);
  }
}
