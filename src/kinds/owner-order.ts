import type { KedgeObject } from '../../crds/meta.js';

/** Owners come before what they own. Otherwise an object could be stored, and collected, before its owner is. */
export function ownersFirst<T>(items: readonly T[], objectOf: (item: T) => KedgeObject): T[] {
  if (!items.some((item) => objectOf(item).metadata.ownerReferences)) return [...items];
  const byUid = new Map<string | undefined, T>(items.map((item) => [objectOf(item).metadata.uid, item]));
  const [ordered, seen] = [new Set<T>(), new Set<T>()];
  const visit = (item: T | undefined): void => {
    if (item === undefined || seen.has(item)) return;
    seen.add(item);
    for (const { uid } of objectOf(item).metadata.ownerReferences ?? []) visit(byUid.get(uid));
    ordered.add(item);
  };
  for (const item of items) visit(item);
  return [...ordered];
}
