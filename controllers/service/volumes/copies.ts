import type { ActiveCondition } from '../../../crds/conditions.js';
import { reachOf } from '../../../crds/first-release.js';
import { type Instance, instanceKind } from '../../../crds/instance.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import type { Volume } from '../../../crds/volume.js';
import { formatPath, parsePath } from '../../../src/config/language/object-path.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { instanceKey } from '../../instance-facts.js';
import { type Candidate, isGone, wasPlaced } from '../scheduling/candidates.js';

// Which nodes have the data of a volume that each node keeps a copy of its own of.

export type LastUse = ServiceStatus['lastUse'];
export type Copies = Pick<ServiceStatus, 'dataOn' | 'olderOn' | 'divergedOn'>;

const usesOf = (candidates: readonly Candidate[]): NonNullable<LastUse>[] =>
  candidates.flatMap(({ node, instance: { status } = {} }) =>
    status?.turn ? { node, turn: status.turn, origin: status.origin } : [],
  );

/** Whether neither copy descends from the other. A node of the first release notes no origin, even after a sync. */
function areApart(one: Candidate, other: Candidate): boolean {
  const [a, b] = [one.instance?.status, other.instance?.status];
  if (one === other || !a?.turn || !b?.turn) return false;
  const isSynced = a.copies?.[other.node] !== undefined && b.copies?.[one.node] !== undefined;
  return a.turn === b.turn || (a.origin !== b.origin && !(isSynced && (!a.origin || !b.origin)));
}

/**
 * Two nodes have each started the volume without knowing of the other's data. The turns then say nothing, and
 * Kedge chooses neither: the volume stays where this very object has been using it, and starts nowhere else.
 */
export function divergenceOf(
  volume: Volume,
  candidates: readonly Candidate[],
): (Copies & { lastUse: LastUse }) | undefined {
  const apart = candidates.filter((candidate) => candidates.some((other) => areApart(candidate, other)));
  if (apart.length === 0) return undefined;
  const own = apart.filter(({ instance }) => instance?.status?.origin === volume.metadata.uid);
  const up = apart.filter(({ instance }) => instance?.status?.holding);
  const lastUse = lastUseOf(up.length > 0 ? up : own, undefined);
  return { lastUse, dataOn: lastUse ? [lastUse.node] : [], divergedOn: apart.map(({ node }) => node) };
}

export function describeDivergence(
  { metadata, status }: Volume,
  divergedOn = status?.divergedOn,
): ActiveCondition | undefined {
  if (!divergedOn?.length) return undefined;
  const path = formatPath({ namespace: metadata.namespace ?? '', kind: 'vol', name: metadata.name });
  const message =
    `The copies of ${path} on ${divergedOn.join(' and ')} were written apart, and Kedge does not choose between them. ` +
    `Save what you need from the one to give up, then destroy it with \`kedge ${path} unprovision --node NODE\`.`;
  return { phase: 'stalled', reason: 'CopiesDiverged', message };
}

/**
 * Each time that a volume is placed anew it gets the next turn, which its node notes on its own disk when it
 * starts it. So the highest turn tells where the data is, even after the Volume was deleted and made again.
 */
export function lastUseOf(candidates: readonly Candidate[], before: LastUse): LastUse {
  const uses = usesOf(candidates);
  // It is remembered of a node that is no longer one of the volume's, until that node says otherwise.
  const isOutdated = candidates.some(({ node, instance }) => node === before?.node && instance?.status);
  return [...uses, ...(before && !isOutdated ? [before] : [])].toSorted((a, b) => b.turn - a.turn)[0];
}

function listedBySyncs(instance: Instance | undefined, list: 'synced' | 'unsynced'): string[] {
  return Object.values(instance?.status?.resources ?? {}).flatMap((resource) =>
    resource.disable ? [] : reachOf(resource)[list],
  );
}

const isLost = (candidate: Candidate): boolean =>
  isGone(candidate) && candidate.host.member?.absence !== 'shut down';
const hasFailed = (instance: Instance | undefined): boolean =>
  Boolean(instance?.spec.failure ?? (instance?.status?.yields && instance.status.yields !== 'shut down'));

/**
 * `dataOn` are the nodes that it may go to: the one that used it last, and those with a copy that lacks nothing,
 * that a last sync will complete, or that is all there is after a failure. `olderOn` have the other copies.
 */
export function copiesOf(
  volume: Volume,
  { node }: NonNullable<LastUse>,
  candidates: readonly Candidate[],
  reader: Reader,
): Copies {
  const user = candidates.find((candidate) => candidate.node === node);
  const { copies = {}, heldBy = [], holding } = user?.instance?.status ?? {};
  const instanceOf = (path: string) => reader.get(instanceKind, instanceKey(parsePath(path), node));
  const consumers = (volume.metadata.consumers ?? []).map(instanceOf);
  const syncsTo = (target: string) => (instance: Instance | undefined) =>
    listedBySyncs(instance, 'synced').includes(target);
  // Both ends must know of a copy, as either may have been purged since.
  const others = candidates.flatMap(({ node: other, instance }) =>
    copies[other] && instance?.status?.copies && [user?.instance, ...consumers].some(syncsTo(other))
      ? other
      : [],
  );
  const willSyncTo = (target: string): boolean =>
    holding !== undefined &&
    (syncsTo(target)(user?.instance) || (heldBy.length > 0 && heldBy.map(instanceOf).every(syncsTo(target))));
  const isAfterFailure = (user && isLost(user)) || consumers.some(hasFailed);
  const good = others.filter((other) => isAfterFailure || copies[other] === 'current' || willSyncTo(other));
  const older = others.filter((other) => !good.includes(other));
  return { dataOn: [node, ...good], olderOn: older.length > 0 ? older : undefined };
}

/** The operator has asked for a move without a last sync, and it is under way. */
export function isForcedToMove({ orders, status }: Service): boolean {
  const { id, action, force } = orders?.request ?? {};
  return action === 'switch' && force === true && status?.request?.id !== id;
}

/** Why a node cannot have a volume, if it lacks its data. */
export function lackOfData(
  name: string,
  { dataOn, olderOn, divergedOn }: Copies,
  node: string,
  isForced: boolean,
  whereToAllow = '',
): string | undefined {
  if (!dataOn || dataOn.includes(node)) return undefined;
  if (divergedOn) return `the copies of vol/${name} on ${divergedOn.join(' and ')} were written apart`;
  if (!olderOn?.includes(node))
    return `the data of vol/${name} is on ${dataOn.join(' and ')}, and not on ${node} (sync it there, or set allow_empty = true${whereToAllow})`;
  return isForced
    ? undefined
    : `the copy of vol/${name} on ${node} lacks what was last written on ${dataOn[0]}, and no last sync will bring that (\`switch --force\` takes it as it is)`;
}

/** For a service's own storage: the nodes that its syncs had not reached even once when its node was lost. */
export function neverSynced(candidates: readonly Candidate[]): [string, string][] {
  return candidates
    .filter((candidate) => wasPlaced(candidate) && isGone(candidate))
    .flatMap(({ instance, node }) =>
      listedBySyncs(instance, 'unsynced').map((target): [string, string] => [
        target,
        `no sync from ${node} has reached ${target} yet (set allow_empty = true to start without the data)`,
      ]),
    );
}
