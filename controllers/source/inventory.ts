import { isDeletable } from '../../crds/index.js';
import type { KedgeObject } from '../../crds/meta.js';
import type { Orders } from '../../crds/orders.js';
import { type InventoryEntry, PRUNE_ANNOTATION, type Source } from '../../crds/source.js';
import { describeObject } from '../../src/config/language/object-path.js';

// What a source has applied, and what it may therefore delete. Pure.

/** More deletions than this are always held back. */
const MOST_UNCONFIRMED = 20;
/** This many never are, as long as something is left. */
const ALWAYS_ALLOWED = 2;

/** The stored object that an entry names, if it is still the very one that was applied. */
export type Lookup = (entry: InventoryEntry) => KedgeObject | undefined;

export const idOf = ({ kind, namespace, name }: InventoryEntry): string =>
  describeObject({ kind, metadata: { namespace, name } });

export function isPrunable(entry: InventoryEntry, spec: Source['spec'], lookup: Lookup): boolean {
  const object = lookup(entry);
  if (!object || !isDeletable(entry.kind) || (entry.adopted && 'keep_adopted' in spec && spec.keep_adopted))
    return false;
  // Any spelling of no must protect.
  return (object.metadata.annotations?.[PRUNE_ANNOTATION] ?? 'true') === 'true';
}

/** The inventory with these objects recorded, and nothing dropped. */
export function withEntries(
  inventory: readonly InventoryEntry[],
  entries: readonly InventoryEntry[],
): InventoryEntry[] {
  const merged = new Map(inventory.map((entry) => [idOf(entry), entry]));
  for (const entry of entries) {
    const old = merged.get(idOf(entry));
    // Whether it was adopted is settled the first time that this very object is seen, and outlasts a revert.
    merged.set(
      idOf(entry),
      old?.uid === entry.uid || old?.adopted ? { ...entry, adopted: old.adopted } : entry,
    );
  }
  return [...merged.values()];
}

export interface Pruning {
  /** What the revision newly removes. */
  doomed: InventoryEntry[];
  /** Of how many that could be pruned. */
  total: number;
  isMass: boolean;
}

export function planPruning(
  inventory: readonly InventoryEntry[],
  declared: ReadonlySet<string>,
  spec: Source['spec'],
  lookup: Lookup,
): Pruning {
  const prunable = spec.prune
    ? inventory.filter((entry) => !entry.leaving && isPrunable(entry, spec, lookup))
    : [];
  const doomed = prunable.filter((entry) => !declared.has(idOf(entry)));
  const count = doomed.length;
  const isMass =
    (count > 0 && declared.size === 0) ||
    count > MOST_UNCONFIRMED ||
    (count > ALWAYS_ALLOWED && count * 2 > prunable.length);
  return { doomed, total: prunable.length, isMass };
}

/** Once a revision is applied: what it removed is leaving, or is let go if it is not to be pruned. */
export function afterApplying(
  inventory: readonly InventoryEntry[],
  declared: ReadonlySet<string>,
  doomed: readonly InventoryEntry[],
): InventoryEntry[] {
  const leaving = new Set(doomed.map(idOf));
  return inventory.flatMap((entry) => {
    if (declared.has(idOf(entry))) return entry;
    return entry.leaving || leaving.has(idOf(entry)) ? { ...entry, leaving: true } : [];
  });
}

/** An operator has asked that nothing be done to it, and that includes stopping it for a prune. */
export function isFrozen(object: KedgeObject | undefined): boolean {
  const { frozen, stopped }: Orders = object?.orders ?? {};
  return Boolean(frozen && !stopped && !object?.metadata.deletionTimestamp);
}
