import { randomUUID } from 'node:crypto';
import { CLUSTER_OBJECT, clusterKind } from '../../crds/cluster.js';
import type { Feature } from '../../crds/features.js';
import { nodeKind } from '../../crds/node.js';
import { featureGate } from '../admission/features.js';
import { MEMBERSHIP_STORE_KEY } from '../cluster/etcd/store-vetting.js';
import { memberOf } from '../cluster/membership/members.js';
import { stateOf } from '../cluster/status.js';
import { KedgeError } from '../errors.js';
import type { AdmitRequest } from '../gen/kedge/peer/v1/peer_service.js';
import type { RotationStatus } from '../gen/kedge/v1/recovery_service.js';
import { awaitedNodes, newRotation } from '../rotation/plan.js';
import {
  assertNoRotation,
  isUnderWay,
  KEY_NAMES,
  ROTATING,
  ROTATION_KEY,
  type RotatedKey,
  type Rotation,
  readRotation,
  rotationInTheWay,
} from '../rotation/record.js';
import { FORMAT_KEY, ROTATED_FORMAT } from '../store/format.js';
import { objectKey, storeKey } from '../store/objects.js';
import type { Entry, Precondition, Store } from '../store/store.js';
import { own } from '../util/records.js';
import { type ApiContext, catchUp, clusterOf } from './context.js';

function assertCanRotate(api: ApiContext, key: RotatedKey): void {
  if (key === 'peer-ca') clusterOf(api);
  if (api.daemon.isChangingStore)
    throw new KedgeError('precondition', 'an init, a join or a leave is under way on this node');
  // The gate takes a newcomer to be current. If it is not, the store's new format would shut it out half way.
  const newcomer = Object.keys(api.cluster?.membership.members ?? {}).find(
    (name) => !api.mirror.get(nodeKind, objectKey({ name }))?.status?.version,
  );
  const why = newcomer
    ? `${newcomer} is still joining; wait for it, or remove it with \`kedge cluster leave ${newcomer}\``
    : featureGate(api.mirror.list(nodeKind))('key-rotation');
  if (why) throw new KedgeError('precondition', `${KEY_NAMES[key]} cannot be replaced yet, as ${why}`);
}

/** Returns false if another write got in between. */
async function begin(
  api: ApiContext,
  rotation: Rotation,
  unchanged: Precondition,
  membership: Entry | undefined,
): Promise<boolean> {
  const { store, events, caller } = api;
  const message = `It was told to replace ${KEY_NAMES[rotation.key]}.`;
  const subject = { kind: clusterKind.name, metadata: { name: CLUSTER_OBJECT } };
  const event = events.build(subject, { type: 'Normal', reason: ROTATING, message }, caller.name);
  const { resourceVersion: _, ...metadata } = event.metadata;
  const { succeeded } = await store.transact({
    preconditions: [unchanged, { key: MEMBERSHIP_STORE_KEY, revision: membership?.revision ?? 0 }],
    operations: [
      { key: ROTATION_KEY, value: JSON.stringify(rotation) },
      { key: FORMAT_KEY, value: ROTATED_FORMAT },
      { key: storeKey(event.kind, objectKey(metadata)), value: JSON.stringify({ ...event, metadata }) },
      // It is written again as it is, so that a join which has not seen the rotation fails, and looks again.
      ...(membership ? [{ key: membership.key, value: membership.value }] : []),
    ],
  });
  if (succeeded) events.log(event);
  return succeeded;
}

/** Records a rotation for the daemons to carry out, unless that of the same key is under way. */
export async function rotate(
  api: ApiContext,
  key: RotatedKey,
  signal: AbortSignal,
): Promise<{ rotation: Rotation; wasUnderWay: boolean }> {
  for (;;) {
    // First, so that no node joins unseen between the checks and the write.
    const membership = await api.store.get(MEMBERSHIP_STORE_KEY);
    await catchUp(api, signal);
    const { rotation: last, unchanged } = await readRotation(api.store);
    if (last && isUnderWay(last)) {
      if (last.key !== key) throw rotationInTheWay(last, `${KEY_NAMES[key]} cannot be replaced`);
      return { rotation: last, wasUnderWay: true };
    }
    assertCanRotate(api, key);
    const rotation = newRotation(randomUUID(), key, last);
    if (await begin(api, rotation, unchanged, membership)) return { rotation, wasUnderWay: false };
  }
}

export function statusOfRotation({ cluster, evalContext }: ApiContext, rotation: Rotation): RotationStatus {
  const { serial, key, step, obstacles, departed = [] } = rotation;
  const nodes = cluster ? Object.keys(cluster.membership.members) : [evalContext().nodename];
  const pending = awaitedNodes(rotation, nodes);
  // The leader may have acked, and be unable to begin the next step.
  const awaited = nodes
    .filter((node) => pending.includes(node) || own(obstacles, node))
    .map((node) => {
      const member = memberOf(cluster?.membership, node);
      return { node, state: member ? stateOf(member) : 'up', obstacle: own(obstacles, node) ?? '' };
    });
  return { serial, key, step, awaited, departed };
}

/** A newcomer is handed the keys as they are, so they must be at rest, and it must know what to do with them. */
export async function assertMayJoin(store: Store, { node, features }: AdmitRequest): Promise<void> {
  const { rotation } = await readRotation(store);
  if (rotation && isUnderWay(rotation)) throw rotationInTheWay(rotation, 'no node can join');
  if (rotation && !features.includes('key-rotation' satisfies Feature))
    throw new KedgeError(
      'precondition',
      `this cluster has replaced a key, which the Kedge on ${node} would misread; upgrade it first`,
    );
}

/** For a change of store that takes the keys along. It waits for a rotation that this daemon is about to record. */
export const assertKeysAtRest = ({ edits, store }: ApiContext, refused: string): Promise<void> =>
  edits.add(() => assertNoRotation(store, refused));
