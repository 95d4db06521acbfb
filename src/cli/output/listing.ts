import type { Kind } from '../../../crds/kind.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { WatchEvent } from '../../client/watch.js';
import { Table } from './table.js';
import { print, printJson, tell, tellDisconnected } from './terminal.js';

// Printing objects, once or as they change, for `get` and `events`.

export type Format = 'table' | 'json' | 'yaml' | 'ini';

export class Listing {
  readonly #table = new Table();
  /** The last row of each object, less its age, so that a change that the table cannot show is not printed. */
  readonly #lastRows = new Map<string, string>();

  constructor(
    private readonly kind: Kind,
    private readonly format: Format,
    private readonly showsNamespace: boolean,
  ) {}

  async printOne(object: KedgeObject): Promise<void> {
    if (this.format === 'json') return printJson(object);
    if (this.format === 'yaml') return print((await import('../../manifest/write.js')).toYaml(object));
    return this.printAll([object]);
  }

  async printAll(objects: KedgeObject[]): Promise<void> {
    if (this.format === 'json') return printJson({ items: objects });
    if (this.format === 'table')
      return print(this.#table.format([this.#header(), ...objects.map((object) => this.#row(object))]));
    const { toYaml, writeIniDocuments } = await import('../../manifest/write.js');
    print(this.format === 'yaml' ? toYaml({ items: objects }) : writeIniDocuments(objects));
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
    if (this.format === 'table')
      return this.printAll(objects.filter((object) => this.#isNews(object, false)));
    for (const object of objects) await this.#printChange(object, false);
  }

  async #printChange(object: KedgeObject, isDeleted: boolean): Promise<void> {
    // Events are only ever deleted to make room, which is no news.
    if (isDeleted && this.kind.name === 'Event') return;
    if (this.format === 'table') {
      const row = this.#row(object);
      if (this.#isNews(object, isDeleted))
        print(this.#table.format([isDeleted ? [...row.slice(0, -1), 'Deleted.'] : row]));
      return;
    }
    const shown = isDeleted ? { ...object, deleted: true } : object;
    if (this.format === 'json') return print(JSON.stringify(shown));
    const { toYaml, writeIniDocuments } = await import('../../manifest/write.js');
    print(this.format === 'yaml' ? `---\n${toYaml(shown)}` : `${writeIniDocuments([object])}\n`);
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

  get #columns(): Kind['columns'] {
    return this.kind.columns.filter(({ isWide }) => !isWide);
  }

  #header(): string[] {
    return [...(this.showsNamespace ? ['NAMESPACE'] : []), ...this.#columns.map(({ header }) => header)];
  }

  #row(object: KedgeObject, now = Date.now()): string[] {
    const cells = this.#columns.map((column) => column.cell(object, now));
    return this.showsNamespace ? [object.metadata.namespace ?? '', ...cells] : cells;
  }
}
