import { fstatSync, ftruncateSync, writeFileSync } from 'node:fs';
import { messageOf } from '../../errors.js';
import { type Output, toRecords } from './records.js';
import { closing, DEFAULT_ROTATION, openToAppend, partsOf, shiftParts, sizeOf } from './rotation.js';

/**
 * Appends records to a log, and rotates it. It opens the file for each write, so a file that was removed
 * comes back, and the daemon and the collector can share one.
 */
export class LogWriter {
  #lost: { bytes: number; cause: string } | undefined;

  constructor(
    readonly path: string,
    private readonly rotation = DEFAULT_ROTATION,
  ) {}

  get hasLost(): boolean {
    return this.#lost !== undefined;
  }

  /** Never throws: a full disk must not stop the work that is being logged. */
  write(outputs: readonly Output[], encode = toRecords): void {
    const [first] = outputs;
    if (!first) return;
    const lost = this.#lost;
    const note = lost && Buffer.from(`kedge: ${lost.bytes} bytes of output were lost: ${lost.cause}\n`);
    try {
      this.#append(Buffer.concat((note ? [{ ...first, data: note }, ...outputs] : outputs).map(encode)));
      this.#lost = undefined;
    } catch (error) {
      const bytes = outputs.reduce((sum, { data }) => sum + data.length, lost?.bytes ?? 0);
      this.#lost = { bytes, cause: messageOf(error) };
    }
  }

  #append(records: Buffer): void {
    const size = sizeOf(this.path);
    if (size > 0 && size + records.length > this.rotation.fileBytes)
      shiftParts(partsOf(this.path, this.rotation));
    closing(openToAppend(this.path), (fd) => {
      const end = fstatSync(fd).size;
      try {
        writeFileSync(fd, records);
      } catch (error) {
        // Half a record would swallow the time of the next.
        ftruncateSync(fd, end);
        throw error;
      }
    });
  }
}
