import { existsSync, mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { Host } from '../../../src/host/host.js';
import { LIMITS } from '../../../src/limits.js';
import { forgetLastRuns } from './ledger-files.js';
import { removeRunHistory } from './run-history.js';

/** Objects often go many at a time, and can then share one reading of their logs' folder. */
const PRUNE_DELAY_MS = 500;

const markOf = ({ namespace, kind, name }: ObjectPath): string => `${namespace}+${kind}+${name}`;

function pathsOf(mark: string): ObjectPath[] {
  const [, namespace, kind, name] = /^([^+.][^+]*)\+(\w+)\+([^+]+)$/.exec(mark) ?? [];
  return namespace && kind && name ? [{ namespace, kind, name }] : [];
}

/**
 * The logs, and the runs of tasks, of the objects that have left this node. Only those of the latest are
 * kept, or names that are never used again would fill the disk. An empty file marks when each one left.
 */
export class DepartedObjects {
  readonly #folder: string;
  /** Oldest first. */
  readonly #marks: Set<string>;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: Pick<Host, 'paths' | 'logs'>,
    private readonly kept: number = LIMITS.departedObjects,
  ) {
    this.#folder = join(host.paths.logs, 'departed');
    const marks = (existsSync(this.#folder) ? readdirSync(this.#folder) : []).map((mark) => ({
      mark,
      at: statSync(join(this.#folder, mark)).mtimeMs,
    }));
    this.#marks = new Set(marks.sort((a, b) => a.at - b.at).map(({ mark }) => mark));
  }

  noteArrival(path: ObjectPath): void {
    if (this.#marks.delete(markOf(path))) bestEffort(() => rmSync(join(this.#folder, markOf(path))));
  }

  noteDeparture(path: ObjectPath): void {
    this.host.logs.release(path);
    this.#marks.add(markOf(path));
    bestEffort(() => {
      mkdirSync(this.#folder, { recursive: true });
      writeFileSync(join(this.#folder, markOf(path)), '');
    });
    this.#timer ??= setTimeout(() => bestEffort(() => this.#prune()), PRUNE_DELAY_MS).unref();
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #prune(): void {
    this.#timer = undefined;
    const surplus = [...this.#marks].slice(0, -this.kept);
    const paths = surplus.flatMap(pathsOf);
    this.host.logs.remove(paths);
    for (const path of paths) bestEffort(() => forgetLastRuns(this.host.paths, path));
    for (const path of paths) bestEffort(() => removeRunHistory(this.host.paths, path));
    for (const mark of surplus) {
      this.#marks.delete(mark);
      rmSync(join(this.#folder, mark), { force: true });
    }
  }
}

function bestEffort(work: () => void): void {
  try {
    work();
  } catch {
    // A full or failing disk must hold up neither a start nor a deletion.
  }
}
