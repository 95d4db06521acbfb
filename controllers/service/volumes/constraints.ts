import { currentCondition } from '../../../crds/conditions.js';
import type { KeywordSpec } from '../../../crds/keywords.js';
import { DEFAULT_POOL } from '../../../crds/pool.js';
import { type Service, type ServiceStatus, serviceKind, specInForce } from '../../../crds/service.js';
import { type Volume, volumeKind } from '../../../crds/volume.js';
import { groupOf } from '../../../src/config/catalog.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { formatPath, parsePath, pathOf } from '../../../src/config/language/object-path.js';
import { sectionsOf, withLayout } from '../../../src/config/language/sections.js';
import { type Allocating, layoutIn } from '../../../src/operations/pools/allocation.js';
import {
  chooseStorageName,
  retainedPoolOf,
  storageNameIn,
} from '../../../src/operations/pools/storage-names.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { objectKey } from '../../../src/store/objects.js';
import { type Candidate, isGone } from '../scheduling/candidates.js';
import type { Evaluation } from '../scheduling/evaluations.js';
import type { Constraints } from '../scheduling/schedule.js';
import {
  type Copies,
  copiesOf,
  describeDivergence,
  divergenceOf,
  isForcedToMove,
  type LastUse,
  lackOfData,
  lastUseOf,
  neverSynced,
} from './copies.js';
import { type DrbdDisk, drbdDisksIn } from './drbd.js';
import { rememberedUse } from './retained.js';

// How storage bears on placement: a volume goes where its consumers ask for it, and they stay where it can be.

interface Surroundings extends Allocating {
  evaluationOf(object: Service): Evaluation;
}

function isInUseElsewhere(volume: Volume, node: string, self: string | undefined): string | undefined {
  const instances = Object.entries(volume.status?.instances ?? {});
  if (String(volume.spec.access).endsWith('x') || volume.spec.topology === 'flex') return undefined;
  for (const [host, { heldBy = [], holding, state }] of instances) {
    const other = heldBy.find((path) => path !== self);
    if (other && holding && host !== node && state !== 'lost')
      return `vol/${volume.metadata.name} is in use by ${other} on ${host}`;
  }
  return undefined;
}

const ownDrbdDisks = (candidates: readonly Candidate[], reader: Reader): DrbdDisk[] =>
  drbdDisksIn(
    candidates.map((one) => ({
      node: one.node,
      resources: one.instance?.status?.resources ?? {},
      isAway: isGone(one),
    })),
    reader,
  );

const drbdDisksOf = ({ status }: Volume, reader: Reader): DrbdDisk[] =>
  drbdDisksIn(
    Object.entries(status?.instances ?? {}).map(([node, { resources, state }]) => ({
      node,
      resources,
      isAway: state === 'lost' || state === 'shut down',
    })),
    reader,
  );

function consumerConstraints(
  consumer: Service,
  { volumes = [] }: Evaluation,
  values: ObjectValues,
  candidates: readonly Candidate[],
  reader: Reader,
) {
  const used = volumes.flatMap(
    ({ name }) => reader.get(volumeKind, objectKey({ namespace: consumer.metadata.namespace, name })) ?? [],
  );
  const isFailover = values.topology === 'failover';
  const self = isFailover ? formatPath(pathOf(consumer)) : undefined;
  const lackFor = (
    { metadata: { name, consumers = [] }, status = {} as ServiceStatus }: Volume,
    node: string,
  ) => {
    const allowsEmpty = volumes.some((volume) => volume.name === name && volume.allowsEmpty);
    const others = consumers.filter((path) => path !== self);
    // A consumer is on the Volume's record only once it has started, so until then the Volume cannot hear its word.
    if (allowsEmpty && others.length === 0) return undefined;
    const where = allowsEmpty ? ` on the Volume, as ${others.join(' and ')} also used it` : '';
    return lackOfData(name, status, node, isForcedToMove(consumer), where);
  };
  const exclusions = candidates.flatMap(({ node }) =>
    used.flatMap((volume) => {
      const why = (isFailover ? lackFor(volume, node) : undefined) ?? isInUseElsewhere(volume, node, self);
      return why ? [[node, why] as const] : [];
    }),
  );
  const disks = [
    ...ownDrbdDisks(candidates, reader),
    ...used.flatMap((volume) => drbdDisksOf(volume, reader)),
  ];
  const withoutCurrentCopy = candidates.flatMap(({ node }) => {
    const why = disks.map((disk) => disk.exclusionOf(node)).find(Boolean);
    return why ? [[node, why] as const] : [];
  });
  const blocked = used.find((volume) => currentCondition(volume)?.reason === 'TakeoverBlocked');
  const message = `It waits for vol/${blocked?.metadata.name}. ${blocked?.status?.message}`;
  return {
    exclusions: new Map([
      ...(isFailover && !values.allow_empty && used.length === 0 ? neverSynced(candidates) : []),
      ...exclusions,
      ...withoutCurrentCopy,
    ]),
    divergence: [
      ...used.map((volume) => describeDivergence(volume)),
      ...disks.map((disk) => disk.divergence),
    ].find(Boolean),
    degradation: disks.map((disk) => disk.degradation).find(Boolean),
    isResyncing: disks.some((disk) => disk.isResyncing),
    blockage: blocked && ({ phase: 'stalled', reason: 'VolumeBlocked', message } as const),
  };
}

/** A pool lays out a Volume that has no storage of its own. That is kept, so that a change of the pool moves no data. */
function layoutOf(
  volume: Volume,
  { values }: Evaluation,
  candidates: readonly Candidate[],
  allocating: Allocating,
): KeywordSpec | undefined {
  const hasStorage = [...sectionsOf(volume.spec).keys()].some((id) =>
    ['volume', 'disk', 'fs'].includes(groupOf(id)),
  );
  if (hasStorage || !values) return undefined;
  if (volume.status?.layout) return volume.status.layout;
  const { name, namespace = '' } = volume.metadata;
  const { reader, evalContext } = allocating;
  const { pool, size, access, format } = values;
  // Its instances get the layout before its status has it, and a namesake may have come or gone in between.
  const given = storageNameIn(
    candidates.map(({ instance }) => instance?.spec.config),
    { name, namespace },
  );
  const wish = {
    pool: retainedPoolOf({ name, namespace }, pool, reader) ?? pool ?? DEFAULT_POOL,
    size,
    access,
    format,
    fqdn:
      given ??
      chooseStorageName({ name, namespace }, evalContext.setting('cluster', 'name') ?? '', reader)
        .storageName,
    shared: false,
    volatile: false,
    consumerValue: () => undefined,
  };
  return layoutIn(wish, allocating);
}

/** A volume that several nodes may use at once can be up on any number of them. */
function withTopology(values: ObjectValues, nodeCount: number): ObjectValues {
  if (values.topology === 'flex' || !values.access.endsWith('x')) return values;
  return { ...values, topology: 'flex', flex_min: 0, flex_max: 0, flex_target: nodeCount };
}

/** Nothing stands for one that has been deleted. */
function consumersOf({ metadata: { consumers = [] } }: Volume, reader: Reader): (Service | undefined)[] {
  return consumers
    .map((path) => parsePath(path))
    .map((path) => reader.get(path.kind === volumeKind.short ? volumeKind : serviceKind, objectKey(path)));
}

/** The word of one consumer is not enough, as the others would lose their data by it. */
function doAllAllowEmpty(volume: Volume, { reader, evaluationOf }: Surroundings): boolean {
  const allows = (consumer: Service | undefined): boolean =>
    (consumer ? (evaluationOf(consumer).volumes ?? []) : []).some(
      ({ name, allowsEmpty }) => allowsEmpty && name === volume.metadata.name,
    );
  const consumers = consumersOf(volume, reader);
  return consumers.length > 0 && consumers.every(allows);
}

function whereDataIs(
  volume: Volume,
  { values, isShared }: Evaluation & { values: ObjectValues },
  layout: KeywordSpec | undefined,
  candidates: readonly Candidate[],
  surroundings: Surroundings,
): Copies & { lastUse: LastUse } {
  const isAnyCopyGood =
    isShared ||
    layout?.shared ||
    layout?.volatile ||
    values.volatile ||
    values.allow_empty ||
    doAllAllowEmpty(volume, surroundings);
  const diverged = isAnyCopyGood || values.topology === 'flex' ? undefined : divergenceOf(volume, candidates);
  if (diverged) return diverged;
  const lastUse = lastUseOf(candidates, rememberedUse(volume, surroundings.reader));
  return {
    lastUse,
    ...(lastUse && !isAnyCopyGood && copiesOf(volume, lastUse, candidates, surroundings.reader)),
  };
}

/** Throws if a Volume cannot be laid out. */
export function constraintsOf(
  object: Service,
  evaluation: Evaluation & { values: ObjectValues },
  candidates: readonly Candidate[],
  surroundings: Surroundings,
): Constraints {
  const { reader } = surroundings;
  if (object.kind !== volumeKind.name)
    return {
      values: evaluation.values,
      config: specInForce(object),
      ...consumerConstraints(object, evaluation, evaluation.values, candidates, reader),
    };

  const { consumers } = object.metadata;
  const layout = layoutOf(object, evaluation, candidates, surroundings);
  const isWanted =
    candidates.some(({ orders }) => orders.started) ||
    (evaluation.values.state === 'started' && !consumers?.length);
  const values: ObjectValues = {
    ...withTopology(evaluation.values, candidates.length),
    state: isWanted ? 'started' : 'stopped',
  };
  const isFlex = values.topology === 'flex';
  const { lastUse, ...copies } = whereDataIs(
    object,
    { ...evaluation, values },
    layout,
    candidates,
    surroundings,
  );
  const isForced = [object, ...consumersOf(object, reader)].some((one) => one && isForcedToMove(one));
  const { exclusions, divergence, ...ofStorage } = consumerConstraints(
    object,
    evaluation,
    values,
    candidates,
    reader,
  );
  for (const { node } of isFlex ? [] : candidates) {
    const why = lackOfData(object.metadata.name, copies, node, isForced);
    if (why) exclusions.set(node, why);
  }
  const demand = candidates.filter(({ instance }) => instance?.status?.heldBy).map(({ node }) => node);
  return {
    values,
    config: withLayout(object.spec, layout),
    exclusions,
    ...ofStorage,
    divergence: describeDivergence(object, copies.divergedOn ?? []) ?? divergence,
    origin: lastUse ? lastUse.origin : object.metadata.uid,
    demand: isWanted && (isFlex || demand.length === 0) ? undefined : demand,
    nextTurn:
      Math.max(
        lastUse?.turn ?? 0,
        ...candidates.flatMap(({ instance }) => [instance?.spec.turn ?? 0, instance?.status?.turn ?? 0]),
      ) + 1,
    status: { consumers, lastUse, ...copies, layout },
  };
}
