import {
  type ActiveCondition,
  conditionIn,
  currentCondition,
  type Reason,
} from '../../../crds/conditions.js';
import type { Availability } from '../../../crds/instance.js';
import { isSynchronous } from '../../../crds/replication.js';
import type { ServiceStatus } from '../../../crds/service.js';
import type { EventNote } from '../../../src/runtime/controller.js';
import { own } from '../../../src/util/records.js';
import { plural } from '../../../src/util/text.js';
import { stateIn } from '../roles/peers.js';
import type { Roles } from '../roles/roles.js';
import { absenceOf, type Candidate, isGone, isLeftOnPurpose } from '../scheduling/candidates.js';

// What its roles make of a replicated service's status.

const stalled = (reason: Reason, message: string): ActiveCondition => ({ phase: 'stalled', reason, message });
const reconciling = (reason: Reason, message: string): ActiveCondition => ({
  phase: 'reconciling',
  reason,
  message,
});

function ownTroubleOf({ node, instance }: Candidate): string | undefined {
  const condition = instance && currentCondition(instance);
  return condition?.phase === 'stalled' ? ` ${node}: ${condition.message}` : undefined;
}

/** While the service is meant to run, and takes no writes. */
export function withoutPrimary(roles: Roles, candidates: readonly Candidate[]): ActiveCondition | undefined {
  const { record, election, blockage, peers } = roles;
  if (!peers.some(({ isMeantToRun }) => isMeantToRun)) return undefined;
  if (blockage) {
    const trouble = candidates
      .filter((one) => !isGone(one))
      .map(ownTroubleOf)
      .find(Boolean);
    return stalled('NoPrimary', `There is no primary.${trouble ?? ''} ${blockage}`);
  }
  const holder =
    record.phase === 'serving' && !roles.primary && candidates.find(({ node }) => node === record.primary);
  const leftDown = holder && ownTroubleOf(holder);
  if (leftDown) return stalled('NoPrimary', `There is no primary.${leftDown}`);
  const isFirst = record.servedTerm === undefined;
  const failure = candidates.find(
    ({ report }) => report?.yields === 'start failed' && !report.replication?.followers,
  );
  const trouble = record.phase !== 'serving' && failure && ownTroubleOf(failure);
  if (trouble) return stalled('NoPrimary', `There is no primary.${trouble}`);
  if (election?.type === 'waiting')
    return reconciling(
      'Electing',
      `Choosing ${isFirst ? 'the first' : 'a'} primary, and waiting for ${election.nodes.join(' and ')}.`,
    );
  if (record.phase === 'promoting') return reconciling('Promoting', `Promoting ${record.primary}.`);
  if (record.phase !== 'demoting') return undefined;
  const to = record.target ? `, for ${record.target.node} to take over` : '';
  return reconciling('Demoting', `Waiting for ${record.primary} to give up the role of primary${to}.`);
}

/** `cause` is what the replicas are up to. */
function whileUnprotected(
  { record, primary, policy, peers }: Roles,
  cause: ActiveCondition,
): ActiveCondition | undefined {
  const replicas = peers.filter(({ isListed }) => isListed).length - 1;
  const because = cause.phase === 'ready' ? '' : ` ${cause.message}`;
  const isPassing =
    replicas >= policy.minReplicas && (cause.phase === 'ready' || cause.phase === 'reconciling');
  const warning = (reason: Reason, message: string): ActiveCondition =>
    isPassing ? reconciling('Synchronizing', message + because) : stalled(reason, message + because);
  if (record.syncOrder?.refusesWrites)
    return warning(
      'TooFewReplicas',
      `${primary} refuses writes, as min_replicas asks for ${plural(policy.minReplicas, 'synchronous replica')}.`,
    );
  return record.syncSet?.acks === 0 && replicas > 0
    ? warning(
        'Unreplicated',
        `${primary} takes writes with no synchronous replica, so none may take its place.`,
      )
    : undefined;
}

function whileReplicaIsAway(candidates: readonly Candidate[]): ActiveCondition | undefined {
  const away = candidates.filter((one) => one.role === 'node' && isGone(one));
  if (away.length === 0) return undefined;
  const message = `A replica is missing, as ${away.map(absenceOf).join(' and ')}.`;
  return away.every(isLeftOnPurpose)
    ? { phase: 'held', reason: 'NodeAway', message }
    : stalled('ReplicaLost', message);
}

function whileWell(roles: Roles): ActiveCondition {
  const { record, primary, peers, unsynchronized } = roles;
  if (!roles.isSettled) {
    const what =
      unsynchronized.length > 0 ? `${unsynchronized.join(' and ')} to catch up` : 'its replicas to catch up';
    return reconciling('Synchronizing', `${primary} is the primary, and waits for ${what}.`);
  }
  const replicas = peers.filter((peer) => stateIn(record.term, peer) === 'following').map(({ node }) => node);
  const kind = `${record.syncSet ? '' : 'a'}synchronous`;
  const article = record.syncSet ? 'a' : 'an';
  const rest =
    ['no replica', `${replicas[0]} as ${article} ${kind} replica`][replicas.length] ??
    `${replicas.join(' and ')} as ${kind} replicas`;
  return { phase: 'ready', reason: 'Started', message: `${primary} is the primary, with ${rest}.` };
}

/** What a service that has a primary lacks of its safety. `own` is what its instances say. */
export function withPrimary(
  roles: Roles,
  candidates: readonly Candidate[],
  own: ActiveCondition,
): ActiveCondition {
  if (!roles.primary) return own;
  const trouble = own.phase === 'stalled' ? own : (whileReplicaIsAway(candidates) ?? own);
  return whileUnprotected(roles, trouble) ?? (trouble.phase === 'ready' ? whileWell(roles) : trouble);
}

/** A rollout that has halted must not hide that the primary is on its own. */
export function withRoleWarning(
  roles: Roles | undefined,
  condition: ActiveCondition | undefined,
): ActiveCondition | undefined {
  const warning = roles?.primary && condition?.phase === 'stalled' && whileUnprotected(roles, condition);
  return warning ? { ...condition, message: warning.message } : condition;
}

/** It is up as far as its primary is. Replicas alone serve no writes. */
export function availabilityOf(roles: Roles, instances: ServiceStatus['instances']): Availability {
  const ofPrimary = roles.primary && own(instances, roles.primary)?.avail;
  return ofPrimary || (Object.values(instances).some(({ role }) => role) ? 'warn' : 'down');
}

/** A node that is out, or has been passed over, has not got the role that it last reported. */
export function roleFieldsOf(
  roles: Roles,
  candidate: Candidate,
): Pick<ServiceStatus['instances'][string], 'role' | 'lagBytes' | 'isSynchronous' | 'leader' | 'standIn'> {
  const { node, instance } = candidate;
  const leader = roles.preferred === node || undefined;
  if (node === roles.primary)
    return { role: 'primary', leader, standIn: roles.peers[0]?.node !== node || undefined };
  if (isGone(candidate) || instance?.status?.role !== 'replica') return { role: undefined, leader };
  const followers = roles.peers.find((peer) => peer.node === roles.primary)?.report?.followers;
  const isFollowing = instance.status.replication?.state === 'following';
  return {
    role: 'replica',
    leader,
    lagBytes: isFollowing
      ? (own(followers, node)?.lagBytes ?? instance.status.replication?.lagBytes)
      : undefined,
    isSynchronous: roles.primary !== undefined && isSynchronous(roles.record, node),
  };
}

const WARNINGS: Reason[] = ['NoPrimary', 'Unreplicated', 'TooFewReplicas', 'ReplicaLost'];

export function roleNews(before: ServiceStatus | undefined, now: ServiceStatus): EventNote | undefined {
  if (now.primary && now.primary !== before?.primary)
    return { type: 'Normal', reason: 'Promoted', message: `${now.primary} is the primary.` };
  const { reason, message } = conditionIn(now);
  const isNew = WARNINGS.includes(reason) && (!before || conditionIn(before).reason !== reason);
  return isNew ? { type: 'Warning', reason, message } : undefined;
}
