import type { ActiveCondition } from '../../../crds/conditions.js';
import type { InstanceState } from '../../../crds/instance.js';
import type { ReplicationReport, Role } from '../../../crds/replication.js';
import { formatSize } from '../../../src/util/text.js';
import { monotonicNow } from '../../../src/util/time.js';
import { pendingRoleStep } from '../actions/role-steps.js';
import { isLagging, STALE_AFTER_MS } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { ResourceState } from '../model/plan.js';
import { holdsRole, mayBePromoted, type RoleStep } from '../model/role.js';

// What an instance of a replicated service says of its role.

/** How long a new primary keeps a replica in the synchronous set that has not connected. */
const FOLLOWERS_AWAITED_MS = 5000;

const reconciling = (reason: ActiveCondition['reason'], message: string): ActiveCondition => ({
  phase: 'reconciling',
  reason,
  message,
});

export function roleOfInstance({ replica }: LocalInstance): Role | undefined {
  if (!replica.isRunning) return undefined;
  return holdsRole(replica.held) ? 'primary' : 'replica';
}

function stateWhileDown({ desired, running, backoff }: ResourceState): ReplicationReport['state'] {
  if (backoff?.failure && (backoff.kind !== 'died' || backoff.retryAt === undefined || desired === 'ignored'))
    return 'failed';
  return desired === 'started' || (running && desired === 'ignored') ? 'down' : 'stopped';
}

function stateOf(local: LocalInstance, resources: readonly ResourceState[]): ReplicationReport['state'] {
  const { replica } = local;
  const { facts, failure, rebuilding } = replica;
  const own = resources.find(({ rid }) => rid === replica.resource?.config.rid);
  // A fence leaves a replica as it is, and it is started again once the node is back in.
  if (!facts && local.desired.state === 'fenced') return 'down';
  if (!facts) return own ? stateWhileDown(own) : 'failed';
  const { held, record } = facts;
  if (held?.phase === 'primary' || held?.phase === 'demoting')
    return held.term === record.term ? 'primary' : 'joining';
  if (rebuilding) return 'rebuilding';
  if (failure?.term === record.term && failure.step !== 'promote' && !failure.wasEarly) return 'failed';
  if (replica.isAssignedPrimary && !mayBePromoted(facts)) return 'declined';
  if (held?.term !== record.term || held.phase === 'promoting') return 'joining';
  return held.phase === 'following' && facts.isDisconnected ? 'joining' : held.phase;
}

export function replicationReportOf(
  local: LocalInstance,
  resources: readonly ResourceState[],
): ReplicationReport | undefined {
  const { record, resource, held } = local.replica;
  if (!record) return undefined;
  const state = stateOf(local, resources);
  const seen = resource && local.observations.of(resource.config.rid).replication;
  const { lineage, lagBytes, followers, settledOrder, bulletin } = seen ?? {};
  const { promotion } = local.ledger;
  const isNew = held !== undefined && monotonicNow() - held.since < FOLLOWERS_AWAITED_MS;
  return {
    term: record.term,
    state,
    canSync: resource?.driver?.replicates?.canSync,
    promotion: seen?.promotion,
    hasSteppedDown: (promotion?.term === record.term && promotion.isGivenUp) || undefined,
    ...(state === 'detached' && { copy: held?.copy }),
    ...(state === 'following' && { lagBytes }),
    ...(state === 'primary' && {
      lineage,
      followers,
      settledOrder,
      bulletin,
      awaitsFollowers: isNew || undefined,
    }),
  };
}

/** When a step is to be tried again, or what is reported changes with time alone. */
export function roleDueAt(local: LocalInstance, lookedAt: number): number {
  const { held, inTouchAt, record, disconnection } = local.replica;
  if (!record) return Number.POSITIVE_INFINITY;
  const isFollowing = held?.phase === 'following' && !disconnection;
  const times = [
    pendingRoleStep(local)?.at ?? 0,
    held?.phase === 'primary' ? held.since + FOLLOWERS_AWAITED_MS : 0,
    inTouchAt === undefined || isFollowing ? 0 : inTouchAt + STALE_AFTER_MS,
  ];
  return Math.min(...times.filter((time) => time > lookedAt));
}

export function duringRoleStep(
  step: RoleStep,
  { replica }: LocalInstance,
): ActiveCondition & { state: InstanceState } {
  const rid = replica.resource?.config.rid;
  switch (step) {
    case 'promote':
      return { ...reconciling('Promoting', `Promoting ${rid}.`), state: 'promoting' };
    case 'demote':
      return { ...reconciling('Demoting', `Demoting ${rid}.`), state: 'demoting' };
    case 'detach':
      return {
        ...(afterFailedStep(replica) ?? reconciling('Electing', 'Waiting for a primary to be chosen.')),
        state: 'idle',
      };
    case 'follow': {
      const doing = replica.rebuilding ?? `connecting to ${replica.record?.primary}`;
      const failed = replica.rebuilding ? undefined : afterFailedStep(replica);
      return { ...(failed ?? reconciling('Following', `${rid} is ${doing}.`)), state: 'following' };
    }
  }
}

function afterFailedStep({ failure, record }: LocalInstance['replica']): ActiveCondition | undefined {
  if (!failure || failure.wasEarly || (failure.term !== record?.term && failure.step !== 'promote'))
    return undefined;
  const what = {
    detach: 'tell its position',
    follow: `follow ${record?.primary}`,
    promote: 'be promoted',
    demote: 'be demoted',
  };
  const { rid, message } = failure.failure;
  return {
    phase: 'stalled',
    reason: 'RoleFailed',
    message: `${rid} failed to ${what[failure.step]}: ${message}.`,
  };
}

/** Nothing for a primary, and for a replica that keeps up with it. */
export function whileOutOfRole(local: LocalInstance): ActiveCondition | undefined {
  const { replica } = local;
  const { facts, resource, disconnection, lagBytes = 0 } = replica;
  if (!facts || replica.activeRole === 'primary') return undefined;
  const failed = afterFailedStep(replica);
  if (failed) return failed;
  const [{ record, held }, rid] = [facts, resource?.config.rid];
  if (replica.isAssignedPrimary) return reconciling('Promoting', `${rid} is about to be promoted.`);
  if (record.phase === 'electing' || record.phase === 'demoting')
    return reconciling('Electing', 'Waiting for a primary to be chosen.');
  if (held?.phase !== 'following' || held.term !== record.term || disconnection)
    return reconciling(
      'Following',
      `${rid} is not following ${record.primary}${disconnection ? `: ${disconnection}` : ' yet'}.`,
    );
  return isLagging(local)
    ? reconciling(
        'Lagging',
        `${rid} is ${formatSize(lagBytes)} behind ${record.primary}, which is more than max_lag.`,
      )
    : undefined;
}

/** For the sentence of an instance that is Ready. */
export function roleNote({ replica }: LocalInstance): string {
  if (!replica.activeRole) return '';
  return replica.activeRole === 'primary'
    ? ', as the primary'
    : `, as a replica of ${replica.record?.primary}`;
}
