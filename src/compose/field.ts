import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { parseBoolean } from '../config/language/converters.js';
import type { Place } from '../manifest/document.js';
import type { Use, Variables } from './interpolation.js';
import { ComposeFault } from './report.js';

export type Value = string | null | Field[] | Map<string, Field>;

export interface Origin {
  /** Finding a line takes a search, so it is done only for a message. */
  place(): Place;
  /** What relative paths start from. */
  folder: string;
  variables: Variables;
  uses: Use[];
  tag?: string;
}

/**
 * A value of a Compose file. It remembers whether the import has read it, so that whatever was not
 * read can be reported, and whether its text may reach a Service.
 */
export class Field {
  isRead = false;
  isPrinted = false;

  constructor(
    readonly value: Value,
    readonly origin: Origin,
  ) {}

  get place(): Place {
    return this.origin.place();
  }

  get isMapping(): boolean {
    return this.value instanceof Map;
  }

  get children(): Field[] {
    return typeof this.value === 'string' ? [] : [...(this.value?.values() ?? [])];
  }

  /** Another value from the same place. */
  with(value: Value): Field {
    return new Field(value, this.origin);
  }

  fault(message: string): ComposeFault {
    return new ComposeFault(this.place, message);
  }

  /** For text that goes only to a Secret, or that is checked for credentials first. */
  privateText(): string {
    if (typeof this.value !== 'string')
      throw this.fault(this.isMapping ? 'expected text; put it in quotes if it holds ": "' : 'expected text');
    this.isRead = true;
    return this.value;
  }

  text(): string {
    const text = this.privateText();
    this.isPrinted = true;
    return text;
  }

  boolean(): boolean {
    const text = this.privateText();
    const value = parseBoolean(text.replace(/^on$/i, 'true').replace(/^off$/i, 'false'));
    if (value === undefined) throw this.fault('expected true or false');
    return value;
  }

  count(): number {
    if (!/^\d{1,9}$/.test(this.text())) throw this.fault('expected a whole number');
    return Number(this.value);
  }

  /** A path of the host. `text` is for a field that holds more than the path. */
  path(text = this.text()): string {
    if (/^~(\/|$)/.test(text))
      return join(this.origin.variables.get('HOME')?.text ?? homedir(), text.slice(1));
    return isAbsolute(text) ? text : join(this.origin.folder, text);
  }

  /** A lone text counts as a list of one. */
  items(): Field[] {
    if (this.isMapping) throw this.fault('expected a list');
    this.isRead = true;
    return typeof this.value === 'string' ? [this] : this.children;
  }

  texts(): string[] {
    return this.items().map((item) => item.text());
  }

  mapping(): Map<string, Field> {
    if (this.value !== null && !(this.value instanceof Map)) throw this.fault('expected a mapping');
    this.isRead = true;
    return this.value ?? new Map();
  }

  /** A key with no value counts as absent. */
  get(key: string): Field | undefined {
    const child = this.mapping().get(key);
    return child?.value === null ? undefined : child;
  }

  need(key: string): Field {
    const child = this.get(key);
    if (!child) throw this.fault(`${key} is missing`);
    return child;
  }

  /** For what needs no equivalent, or has been reported as a whole. */
  dismiss(): void {
    this.isRead = true;
    for (const child of this.children) child.dismiss();
  }
}
