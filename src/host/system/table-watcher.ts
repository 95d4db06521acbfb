import { readFileSync } from 'node:fs';

const INTERVAL_MS = 500;

/** A small file of the kernel's or of a tool's. It is empty if it is missing. */
export function readTable(file: string): string {
  try {
    return readFileSync(file, 'utf8').trim();
  } catch {
    return '';
  }
}

interface Table {
  text: string;
  listeners: Set<(text: string) => void>;
}

/**
 * Reports changes to files such as the mount table. They give no inotify events and Node cannot wait for
 * POLLPRI, so one timer reads each file once, however many listen to it.
 */
export class TableWatcher {
  readonly #tables = new Map<string, Table>();
  #timer: NodeJS.Timeout | undefined;

  /** Calls back when what `select` takes from the file has changed. Returns the way to stop. */
  watch(file: string, onChange: () => void, select = (text: string): string => text): () => void {
    const text = readTable(file);
    const table = this.#tables.get(file) ?? { text, listeners: new Set() };
    // The next round must compare again, even if the file goes back to what the others last saw.
    if (table.text !== text) table.text = '\0';
    let seen = select(text);
    const listener = (now: string): void => {
      const before = seen;
      seen = select(now);
      if (seen !== before) onChange();
    };
    table.listeners.add(listener);
    this.#tables.set(file, table);
    this.#timer ??= setInterval(() => this.#look(), INTERVAL_MS).unref();
    return () => {
      if (table.listeners.delete(listener) && table.listeners.size === 0) this.#tables.delete(file);
      if (this.#tables.size > 0) return;
      clearInterval(this.#timer);
      this.#timer = undefined;
    };
  }

  #look(): void {
    for (const [file, table] of this.#tables) {
      const text = readTable(file);
      if (text === table.text) continue;
      table.text = text;
      for (const listener of [...table.listeners]) listener(text);
    }
  }
}
