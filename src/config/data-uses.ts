import { createHash } from 'node:crypto';
import { configKind, type DataObject, dataKeys, secretKind } from '../../crds/data.js';
import type { Kind } from '../../crds/kind.js';
import { globMatcher, hasGlob } from '../util/glob.js';
import { getOrAdd, own } from '../util/records.js';
import { groupOf } from './catalog.js';
import type { Evaluator } from './evaluator.js';
import { boolean } from './language/converters.js';
import { type DataUse, type Keyword, type Keywords, parseKeyword } from './language/keyword.js';

// Which Configs and Secrets a resource uses, and whether they have changed.

export interface ResourceUse extends DataUse {
  rid: string;
  /** The resource follows a change by itself. Otherwise it has what it read at its start. */
  isKeptCurrent: boolean;
}

export const kindOfUse = ({ kind }: Pick<DataUse, 'kind'>): Kind<DataObject> =>
  kind === 'sec' ? secretKind : configKind;

/** Such as `sec/db`. */
export const pathOfUse = ({ kind, name }: Pick<DataUse, 'kind' | 'name'>): string => `${kind}/${name}`;

const referring = new WeakMap<Keywords, [string, Keyword][]>();

export function usesIn(
  rid: string,
  keywords: Keywords,
  valueFor: (name: string, keyword: Keyword) => unknown,
): ResourceUse[] {
  const entries = getOrAdd(referring, keywords, () =>
    Object.entries(keywords).filter(([, one]) => one.dataUses),
  );
  return entries.flatMap(([name, keyword]) => {
    const value = valueFor(name, keyword);
    const uses = value === undefined ? [] : (keyword.dataUses?.(value) ?? []);
    return uses.map((use) => ({ ...use, rid, isKeptCurrent: keyword.live === true }));
  });
}

/** Of all the resources that are not disabled, on the evaluator's node. Throws if a keyword is not valid. */
export function dataUsesOf(evaluator: Evaluator): ResourceUse[] {
  return evaluator
    .resourceIds()
    .filter((rid) => !isSet(evaluator, rid, 'disable'))
    .flatMap((rid) =>
      usesIn(rid, evaluator.catalog.keywordsOf(evaluator.driverId(rid)).keywords, (name, keyword) => {
        const value = evaluator.value(rid, name);
        return value && !value.late ? parseKeyword(keyword, value.text) : undefined;
      }),
    );
}

const isSet = (evaluator: Evaluator, rid: string, keyword: string): boolean =>
  boolean.parse(evaluator.value(rid, keyword)?.text || 'false');

const isWorkload = (rid: string): boolean => ['app', 'container'].includes(groupOf(rid));

/**
 * What a running resource can be behind on: its variables, and if it asks to restart on a change, also the files
 * that the service's storage installs.
 */
export function usesReadAtStart(
  rid: string,
  all: readonly ResourceUse[],
  restartsOnChange: boolean,
): ResourceUse[] {
  const readsFiles = restartsOnChange && isWorkload(rid);
  return all.filter((use) =>
    use.isKeptCurrent ? readsFiles && ['volume', 'fs'].includes(groupOf(use.rid)) : use.rid === rid,
  );
}

/** The data whose change restarts a resource, on the evaluator's node. */
export function watchedDataOf(evaluator: Evaluator): ResourceUse[] {
  const watching = evaluator.resourceIds().filter((rid) => isSet(evaluator, rid, 'restart_on_change'));
  const all = watching.length > 0 ? dataUsesOf(evaluator) : [];
  return watching.flatMap((rid) => usesReadAtStart(rid, all, true));
}

export const shortDigest = (value: unknown): string =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);

/** Stands for the digest of data that is not all there. */
export const MISSING = 'missing';

const keyDigests = new WeakMap<DataObject, Map<string, string>>();

function digestOfKey(object: DataObject | undefined, key: string): string {
  if (!object) return MISSING;
  return getOrAdd(
    getOrAdd(keyDigests, object, () => new Map()),
    key,
    () => {
      const { data, binaryData } = object.spec;
      const keys = hasGlob(key)
        ? dataKeys(object.spec).filter(globMatcher(key.replaceAll('*', '**')))
        : [key];
      const values = keys.map((found) => own(data, found)?.toString() ?? own(binaryData, found));
      return values.includes(undefined) ? MISSING : shortDigest([keys, values]);
    },
  );
}

/**
 * By path, a digest of the keys that are used of each object. Give it the objects `fingerprinted`: a Secret's
 * values are then sealed, so the digest is of no help in guessing them, and no rotation changes it.
 */
export function digestsOf(
  uses: readonly DataUse[],
  read: (use: DataUse) => DataObject | undefined,
): Record<string, string> {
  const byPath = new Map<string, Set<string>>();
  for (const use of uses)
    getOrAdd(byPath, pathOfUse(use), () => new Set()).add(digestOfKey(read(use), use.key));
  return Object.fromEntries(
    [...byPath.keys()].sort().map((path) => {
      const digests = [...(byPath.get(path) ?? [])].sort();
      return [path, digests.includes(MISSING) ? MISSING : shortDigest(digests)];
    }),
  );
}
