import { LimitPassed } from '../errors.js';
import { LIMITS, mebibytes } from '../limits.js';
import { isRecord, own } from '../util/records.js';
import type { Schema } from './structural-schema.js';

/** Fills defaults in, and counts them as it goes: those of nested lists multiply, far beyond any memory. */
export class DefaultFiller {
  #bytesLeft: number;

  constructor(bytesTaken = 0) {
    this.#bytesLeft = LIMITS.objectBytes - bytesTaken;
  }

  /** Changes the value in place. Throws LimitPassed. */
  fill(value: unknown, schema: unknown): void {
    if (!isRecord(schema)) return;
    if (Array.isArray(value)) for (const item of value) this.fill(item, schema.items);
    if (!isRecord(value)) return;
    const properties = (schema.properties ?? {}) as Record<string, Schema>;
    for (const [name, field] of Object.entries(properties))
      if (own(value, name) === undefined && isRecord(field) && 'default' in field)
        this.#set(value, name, field.default);
    for (const [name, child] of Object.entries(value))
      this.fill(child, own(properties, name) ?? schema.additionalProperties);
  }

  #set(record: object, name: string, value: unknown): void {
    const text = JSON.stringify(value);
    this.#bytesLeft -= Buffer.byteLength(`"${name}":${text},`);
    if (this.#bytesLeft < 0)
      throw new LimitPassed(
        `with its defaults it is larger than the limit of ${mebibytes(LIMITS.objectBytes)}`,
      );
    // Not an assignment, as the name may be __proto__.
    Object.defineProperty(record, name, {
      value: JSON.parse(text),
      enumerable: true,
      writable: true,
      configurable: true,
    });
  }
}
