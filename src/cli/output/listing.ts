import { type Column, type Kind, nameColumn } from '../../../crds/kind.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { WatchEvent } from '../../client/watch.js';
import { own } from '../../util/records.js';
import { type Format, printList, printObject } from './formats.js';
import { NONE, Table } from './table.js';
import { print, tell, tellDisconnected } from './terminal.js';

// Printing objects, once or as they change, for `get` and `events`.

/** What a table shows beside, or in place of, the usual columns. */
export interface TableOptions {
  showsNamespace?: boolean;
  showKind?: boolean;
  showLabels?: boolean;
  labelColumns?: string[];
  /** False for `--no-headers`. */
  headers?: boolean;
}

const namespaceColumn: Column<KedgeObject> = {
  header: 'NAMESPACE',
  cell: ({ metadata }) => metadata.namespace ?? '',
};

export const labelPairs = (labels: Record<string, string> = {}): string[] =>
  Object.keys(labels)
    .sort()
    .map((key) => `${key}=${labels[key]}`);

function labelColumnsOf({ labelColumns = [], showLabels }: TableOptions): Column<KedgeObject>[] {
  const columns = labelColumns.map(
    (key): Column<KedgeObject> => ({
      header: key.replace(/.*\//, '').toUpperCase(),
      cell: ({ metadata }) => own(metadata.labels, key) ?? '',
    }),
  );
  if (showLabels)
    columns.push({ header: 'LABELS', cell: ({ metadata }) => labelPairs(metadata.labels).join(',') || NONE });
  return columns;
}

function columnsOf(
  kind: Kind,
  isWide: boolean,
  { showsNamespace, showKind }: TableOptions,
): Column<KedgeObject>[] {
  const withKind: Column<KedgeObject> = {
    ...nameColumn,
    cell: ({ metadata }) => `${kind.short}/${metadata.name}`,
  };
  const columns = kind.columns
    .filter((column) => isWide || !column.isWide)
    .map((column) => (showKind && column === nameColumn ? withKind : column));
  return showsNamespace ? [namespaceColumn, ...columns] : columns;
}

export class Listing {
  readonly #table = new Table();
  /** The last row of each object, less its age, so that a change that the table cannot show is not printed. */
  readonly #lastRows = new Map<string, string>();

  readonly #columns: Column<KedgeObject>[];
  readonly #labelColumns: Column<KedgeObject>[];

  constructor(
    private readonly kind: Kind,
    private readonly format: Format,
    private readonly options: TableOptions = {},
  ) {
    const { columns, isWide = false } = format.type === 'table' ? format : {};
    this.#columns = columns ?? columnsOf(kind, isWide, options);
    this.#labelColumns = labelColumnsOf(options);
  }

  async printAll(objects: KedgeObject[]): Promise<void> {
    if (this.format.type !== 'table') return printList(this.format, objects);
    const header = [...this.#columns, ...this.#labelColumns].map((column) => column.header);
    const rows = objects.map((object) => this.#row(object));
    print(this.#table.format(this.options.headers === false ? rows : [header, ...rows]));
  }

  /** Never returns. `arrange` filters and sorts what exists at the start, and filters what follows. */
  async follow<T extends KedgeObject>(
    events: AsyncIterable<WatchEvent<T>>,
    arrange = (objects: T[]) => objects,
  ): Promise<void> {
    let initial: T[] | undefined = [];
    for await (const event of events) {
      if (event.type === 'disconnected') {
        tellDisconnected(event.reason);
      } else if (event.type === 'synced') {
        if (initial) await this.#printInitial(arrange(initial));
        else tell('the watch has resumed');
        initial = undefined;
      } else if (initial) {
        initial.push(event.object);
      } else if (arrange([event.object]).length > 0) {
        await this.#printChange(event.object, event.type === 'deleted');
      }
    }
  }

  async #printInitial(objects: KedgeObject[]): Promise<void> {
    if (this.format.type === 'table')
      return this.printAll(objects.filter((object) => this.#isNews(object, false)));
    for (const object of objects) await this.#printChange(object, false);
  }

  async #printChange(object: KedgeObject, isDeleted: boolean): Promise<void> {
    // Events are only ever deleted to make room, which is no news.
    if (isDeleted && this.kind.name === 'Event') return;
    const { format } = this;
    if (format.type === 'table') {
      const row = this.#row(object);
      // A user's own columns have none to spare.
      if (isDeleted) row[format.columns ? row.length : this.#columns.length - 1] = 'Deleted.';
      if (this.#isNews(object, isDeleted)) print(this.#table.format([row]));
      return;
    }
    const shown = isDeleted ? { ...object, deleted: true } : object;
    if (format.type === 'json') return print(JSON.stringify(shown));
    if (format.type === 'text' || format.type === 'name') return printObject(format, shown);
    const { toYaml, writeIniDocuments } = await import('../../manifest/write.js');
    print(format.type === 'yaml' ? `---\n${toYaml(shown)}` : `${writeIniDocuments([object])}\n`);
  }

  #isNews(object: KedgeObject, isDeleted: boolean): boolean {
    const { uid } = object.metadata;
    const row = this.#row(object, 0).join('\t');
    if (isDeleted) {
      this.#lastRows.delete(uid);
      return true;
    }
    const isNews = this.#lastRows.get(uid) !== row;
    if (this.kind.hasStatus) this.#lastRows.set(uid, row);
    return isNews;
  }

  #row(object: KedgeObject, now = Date.now()): string[] {
    return [...this.#columns, ...this.#labelColumns].map((column) => column.cell(object, now));
  }
}
