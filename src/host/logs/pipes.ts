import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { closeSync, constants, openSync, readdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { makePrivateFolder } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { requireTool } from '../system/tools.js';
import { unlessMissing } from './rotation.js';

/** Node cannot make a named pipe, and a fork for each one would slow every start. */
const PIPES_PER_FORK = 32;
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

  constructor(paths: Paths) {
    this.#folder = join(bootFolder(paths), 'pipes');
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
      symlinkSync(destination.log, this.#path(id + LOG));
      return { id, fd };
    } catch (error) {
      closeSync(fd);
      this.remove(id);
      throw error;
    }
  }

  /** A pipe keeps its content for as long as anybody has it open. */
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
    const [first = '', ...rest] = Array.from({ length: PIPES_PER_FORK }, () => randomUUID());
    // /dev/stderr opens the pipe anew, as whichever user the workload has become. The folder keeps others out.
    const args = ['-m', '622', first, ...rest];
    const { status, stderr } = spawnSync(requireTool('mkfifo'), args, { cwd: this.#folder });
    if (status !== 0) {
      this.removeSpares();
      throw new Error(`cannot make a pipe in ${this.#folder}: ${String(stderr).split('\n')[0]}`);
    }
    this.#spares = rest;
    return first;
  }

  #names(): string[] {
    return unlessMissing(() => readdirSync(this.#folder)) ?? [];
  }

  #path(name: string): string {
    return join(this.#folder, name);
  }
}
