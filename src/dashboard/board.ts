import { Listeners } from '../util/listeners.js';
import { Notifier } from '../util/notifier.js';
import { sameJson } from '../util/records.js';
import { sleep } from '../util/time.js';
import {
  type Changes,
  emptyRows,
  type Overview,
  TABLES,
  type TableName,
  type Tables,
  type Update,
} from './protocol.js';

/** A burst of changes is sent as one. */
const BATCH_MS = 100;

type Touch = { table: TableName; key: string } | 'overview';

/** What the pages show. One copy serves them all, so a page costs the daemon nothing. */
export class Board {
  readonly #tables = emptyRows();
  readonly #touches = new Listeners<Touch>();
  #overview: Overview;

  constructor(overview: Overview) {
    this.#overview = overview;
  }

  get overview(): Overview {
    return this.#overview;
  }

  amend(fields: Partial<Overview>): void {
    const overview = { ...this.#overview, ...fields };
    if (sameJson(overview, this.#overview)) return;
    this.#overview = overview;
    this.#touches.call('overview');
  }

  /** Without a row, takes it away. */
  set<Name extends TableName>(table: Name, key: string, row: Tables[Name] | undefined): void {
    const rows = this.#tables[table];
    if (JSON.stringify(rows.get(key)) === JSON.stringify(row)) return;
    if (row) rows.set(key, row);
    else rows.delete(key);
    this.#touches.call({ table, key });
  }

  replace<Name extends TableName>(table: Name, rows: ReadonlyMap<string, Tables[Name]>): void {
    for (const key of new Set([...this.#tables[table].keys(), ...rows.keys()]))
      this.set(table, key, rows.get(key));
  }

  /** Everything, and then what changes. Only keys are held for a slow reader, who skips to the newest rows. */
  async *updates(signal: AbortSignal): AsyncGenerator<Update> {
    const touched = new Map<TableName, Set<string>>();
    const news = new Notifier();
    let sent = this.#overview;
    const stop = this.#touches.add((touch) => {
      if (touch !== 'overview')
        touched.set(touch.table, (touched.get(touch.table) ?? new Set()).add(touch.key));
      news.notify();
    });
    try {
      const all = TABLES.map((table) => [table, this.#tables[table].keys()] as const);
      yield { isWhole: true, overview: sent, changes: this.#changes(all) };
      for (;;) {
        await news.until(() => touched.size > 0 || sent !== this.#overview, signal);
        await sleep(BATCH_MS, signal);
        const overview = sent === this.#overview ? undefined : this.#overview;
        const changes = this.#changes([...touched]);
        touched.clear();
        sent = this.#overview;
        yield { overview, changes };
      }
    } finally {
      stop();
    }
  }

  #changes(keysByTable: (readonly [TableName, Iterable<string>])[]): Changes {
    return Object.fromEntries(
      keysByTable.map(([table, keys]) => [
        table,
        [...keys].map((key) => [key, this.#tables[table].get(key) ?? null]),
      ]),
    );
  }
}
