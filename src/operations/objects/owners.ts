import { isDeletable } from '../../../crds/index.js';
import type { KedgeObject, Manifest, OwnerReference } from '../../../crds/meta.js';
import type { KindRegistry } from '../../../crds/registry.js';
import { describeObject } from '../../config/language/object-path.js';
import type { IndexedProblem, Problem } from '../../errors.js';
import { ApplyOutcome } from '../../gen/kedge/v1/object_service.js';
import { kindIn, kindsIn } from '../../kinds/defined-kinds.js';
import type { Reader } from '../../runtime/controller.js';
import { objectKey } from '../../store/objects.js';
import { sameJson } from '../../util/records.js';
import type { WriteContext } from '../context.js';
import { refusal } from '../refusal.js';

// Owner references: an object is deleted once all of its owners have gone.

/** `peers` are the other objects of the same apply, by `describeObject`. */
function resolveOwner(
  api: WriteContext,
  kinds: KindRegistry,
  dependent: KedgeObject,
  reference: OwnerReference,
  peers: ReadonlyMap<string, KedgeObject>,
): OwnerReference | Pick<Problem, 'message'> {
  const kind = kinds.find(reference.kind);
  if (!isDeletable(dependent.kind))
    return { message: `a ${dependent.kind} is never deleted, and so has no owner` };
  if (!kind?.declarable) return { message: `an object of the kind ${reference.kind} cannot be an owner` };
  const namespace = kind.namespaced ? dependent.metadata.namespace : undefined;
  if (kind.namespaced && !namespace)
    return { message: `a ${dependent.kind} has no namespace, so its owner cannot have one` };
  const metadata = { namespace, name: reference.name };
  const name = describeObject({ kind: kind.name, metadata });
  const wanted = { kind: kind.name, name: reference.name, uid: reference.uid };
  // Its owner may have gone a moment ago, which is no fault of this write.
  const stored = api.mirror.get(kinds.find(dependent.kind) ?? kind, objectKey(dependent.metadata));
  if (stored?.metadata.ownerReferences?.some((old) => sameJson(old, wanted))) return wanted;
  if (!api.caller.has('guest', namespace, kind.name))
    return { message: api.caller.lacks('guest', namespace, kind.name) };
  const owner = peers.get(name) ?? api.mirror.get(kind, objectKey(metadata));
  // Stored all the same, the object would be deleted at once.
  if (!owner) return { message: `its owner ${name} does not exist` };
  if (owner.metadata.uid === dependent.metadata.uid) return { message: 'an object cannot own itself' };
  if (reference.uid && reference.uid !== owner.metadata.uid)
    return { message: `its owner ${name} has another uid now; to mean the present one, leave uid out` };
  return { ...wanted, uid: owner.metadata.uid };
}

/** Gives each planned object the owners that its manifest declares, with their uids. One that declares none keeps its own. */
export function withDeclaredOwners<
  T extends { outcome: ApplyOutcome; object: KedgeObject; previous: KedgeObject | undefined },
>(api: WriteContext, kinds: KindRegistry, manifests: readonly Manifest[], planned: T[]): T[] {
  if (!manifests.some(({ metadata }) => metadata.ownerReferences)) return planned;
  const peers = new Map(planned.map(({ object }) => [describeObject(object), object]));
  const problems: IndexedProblem[] = [];
  const owned = planned.map((applied, index) => {
    const declared = manifests[index]?.metadata.ownerReferences;
    const owners = declared?.flatMap((reference, at) => {
      const resolved = resolveOwner(api, kinds, applied.object, reference, peers);
      if ('message' in resolved)
        problems.push({ index, path: ['metadata', 'ownerReferences', String(at)], ...resolved });
      return 'message' in resolved ? [] : resolved;
    });
    if (!owners || (applied.previous && sameJson(owners, applied.previous.metadata.ownerReferences ?? [])))
      return applied;
    return {
      ...applied,
      outcome: applied.previous ? ApplyOutcome.CONFIGURED : applied.outcome,
      object: withOwners(applied.object, owners),
    };
  });
  if (problems.length > 0) throw refusal(problems);
  return owned;
}

/** For a source, which alone decides when its objects go. */
export function withoutOwners<T extends { outcome: ApplyOutcome; object: KedgeObject }>(applied: T): T {
  if (!applied.object.metadata.ownerReferences) return applied;
  return { ...applied, outcome: ApplyOutcome.CONFIGURED, object: withOwners(applied.object, []) };
}

/** Nothing if it has gone, even if a namesake has taken its place. */
export function ownerOf(
  reader: Reader,
  dependent: KedgeObject,
  { kind: kindName, name, uid }: OwnerReference,
): KedgeObject | undefined {
  const kind = kindIn(reader, kindName);
  const namespace = kind?.namespaced ? dependent.metadata.namespace : undefined;
  const owner = kind && reader.get(kind, objectKey({ namespace, name }));
  return owner?.metadata.uid === uid ? owner : undefined;
}

export const dependentsOf = ({ mirror }: WriteContext, { metadata: { uid } }: KedgeObject): KedgeObject[] =>
  kindsIn(mirror)
    .all.filter(({ declarable }) => declarable)
    .flatMap((kind) => mirror.list(kind))
    .filter(({ metadata }) => metadata.ownerReferences?.some((owner) => owner.uid === uid));

export function withOwners<T extends KedgeObject>(object: T, owners: readonly OwnerReference[]): T {
  const ownerReferences = owners.length > 0 ? [...owners] : undefined;
  return { ...object, metadata: { ...object.metadata, ownerReferences } };
}
