import { closeSync, fstatSync, openSync, statSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { readAt } from '../logs/rotation.js';

const CHUNK_BYTES = 128 * 1024;
/** A time, the stream, and F for a whole line or P for a part of one. */
const RECORD = /^(\S+) std(?:out|err) ([FP]) (.*)$/s;

/**
 * The file in which podman keeps a container's output. Its API drops lines at random once the container
 * has ended, and those before a truncation, so Kedge reads the file itself.
 */
export class PodmanLog {
  #fd: number;
  #offset = 0;

  /** Throws if there is no such file, as with the journald driver. */
  constructor(private readonly path: string) {
    this.#fd = openSync(path, 'r');
  }

  /** What has been added, as the API would give it: each entry is a time, a space and the text, in Latin-1. */
  async *read(): AsyncGenerator<string[]> {
    for (;;) {
      // Podman replaces a file that is full, and writes no more to the old one.
      const { ino } = statSync(this.path, { throwIfNoEntry: false }) ?? fstatSync(this.#fd);
      const records = readAt(this.#fd, this.#offset, CHUNK_BYTES).toString('latin1').split('\n').slice(0, -1);
      if (records.length === 0) {
        if (ino === fstatSync(this.#fd).ino) return;
        const next = openSync(this.path, 'r');
        this.close();
        [this.#fd, this.#offset] = [next, 0];
        continue;
      }
      this.#offset += records.reduce((sum, { length }) => sum + length + 1, 0);
      yield records.flatMap((record) => {
        const [, stamp, kind, text] = RECORD.exec(record) ?? [];
        return stamp ? `${stamp} ${text}${kind === 'F' ? '\n' : ''}` : [];
      });
      await nextTurn();
    }
  }

  close(): void {
    closeSync(this.#fd);
  }
}
