import { isCustomVersion } from '../../crds/definition.js';
import { findKind } from '../../crds/index.js';
import type { Manifest } from '../../crds/meta.js';
import type { InventoryEntry, Source } from '../../crds/source.js';
import { describeObject } from '../../src/config/language/object-path.js';
import type { Decoded } from '../../src/manifest/document.js';
import { isRecord } from '../../src/util/records.js';
import { callerOf } from './caller.js';
import { Refused } from './condition.js';
import { idOf } from './inventory.js';

// How an object passes from one source to another as it runs. Pure.
//
// Sources may be on different nodes, so they talk through their statuses. One that is about to prune
// makes an `offer`. Each of the others then reads its newest files, lists what it `wants` of any other's
// objects, and adds the offer to those that it has `answered`. Only what nobody wants is deleted.

/** How long a prune waits for an answer. A source on a node that is down, or of the first release, gives none. */
export const PATIENCE_MS = 60_000;

/** What a source's newest files declare. It is not whole if some of them cannot be read. */
export interface Declared {
  ids: ReadonlySet<string>;
  isWhole: boolean;
}

export const UNREADABLE: Declared = { ids: new Set(), isWhole: false };

/** The documents need not be valid: a manifest that has a slip in its new place has still moved. */
export function declaredIn({ documents, diagnostics }: Decoded): Declared {
  const isNamed = (value: unknown): value is Manifest =>
    isRecord(value) &&
    typeof value.kind === 'string' &&
    (findKind(value.kind) !== undefined || isCustomVersion(value.apiVersion)) &&
    isRecord(value.metadata) &&
    typeof value.metadata.name === 'string';
  const named = documents.map(({ value }) => value).filter(isNamed);
  return {
    ids: new Set(named.map(describeObject)),
    isWhole: diagnostics.length === 0 && named.length === documents.length,
  };
}

/** What becomes of an object that has left its source's files. */
export type Fate =
  | { type: 'taken' }
  | { type: 'moving'; to: string }
  | { type: 'offered'; to: string; isOverdue: boolean }
  | { type: 'unwanted' };

/** One commit can move a manifest between such sources, so one that cannot be read is waited for. */
export function shareCommits({ spec: one }: Source, { spec: other }: Source): boolean {
  if (!('url' in one && 'url' in other)) return false;
  const bare = (url: string): string => url.replace(/^file:\/\/|\/*(\.git)?\/*$/g, '');
  const refs = [one.ref, other.ref].map((ref) =>
    String(ref ?? 'HEAD').replace(/^(refs\/)?(heads|tags)\//, ''),
  );
  return bare(one.url) === bare(other.url) && (refs[0] === refs[1] || refs.includes('HEAD'));
}

const entriesOf = ({ status }: Source): InventoryEntry[] => status?.inventory ?? [];

/** What its role lets a source take over. */
function reachOf(source: Source): (entry: InventoryEntry) => boolean {
  const caller = callerOf(source);
  return ({ namespace }) => !source.metadata.deletionTimestamp && caller.has('admin', namespace);
}

/** The source that each object belongs to. One that is leaving belongs to whoever takes it. */
export function ownersAmong(sources: readonly Source[]): Map<string, Source> {
  return new Map(
    sources.flatMap((source) =>
      entriesOf(source).flatMap((entry) => (entry.leaving ? [] : [[idOf(entry), source] as const])),
    ),
  );
}

/** Two sources would revert each other for ever, so the one that came second waits. */
export function conflictOver(declared: ReadonlySet<string>, others: readonly Source[]): Refused | undefined {
  for (const [id, owner] of ownersAmong(others)) {
    if (!declared.has(id)) continue;
    return new Refused({
      reason: 'Conflict',
      message: `${id} belongs to ${describeObject(owner)}; it moves here as it runs once that source has synced without it, or is deleted`,
    });
  }
  return undefined;
}

/** `isOverdue` is whether the source's offer has stood for PATIENCE_MS. */
export function fatesOf(
  source: Source,
  others: readonly Source[],
  isOverdue: boolean,
): (entry: InventoryEntry) => Fate {
  const offer = source.status?.offer;
  const owners = ownersAmong(others);
  // A source whose own manifest has been removed may well be unreadable by now.
  const removed = new Set(entriesOf(source).flatMap(({ leaving, uid }) => (leaving ? uid : [])));
  const takers = others.map((other) => ({
    name: describeObject(other),
    reaches: reachOf(other),
    wants: new Set(other.status?.wants),
    isAwaited:
      offer !== undefined &&
      !removed.has(other.metadata.uid) &&
      !other.status?.answered?.includes(offer) &&
      (!isOverdue || shareCommits(source, other)),
  }));
  return (entry) => {
    const id = idOf(entry);
    if (owners.has(id)) return { type: 'taken' };
    // A cascade is an order to delete.
    if (source.orders?.cascade) return { type: 'unwanted' };
    const able = takers.filter(({ reaches }) => reaches(entry));
    const taker = able.find(({ wants }) => wants.has(id));
    if (taker) return { type: 'moving', to: taker.name };
    const silent = able.find(({ isAwaited }) => isAwaited);
    return silent ? { type: 'offered', to: silent.name, isOverdue } : { type: 'unwanted' };
  };
}

/** An offer stands for as long as something is leaving. */
export function offerFor(inventory: readonly InventoryEntry[], id: string | undefined): string | undefined {
  return inventory.some(({ leaving }) => leaving) ? id : undefined;
}

export interface Offer {
  id: string;
  /** Whether it may be answered without knowing all that the source declares. */
  takesDoubt: boolean;
}

/** The offers that wait for this source's answer. */
export function offersTo(source: Source, others: readonly Source[]): Offer[] {
  const reaches = reachOf(source);
  return others.flatMap((other) => {
    const id = other.status?.offer;
    if (id === undefined || source.status?.answered?.includes(id)) return [];
    if (!entriesOf(other).some((entry) => entry.leaving && reaches(entry))) return [];
    return { id, takesDoubt: !shareCommits(source, other) };
  });
}

/** The others' objects that this source declares. While it cannot be read, it goes on wanting what it did. */
export function wantsOf(source: Source, others: readonly Source[], { ids, isWhole }: Declared): string[] {
  const reaches = reachOf(source);
  const before = new Set(isWhole ? [] : source.status?.wants);
  const wanted = others
    .flatMap(entriesOf)
    .filter(reaches)
    .map(idOf)
    .filter((id) => ids.has(id) || before.has(id));
  if (wanted.length === 0) return [];
  const own = ownersAmong([source]);
  return [...new Set(wanted)].filter((id) => !own.has(id)).sort();
}

export const isAnyLeaving = (ids: readonly string[], sources: readonly Source[]): boolean =>
  ids.length > 0 && sources.flatMap(entriesOf).some((entry) => entry.leaving && ids.includes(idOf(entry)));
