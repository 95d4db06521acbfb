import type { Role } from '../../../crds/replication.js';
import { type Catalog, GROUPS, groupOf } from '../../../src/config/catalog.js';
import type { Evaluator } from '../../../src/config/evaluator.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { type ResourceValues, subsetKeywords } from '../../../src/config/keywords/resource.js';
import { list } from '../../../src/config/language/converters.js';
import { type Keyword, parseKeyword, parseKeywords } from '../../../src/config/language/keyword.js';
import type { Driver } from '../../../src/drivers/driver.js';
import { invalid, messageOf } from '../../../src/errors.js';
import { mapValues, own, sameJson } from '../../../src/util/records.js';
import { compareText } from '../../../src/util/text.js';
import { withCompanions } from './companions.js';
import { declareLimits } from './declared-limits.js';
import { type ResourceConfig, sectionOf } from './resource-config.js';

/** A configuration with its driver and its converted values. */
export interface BoundResource {
  config: ResourceConfig;
  /** Absent if this build has no such driver. */
  driver: Driver | undefined;
  values: ResourceValues;
}

/** What an instance's configuration means on this node. */
export interface Declared {
  evaluator: Evaluator;
  object: ObjectValues;
  /** In start order. */
  resources: Map<string, BoundResource>;
}

/** Keywords with late references are left out of the values until `resolve` fills them in. */
export function bind(config: ResourceConfig, catalog: Catalog<Driver>): BoundResource {
  const { keywords } = catalog.keywordsOf(config.driver);
  const known = config.late
    ? mapValues(keywords, (keyword, name) =>
        config.late?.includes(name) ? { ...keyword, required: undefined } : keyword,
      )
    : keywords;
  const texts = config.late
    ? Object.fromEntries(Object.entries(config.texts).filter(([name]) => !config.late?.includes(name)))
    : config.texts;
  const driver = catalog.driver(config.driver);
  try {
    return {
      config,
      driver: config.copyOf ? driver?.copy : config.reservationOf ? driver?.reservation : driver,
      values: parseKeywords(known, texts) as ResourceValues,
    };
  } catch (error) {
    throw invalid(`${config.rid}.${messageOf(error)}`);
  }
}

/** The resource with its late references replaced. The result may hold secrets, so it is never stored. */
export function resolve(resource: BoundResource, evaluator: Evaluator): BoundResource {
  const { late = [], texts, driver } = resource.config;
  const rid = sectionOf(resource.config);
  const resolved = late.map((name) => {
    const { text, late: isUnresolved } = evaluator.expand(rid, texts[name] ?? '');
    if (isUnresolved) throw new Error(`${name} = ${texts[name]} refers to something that is not there`);
    try {
      return [name, parseKeyword(evaluator.catalog.keywordsOf(driver).keywords[name] as Keyword, text)];
    } catch {
      throw new Error(`${name} = ${texts[name]} does not give a valid value`);
    }
  });
  return { ...resource, values: { ...resource.values, ...Object.fromEntries(resolved) } };
}

function isAmong(names: readonly string[], evaluator: Evaluator): boolean {
  const { nodes, drpnodes } = evaluator.objectValues();
  const groups: Record<string, string[]> = { nodes, drpnodes };
  return names.flatMap((name) => own(groups, name) ?? name).includes(evaluator.evalContext.nodename);
}

function configOf(rid: string, evaluator: Evaluator, catalog: Catalog<Driver>): ResourceConfig {
  const driver = evaluator.driverId(rid);
  const { texts, late } = evaluator.texts(rid, catalog.keywordsOf(driver).keywords);
  if (texts.monitor_on && isAmong(list.parse(texts.monitor_on.toLowerCase()), evaluator))
    texts.monitor = 'true';
  const group = groupOf(rid);
  const subset = texts.subset ? `subset#${group}:${texts.subset}` : `subset#${group}`;
  const isParallel = parseKeyword(subsetKeywords.parallel, evaluator.value(subset, 'parallel')?.text);
  const isReplicated = evaluator.objectValues().topology === 'replicated';
  const replicates = catalog.driver(driver)?.replicates?.takesPart(texts) ? 'replicates' : 'accompanies';
  const rank = [
    // A letter sorts after the number of any group.
    ...(isReplicated && texts.role ? ['role'] : []),
    // Right above the storage, so that a sync stops, and sends once more, after all that writes.
    group === 'sync' ? `${GROUPS.indexOf('fs')}s` : GROUPS.indexOf(group),
    texts.subset ?? '',
    catalog.driver(driver)?.startRank?.(texts) ?? rid,
    rid,
  ];
  return {
    rid,
    driver,
    objectId: evaluator.id(),
    texts,
    late: late.length > 0 ? late : undefined,
    rank: rank.join('\t'),
    batch: isParallel ? subset : undefined,
    foundations: [],
    limits: declareLimits(rid, subset, evaluator),
    inReplicaSet: isReplicated ? replicates : undefined,
  };
}

/** The id of the container that the resource lives in. */
export function containerOf({ driver, config }: Omit<BoundResource, 'values'>): string | undefined {
  return driver?.startsAfter?.(config.texts);
}

/** What lives in a container comes right after it, and one at a time, as each takes the next free device. */
function heldBack(config: ResourceConfig, all: ResourceConfig[], catalog: Catalog<Driver>): ResourceConfig {
  const rid = containerOf({ config, driver: catalog.driver(config.driver) });
  const container = all.find((other) => other.rid === rid);
  return container ? { ...config, rank: `${container.rank}\t${config.rank}`, batch: undefined } : config;
}

export function declare(evaluator: Evaluator, catalog: Catalog<Driver>): Declared {
  const written = evaluator
    .resourceIds()
    .filter((rid) => GROUPS.includes(groupOf(rid)))
    .map((rid) => configOf(rid, evaluator, catalog))
    .map((config, _, all) => heldBack(config, all, catalog))
    .sort((a, b) => compareText(a.rank, b.rank));
  const configs = withCompanions(written, catalog);
  const resources = new Map<string, BoundResource>();
  let foundations: string[] = [];
  for (const config of configs) {
    // Those with a role come last, and cannot stand on those of the other.
    const isBeside = (rid: string): boolean =>
      (roleOf(resources.get(rid)) ?? config.texts.role) === config.texts.role;
    const resource = bind(
      { ...config, foundations: config.inReplicaSet ? foundations.filter(isBeside) : foundations },
      catalog,
    );
    resources.set(config.rid, resource);
    // A reservation comes and goes beneath what runs, and restarts nothing.
    if (resource.driver?.isFoundation && !config.reservationOf) foundations = [...foundations, config.rid];
  }
  return { evaluator, object: evaluator.objectValues(), resources };
}

/** Compares converted values, so that `60` is `1m`, and so that a keyword added by an upgrade is no change. */
export function needsRestart(running: BoundResource, declared: BoundResource): boolean {
  if (running.config.driver !== declared.config.driver) return true;
  if (running.config.inReplicaSet !== declared.config.inReplicaSet || roleOf(running) !== roleOf(declared))
    return true;
  if (!sameJson(running.config.foundations, declared.config.foundations)) return true;
  return keywordsThatRestart(running, declared).length > 0;
}

export function keywordsThatRestart(running: BoundResource, declared: BoundResource): string[] {
  const [before, now] = [running, declared].map(
    ({ values, config: { late = [], texts } }): Record<string, unknown> => ({
      ...values,
      ...Object.fromEntries(late.map((name) => [name, texts[name]])),
    }),
  );
  const readAtStart = ({ live, partReadAtStart }: Keyword, value: unknown): unknown => {
    if (!live) return value;
    return typeof value === 'object' ? partReadAtStart?.(value) : undefined;
  };
  return Object.entries(declared.driver?.keywords ?? {})
    .filter(
      ([name, keyword]) => !sameJson(readAtStart(keyword, before?.[name]), readAtStart(keyword, now?.[name])),
    )
    .map(([name]) => name);
}

/** The running configuration, with the declared values of the keywords that need no restart. */
export function withHandlingOf(
  declared: BoundResource,
  { config }: BoundResource,
  catalog: Catalog<Driver>,
): ResourceConfig {
  const isLive = (name: string): boolean => catalog.keywordsOf(config.driver).keywords[name]?.live === true;
  const texts = [
    ...Object.entries(config.texts).filter(([name]) => !isLive(name)),
    ...Object.entries(declared.config.texts).filter(([name]) => isLive(name)),
  ];
  const late = [
    ...(config.late ?? []).filter((name) => !isLive(name)),
    ...(declared.config.late ?? []).filter(isLive),
  ];
  return { ...config, texts: Object.fromEntries(texts), late: late.length > 0 ? late : undefined };
}

/** The one role in which the resource runs, if it has one. */
export const roleOf = (resource: BoundResource | undefined): Role | undefined =>
  resource?.config.inReplicaSet && resource.values.role;

export function isOptional({ values }: BoundResource): boolean {
  return values.optional || values.tags.includes('noaction');
}

/** Whether the resource is none of this node's business, as opposed to merely stopped. */
export function isSetAside({ driver, values }: BoundResource): boolean {
  return !driver || values.disable || values.encap;
}

export function takesActions(resource: BoundResource): boolean {
  return !isSetAside(resource) && !resource.values.tags.includes('noaction');
}

export function hasProvisioning({ driver, config }: BoundResource): boolean {
  return (
    driver?.provision !== undefined ||
    Object.keys(config.texts).some((name) => /(pre|post)_provision$/.test(name) && config.texts[name])
  );
}

export function isStorage(rid: string): boolean {
  return ['volume', 'disk', 'fs'].includes(groupOf(rid));
}

/** An address that lives in a container is not, as the container would wait for it. */
export function isBelowApps(resource: BoundResource): boolean {
  return mayBeBelowApps(resource.config.rid) && !containerOf(resource);
}

export const mayBeBelowApps = (rid: string): boolean =>
  isStorage(rid) || ['ip', 'share'].includes(groupOf(rid));
