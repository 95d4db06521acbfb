import { type Catalog, GROUPS, groupOf } from '../../src/config/catalog.js';
import type { Evaluator } from '../../src/config/evaluator.js';
import { type KeywordTexts, parseKeyword, parseKeywords } from '../../src/config/keyword.js';
import type { ObjectValues } from '../../src/config/object-keywords.js';
import { type ResourceValues, subsetKeywords } from '../../src/config/resource-keywords.js';
import type { Driver } from '../../src/drivers/driver.js';
import { invalid, messageOf } from '../../src/errors.js';
import { sameJson } from '../../src/util/records.js';
import { compareText } from '../../src/util/text.js';

/** A resource's evaluated keywords. Plain data: the ledger keeps it for as long as the resource runs. */
export interface ResourceConfig {
  rid: string;
  driver: string;
  objectId: string;
  texts: KeywordTexts;
  /** Resources start in the order of this text, and stop in reverse. */
  rank: string;
  /** Neighbours with the same batch are started and stopped together. */
  batch?: string;
  /** The resources before this one that it may stand on. */
  foundations: string[];
}

/** A configuration with its driver and its converted values. */
export interface BoundResource {
  config: ResourceConfig;
  /** Absent if this build has no such driver. */
  driver: Driver | undefined;
  values: ResourceValues;
}

/** What an instance's configuration means on this node. */
export interface Declared {
  object: ObjectValues;
  /** In start order. */
  resources: Map<string, BoundResource>;
}

export function bind(config: ResourceConfig, catalog: Catalog<Driver>): BoundResource {
  try {
    const values = parseKeywords(catalog.keywordsOf(config.driver).keywords, config.texts) as ResourceValues;
    return { config, driver: catalog.driver(config.driver), values };
  } catch (error) {
    throw invalid(`${config.rid}.${messageOf(error)}`);
  }
}

function configOf(rid: string, evaluator: Evaluator, catalog: Catalog<Driver>): ResourceConfig {
  const driver = evaluator.driverId(rid);
  const { texts } = evaluator.texts(rid, catalog.keywordsOf(driver).keywords);
  const group = groupOf(rid);
  const subset = texts.subset ? `subset#${group}:${texts.subset}` : `subset#${group}`;
  const isParallel = parseKeyword(subsetKeywords.parallel, evaluator.value(subset, 'parallel')?.text);
  const rank = [
    GROUPS.indexOf(group),
    texts.subset ?? '',
    catalog.driver(driver)?.startRank?.(texts) ?? rid,
    rid,
  ];
  return {
    rid,
    driver,
    objectId: evaluator.id(),
    texts,
    rank: rank.join('\t'),
    batch: isParallel ? subset : undefined,
    foundations: [],
  };
}

export function declare(evaluator: Evaluator, catalog: Catalog<Driver>): Declared {
  const configs = evaluator
    .resourceIds()
    .filter((rid) => GROUPS.includes(groupOf(rid)))
    .map((rid) => configOf(rid, evaluator, catalog))
    .sort((a, b) => compareText(a.rank, b.rank));
  const resources = new Map<string, BoundResource>();
  let foundations: string[] = [];
  for (const config of configs) {
    const resource = bind({ ...config, foundations }, catalog);
    resources.set(config.rid, resource);
    if (resource.driver?.isFoundation) foundations = [...foundations, config.rid];
  }
  return { object: evaluator.objectValues(), resources };
}

/** Compares converted values, so that `60` is `1m`, and so that a keyword added by an upgrade is no change. */
export function needsRestart(running: BoundResource, declared: BoundResource): boolean {
  if (running.config.driver !== declared.config.driver) return true;
  if (!sameJson(running.config.foundations, declared.config.foundations)) return true;
  const [before, now]: Record<string, unknown>[] = [running.values, declared.values];
  return Object.entries(declared.driver?.keywords ?? {}).some(
    ([name, keyword]) => !keyword.live && !sameJson(before?.[name], now?.[name]),
  );
}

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

export function hasProvisioning({ driver, values }: BoundResource): boolean {
  const { blocking_pre_provision, pre_provision, blocking_post_provision, post_provision } = values;
  return Boolean(
    driver?.provision ?? blocking_pre_provision ?? pre_provision ?? blocking_post_provision ?? post_provision,
  );
}
