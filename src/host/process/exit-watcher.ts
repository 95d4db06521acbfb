import { isAlive, type ProcessIdentity } from '../system/procfs.js';

const TICK_MS = 100;
/** Identity checks a tick. They cost a file read each, and catch zombies and reused ids. */
const FULL_CHECKS = 20;

interface Watch {
  identity: ProcessIdentity;
  callback(): void;
}

function pidExists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

/** Notices the end of processes that are not our children, for which Node gets no event. */
export class ExitWatcher {
  readonly #watches = new Set<Watch>();
  #timer: NodeJS.Timeout | undefined;

  /** Calls back once. Returns the way to stop watching. */
  watch(identity: ProcessIdentity, callback: () => void): () => void {
    const watch = { identity, callback };
    this.#watches.add(watch);
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
    return () => this.#watches.delete(watch);
  }

  #tick(): void {
    [...this.#watches].forEach((watch, position) => {
      const inFull = position < FULL_CHECKS;
      const alive = inFull ? isAlive(watch.identity) : pidExists(watch.identity.pid);
      if (alive && !inFull) return;
      if (!this.#watches.delete(watch)) return;
      // Adding it again puts it last, so that every process gets its turn at a full check.
      if (alive) this.#watches.add(watch);
      else watch.callback();
    });
    if (this.#watches.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
