import { closeSync, fstatSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { monotonicNow } from '../../src/util/time.js';

/** The file of JSON lines to which the workloads, the clients and the faults all append. */
export class Journal {
  #fd;
  #offset = 0;
  #records = [];

  constructor(folder) {
    this.#fd = openSync(join(folder, 'records.jsonl'), 'a+');
  }

  /** All nodes share one kernel, and so one monotonic clock. */
  add(type, fields) {
    const record = { type, ...fields, at: monotonicNow() };
    if (this.#fd !== undefined) writeSync(this.#fd, `${JSON.stringify(record)}\n`);
    return record;
  }

  read() {
    const bytes = Buffer.alloc(fstatSync(this.#fd).size - this.#offset);
    const length =
      bytes.subarray(0, readSync(this.#fd, bytes, { position: this.#offset })).lastIndexOf('\n') + 1;
    this.#offset += length;
    for (const line of bytes.toString('utf8', 0, length).split('\n'))
      if (line) this.#records.push(JSON.parse(line));
    return this.#records;
  }

  close() {
    closeSync(this.#fd);
    this.#fd = undefined;
  }
}
