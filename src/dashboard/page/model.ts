import {
  type Changes,
  emptyRows,
  type Overview,
  TABLES,
  type TableName,
  type Tables,
  type Update,
} from '../protocol.js';

const byName = new Intl.Collator('en', { numeric: true }).compare;

/** The page's copy of the server's board. */
export class Model {
  overview: Overview | undefined;
  readonly tables = emptyRows();

  take({ isWhole, overview, changes = {} }: Update): void {
    this.overview = overview ?? this.overview;
    for (const table of TABLES) {
      if (isWhole) this.tables[table].clear();
      this.#change(table, changes[table]);
    }
  }

  sorted<Name extends 'nodes' | 'sources'>(table: Name): [string, Tables[Name]][] {
    return [...this.tables[table]].sort(([a], [b]) => byName(a, b));
  }

  /** The root namespace first, and each service beside the volumes that are named after it. */
  objects(): [string, Tables['objects']][] {
    const group = ({ namespace }: Tables['objects']): string => (namespace === 'root' ? '' : namespace);
    return [...this.tables.objects].sort(
      ([, a], [, b]) => byName(group(a), group(b)) || byName(a.name, b.name) || byName(a.kind, b.kind),
    );
  }

  newestEvents(): [string, Tables['events']][] {
    return [...this.tables.events].sort(([a], [b]) => (a < b ? 1 : -1));
  }

  /** The newest first. */
  revisionsOf({ uid }: Tables['objects']): Tables['revisions'][] {
    return [...this.tables.revisions.values()]
      .filter(({ ownerUid }) => ownerUid === uid)
      .sort((a, b) => b.number - a.number);
  }

  /** Only root sees the Nodes, so the instances name them too. */
  columns(): string[] {
    const names = new Set(
      [...this.tables.nodes.values()].flatMap(({ name, isWitness }) => (isWitness ? [] : name)),
    );
    for (const { instances } of this.tables.objects.values())
      for (const { node } of instances) names.add(node);
    return [...names].sort(byName);
  }

  #change<Name extends TableName>(table: Name, rows: Changes[Name]): void {
    for (const [key, row] of rows ?? []) {
      if (row) this.tables[table].set(key, row);
      else this.tables[table].delete(key);
    }
  }
}
