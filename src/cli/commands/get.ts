import type { KedgeObject } from '../../../crds/meta.js';
import type { Role } from '../../../crds/replication.js';
import type { KedgeClient } from '../../client/client.js';
import { hasCode, messageOf } from '../../errors.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { compileFormat, type Format, printList, printObject } from '../output/formats.js';
import { Listing, type TableOptions } from '../output/listing.js';
import { tell, write } from '../output/terminal.js';
import { filterOf, isExact, noneFound, objectsAt, parseTargets, type Scope } from '../target-lists.js';
import { namesEndpoints, type Target } from '../targets.js';

interface GetOptions extends Scope, TableOptions {
  output: string;
  sortBy?: string;
  ignoreNotFound?: boolean;
  watch?: boolean;
  role?: Role;
}

type Sort = <T>(items: T[]) => T[];

async function sorterFor({ sortBy, watch }: GetOptions): Promise<Sort> {
  if (sortBy === undefined) return (items) => items;
  return (await import('../output/sorting.js')).compileSorter(sortBy, { mayBeMissing: watch });
}

const listingOf = ({ kind }: Target, format: Format, options: GetOptions): Listing =>
  new Listing(kind, format, { ...options, showsNamespace: kind.namespaced && options.allNamespaces });

/** An object that is missing does not keep the others from being shown. */
async function gather(client: KedgeClient, targets: readonly Target[], scope: Scope) {
  const missing: string[] = [];
  const lists = await Promise.allSettled(targets.map((target) => objectsAt(client, target, scope)));
  const objects = lists.flatMap((list) => {
    if (list.status === 'fulfilled') return list.value;
    if (!hasCode(list.reason, 'not-found')) throw list.reason;
    missing.push(messageOf(list.reason));
    return [];
  });
  return { objects, missing };
}

/** One table for each kind that has objects. A user's own columns fit all kinds. */
async function printTables(
  targets: readonly Target[],
  objects: KedgeObject[],
  format: Format & { type: 'table' },
  options: GetOptions,
): Promise<void> {
  const ofKinds = [...new Map(targets.map((target) => [target.kind, target])).values()];
  const tables = (format.columns ? ofKinds.slice(0, 1) : ofKinds)
    .map((target) => ({
      target,
      rows: objects.filter(({ kind }) => format.columns || kind === target.kind.name),
    }))
    .filter(({ rows }) => rows.length > 0);
  const showKind = options.showKind || ofKinds.length > 1;
  for (const [index, { target, rows }] of tables.entries()) {
    if (index > 0 && options.headers !== false) write('\n');
    await listingOf(target, format, { ...options, showKind }).printAll(rows);
  }
}

async function printFound(
  client: KedgeClient,
  targets: Target[],
  { format, sort }: { format: Format; sort: Sort },
  options: GetOptions,
): Promise<void> {
  const { objects: found, missing } = await gather(client, targets, options);
  const objects = sort(found);
  const [first] = objects;
  const areExact = targets.every((target) => isExact(target, options));
  if (format.type === 'table') await printTables(targets, objects, format, options);
  else if (first && areExact && targets.length === 1) await printObject(format, first);
  else if (first || !areExact) await printList(format, objects);

  if (options.ignoreNotFound) return;
  for (const message of missing) tell(`error: ${message}`);
  if (missing.length > 0) throw new Reported();
  const isNarrowed = !options.allNamespaces && targets.some(({ kind }) => kind.namespaced);
  if (!first && format.type === 'table')
    tell(`${noneFound(targets, options)}${isNarrowed ? '; -A looks in all' : ''}`);
}

export async function get(cli: Cli, words: string[], options: GetOptions): Promise<void> {
  const [format, sort] = [await compileFormat(options.output), await sorterFor(options)];
  const [first = '', ...names] = words;
  const showsLabels = options.showLabels || options.labelColumns;
  if (showsLabels && format.type !== 'table')
    throw new UsageError('--show-labels and --label-columns are for tables');
  if (first.split(',').some(namesEndpoints)) {
    if (first.includes(',') || names.length > 1 || showsLabels)
      throw new UsageError(
        'endpoints are no objects: list them alone, without labels, for one service or for all',
      );
    return (await import('./endpoints.js')).getEndpoints(cli, names[0], { ...options, format, sort });
  }
  if (options.role) throw new UsageError('--role is for `get endpoints`');
  const targets = await parseTargets(cli, [first, ...names.filter(Boolean)], options);
  const client = await cli.client();
  if (!options.watch) return printFound(client, targets, { format, sort }, options);
  const [target] = targets;
  if (!target || targets.length > 1) throw new UsageError('--watch follows one kind, or one object');
  return listingOf(target, format, options).follow(client.watch(filterOf(target, options)), sort);
}
