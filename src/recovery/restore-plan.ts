import { clusterKind } from '../../crds/cluster.js';
import { configKind, secretKind } from '../../crds/data.js';
import { type Definition, definitionKind } from '../../crds/definition.js';
import type { KedgeObject } from '../../crds/meta.js';
import { DEFAULT_NETWORK, networkKind } from '../../crds/network.js';
import { nodeKind } from '../../crds/node.js';
import { DEFAULT_POOL, poolKind } from '../../crds/pool.js';
import { declaredRevisionOf, type Service, serviceKind } from '../../crds/service.js';
import { SOURCE_KINDS } from '../../crds/source.js';
import { type Credential, credentialKind, userKind } from '../../crds/user.js';
import { volumeKind } from '../../crds/volume.js';
import { describeObject } from '../config/language/object-path.js';
import { sameSpecOf } from '../config/language/sections.js';
import { withRolloutOrders } from '../config/orders.js';
import { KedgeError } from '../errors.js';
import { RestoreOutcome } from '../gen/kedge/v1/recovery_service.js';
import { ownersFirst } from '../kinds/owner-order.js';
import { markedForDeletion, revised } from '../store/objects.js';
import { isEmpty, sameJson } from '../util/records.js';
import { compareText } from '../util/text.js';
import type { Backup } from './backup.js';
import { type Destination, ownersOf, type RevivalSetting, revived } from './revival.js';

// What a restore does to each object. Pure. An object that is there keeps its uid, orders and status,
// so to the controllers a restore is no more than an apply.

export interface Step {
  outcome: RestoreOutcome;
  /** To be written, unless it is unchanged, kept or skipped. */
  object: KedgeObject;
  note?: string;
}

export interface RestoreSetting {
  backup: Backup;
  /** The store's objects of the kinds that a backup has. */
  present: readonly KedgeObject[];
  destination: Destination;
  prune: boolean;
  takeOver: boolean;
  /** With its secret values as this store keeps them. */
  sealed(object: KedgeObject): KedgeObject;
  /** Why an older spec cannot be gone back to. */
  objection(next: KedgeObject, previous: KedgeObject): string | undefined;
}

/** What is depended on comes first, as a cluster stores a large restore in parts. The rest precede volumes. */
const FIRST_KINDS = [clusterKind, nodeKind, userKind, secretKind, configKind, definitionKind].map(
  ({ name }) => name,
);
const LAST_KINDS = [volumeKind, serviceKind, ...SOURCE_KINDS].map(({ name }) => name);

const ALWAYS_THERE = new Map([
  [poolKind.name, DEFAULT_POOL],
  [networkKind.name, DEFAULT_NETWORK],
]);

const isFixture = ({ kind, metadata }: KedgeObject): boolean =>
  kind === nodeKind.name || kind === clusterKind.name || ALWAYS_THERE.get(kind) === metadata.name;

/** Whether there is more than a daemon makes by itself. */
export const hasUsersObjects = (present: readonly KedgeObject[]): boolean =>
  present.some((object) => !isFixture(object) || !isEmpty(object.spec) || !isEmpty(object.metadata.labels));

export const isWritten = ({ outcome }: Step): boolean =>
  outcome === RestoreOutcome.CREATED ||
  outcome === RestoreOutcome.CONFIGURED ||
  outcome === RestoreOutcome.DELETED;

/** Credentials follow their user, and slices precede their scaler, which would otherwise make new ones. */
function rankOf(object: KedgeObject): string {
  const user = object.kind === credentialKind.name && (object as Credential).spec.user;
  const kind = user ? userKind.name : object.kind;
  const place = FIRST_KINDS.includes(kind)
    ? `0${FIRST_KINDS.indexOf(kind)}`
    : `1${LAST_KINDS.indexOf(kind) + 1}`;
  if (kind === userKind.name) return user ? `${place} ${user} 1` : `${place} ${object.metadata.name} 0`;
  return `${place} ${object.metadata.scalerUid ? 0 : 1}`;
}

class Planner {
  readonly #present: Map<string, KedgeObject>;
  readonly #saved: KedgeObject[];
  readonly #revival: RevivalSetting;
  readonly #isFresh: boolean;

  constructor(private readonly setting: RestoreSetting) {
    const { backup, present } = setting;
    this.#present = new Map(present.map((object) => [describeObject(object), object]));
    const savedUids = new Set(backup.objects.map(({ metadata }) => metadata.uid));
    this.#saved = backup.objects
      .map((object) => setting.sealed(withOwnersAmong(savedUids, this.#renamed(object))))
      .sort((a, b) => compareText(rankOf(a), rankOf(b)));
    const uids = new Map(
      this.#saved.map((object) => [
        object.metadata.uid,
        this.#present.get(describeObject(object))?.metadata.uid,
      ]),
    );
    this.#revival = { ...setting, uidOf: (uid) => uids.get(uid) ?? uid };
    this.#isFresh = !hasUsersObjects(present);
  }

  steps(): Step[] {
    const names = new Set(this.#saved.map(describeObject));
    const surplus = [...this.#present].flatMap(([name, object]) =>
      names.has(name) ? [] : this.#surplus(object),
    );
    const restored = this.#saved.map((saved) => {
      const found = this.#present.get(describeObject(saved));
      return found ? this.#over(saved, found) : this.#anew(saved);
    });
    // Sources go first, as they would apply again what is deleted before them.
    return [
      ...ownersFirst(restored, ({ object }) => object),
      ...sparingOwners(surplus, restored).sort((a, b) => compareText(rankOf(b.object), rankOf(a.object))),
    ];
  }

  /** One lone node takes the place of another, whatever it is called. */
  #renamed(object: KedgeObject): KedgeObject {
    const { backup, destination } = this.setting;
    const isReplaced =
      !backup.isClustered && !destination.isClustered && object.metadata.name === backup.node;
    return object.kind === nodeKind.name && isReplaced
      ? { ...object, metadata: { ...object.metadata, name: destination.node } }
      : object;
  }

  #anew(saved: KedgeObject): Step {
    const skipped = (note: string): Step => ({ outcome: RestoreOutcome.SKIPPED, object: saved, note });
    if (saved.kind === nodeKind.name) return skipped('there is no such node here');
    const user = saved.kind === credentialKind.name && (saved as Credential).spec.user;
    if (user && this.#present.has(describeObject({ kind: userKind.name, metadata: { name: user } })))
      return skipped(`${user} no longer has it, so it may have been revoked`);
    return { outcome: RestoreOutcome.CREATED, ...revived(saved, this.#revival) };
  }

  #over(saved: KedgeObject, found: KedgeObject): Step {
    if (found.metadata.deletionTimestamp)
      throw new KedgeError(
        'precondition',
        `${describeObject(found)} is still being deleted; restore once it has gone`,
      );
    const { labels, annotations } = saved.metadata;
    const keepsSpec = saved.kind === credentialKind.name || sameSpecOf(found, saved);
    // The Cluster's uid is the cluster's id.
    const uid = this.#isFresh && saved.kind === clusterKind.name ? saved.metadata.uid : found.metadata.uid;
    const next = keepsSpec
      ? found
      : revised(inNextRevision(withRollbackOf(saved, found)), { spec: saved.spec });
    const object = {
      ...next,
      apiVersion: saved.apiVersion,
      metadata: {
        ...next.metadata,
        uid,
        labels,
        annotations,
        ownerReferences: ownersOf(saved, this.#revival),
      },
    };
    if (sameJson(object, found)) return { outcome: RestoreOutcome.UNCHANGED, object };
    const note = followerNote(found) ?? this.setting.objection(saved, found);
    return note
      ? { outcome: RestoreOutcome.KEPT, object: found, note }
      : { outcome: RestoreOutcome.CONFIGURED, object };
  }

  #surplus(object: KedgeObject): Step[] {
    const { scalerUid, deletionTimestamp } = object.metadata;
    if (isFixture(object) || scalerUid || deletionTimestamp) return [];
    const note = 'the backup lacks it';
    return this.setting.prune && object.kind !== volumeKind.name
      ? [{ outcome: RestoreOutcome.DELETED, object: markedForDeletion(object), note }]
      : [{ outcome: RestoreOutcome.KEPT, object, note }];
  }
}

/** A backup lacks an owner that was being deleted, and what is restored is not to follow it. */
function withOwnersAmong(uids: ReadonlySet<string | undefined>, object: KedgeObject): KedgeObject {
  const owners = object.metadata.ownerReferences?.filter(({ uid }) => uids.has(uid));
  if (!owners) return object;
  return {
    ...object,
    metadata: { ...object.metadata, ownerReferences: owners.length > 0 ? owners : undefined },
  };
}

/** An owner is not pruned while that would delete something that stays, and its kind then stays too. */
function sparingOwners(surplus: readonly Step[], restored: readonly Step[]): Step[] {
  const steps = new Map<string | undefined, Step>(surplus.map((step) => [step.object.metadata.uid, step]));
  const definitions = new Map(
    surplus.flatMap(({ object }) =>
      object.kind === definitionKind.name ? [[(object as Definition).spec.names.kind, object.metadata]] : [],
    ),
  );
  const staying = [...restored, ...surplus].filter(({ outcome }) => outcome !== RestoreOutcome.DELETED);
  // The list grows as it is walked, as a spared owner may have owners too.
  for (const { object } of staying) {
    for (const needed of [...(object.metadata.ownerReferences ?? []), definitions.get(object.kind)]) {
      const step = steps.get(needed?.uid);
      if (step?.outcome !== RestoreOutcome.DELETED) continue;
      const spared = {
        ...step,
        outcome: RestoreOutcome.KEPT,
        note: `${describeObject(object)} stays, and would go with it`,
      };
      steps.set(needed?.uid, spared);
      staying.push(spared);
    }
  }
  return [...steps.values()];
}

/** The Revision itself is written with the next change. */
function inNextRevision(object: KedgeObject): KedgeObject {
  const { revisions } = object.metadata;
  if (!revisions) return object;
  return {
    ...object,
    metadata: { ...object.metadata, revisions: [...revisions, declaredRevisionOf(object as Service) + 1] },
  };
}

/** A rollback belongs to the spec that it stands in for, so it comes and goes with that. */
function withRollbackOf(saved: KedgeObject, found: KedgeObject): KedgeObject {
  const [pin, present] = [saved, found].map((one) => (one as Service).orders?.rollout?.pin);
  return pin || present ? { ...found, orders: withRolloutOrders(found.orders, { pin }) } : found;
}

/** Kedge writes these from another object. A volume's spec also says where its data is now. */
function followerNote({ metadata }: KedgeObject): string | undefined {
  if (metadata.isMadeByConsumer) return 'it follows its consumers';
  return metadata.scalerUid && 'it follows its scaler';
}

/** In the order of writing. */
export const planRestore = (setting: RestoreSetting): Step[] => new Planner(setting).steps();
