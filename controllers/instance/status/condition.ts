import type { ActiveCondition, Reason } from '../../../crds/conditions.js';
import type { InstanceReport } from '../../../crds/instance.js';
import { destroysData } from '../../../crds/orders.js';
import { capitalize, plural } from '../../../src/util/text.js';
import { formatDuration } from '../../../src/util/time.js';
import type { Activity } from '../actions/executor.js';
import type { LocalInstance } from '../local/local-instance.js';
import { obstacleToStarting, resourceWithOutage } from '../local/snapshot.js';
import type { Waiting } from '../model/action-rules.js';
import type { Backoff } from '../model/backoff.js';
import { isOptional } from '../model/declared.js';
import { type Desired, type DesiredState, isEnding } from '../model/desired.js';
import type { ResourceState } from '../model/plan.js';
import { isRoleStep } from '../model/role.js';
import { duringCrashLoop, whileNotReady, withTrial } from './health-condition.js';
import { duringRoleStep, roleNote, whileOutOfRole } from './role.js';

// The condition of an instance, with its reason and one sentence.

/** What an instance's status is made from. */
export interface StatusInput {
  local: LocalInstance;
  resources: readonly ResourceState[];
  activity?: Activity;
  waiting?: Waiting;
  /** The trouble that the activity tries to mend. It stands until that has worked, so an alarm does not flap. */
  retried?: InstanceCondition;
  /** Why the plan could not be carried out, if not because of a resource. */
  obstacle?: string;
}

export type InstanceCondition = ActiveCondition & Pick<InstanceReport, 'state' | 'failure' | 'parentIs'>;

const DOING = {
  start: 'starting',
  stop: 'stopping',
  provision: 'provisioning',
  unprovision: 'unprovisioning',
  run: 'running',
  sync: 'syncing',
} as const;
const held = (reason: Reason, message: string): ActiveCondition => ({ phase: 'held', reason, message });

function afterFailure(rid: string, { kind, count, retryAt, delayMs, failure }: Backoff): InstanceCondition {
  const what = kind === 'died' ? `${rid} is down` : `${rid} failed to ${failure?.action}`;
  const state = kind === 'died' ? 'idle' : (`${failure?.action} failed` as const);
  if (retryAt === undefined) {
    const message = `${what}: ${failure?.message}; its restart limit of ${count - 1} is reached, and \`clear\` tries again.`;
    return { phase: 'stalled', reason: 'RestartsExhausted', message, state, failure };
  }
  const message = `${what}: ${failure?.message}; trying again after ${formatDuration(delayMs)} (${plural(count, 'failure')} so far).`;
  if (kind === 'died') return { phase: 'reconciling', reason: 'BackingOff', message, state, failure };
  return {
    phase: 'stalled',
    reason: kind === 'stop' ? 'StopFailed' : 'StartFailed',
    message,
    state,
    failure,
  };
}

/** Whatever stays up keeps a fenced node out, also while its stop is being tried again. */
function duringFailedFence({ local, resources }: StatusInput): InstanceCondition | undefined {
  const stuck = resources.find(({ desired, backoff }) => desired === 'stopped' && backoff?.kind === 'stop');
  const { rid, backoff: { failure } = {} } = stuck ?? {};
  if (local.desired.state !== 'fenced' || !failure) return undefined;
  const remedy =
    'The node stays out of the cluster until it is down: see to that by hand, or mend the `stop` or `check`.';
  const message = `${rid} could not be fenced: ${failure.message}. ${remedy}`;
  return { phase: 'stalled', reason: 'FenceFailed', message, state: 'stop failed', failure };
}

/** A fence that ends in time has ended before the eviction, and so never shows as this. */
function duringLateFence({ local, resources }: StatusInput): InstanceCondition | undefined {
  if (local.desired.state !== 'fenced' || !local.node.cluster?.lease.isEvicted) return undefined;
  const late = resources.find(({ rid, running }) => running && local.appFencing?.isStopPending(rid));
  if (!late) return undefined;
  const message = `${late.rid} may still be up, as its stop has not ended. The node stays out of the cluster until it is down.`;
  return { phase: 'reconciling', reason: 'Fencing', message, state: 'stopping' };
}

function butForRunning(resources: readonly ResourceState[]): string {
  const running = resources.filter((state) => state.running).map(({ rid }) => rid);
  return running.length > 0 ? `, but for ${running.join(', ')}` : '';
}

function underOrders(
  { state, orders = {} }: Desired,
  resources: readonly ResourceState[],
): ActiveCondition | undefined {
  const rest = butForRunning(resources);
  if (orders.hold === 'created')
    return held('Created', `Created and not started${rest}; \`start\` or an apply starts it.`);
  if (orders.hold === 'aborted') return held('Aborted', 'Aborted, and left as it was until the next order.');
  if (orders.stopped)
    return held(
      'StoppedByOrder',
      `${orders.unprovisioned ? 'Unprovisioned' : 'Stopped'} by an order${rest}; \`start\` lifts it.`,
    );
  if (state === 'frozen')
    return orders.frozen
      ? held('Frozen', 'Frozen: nothing is started, stopped or repaired until `unfreeze`.')
      : held('Frozen', 'The node is frozen: nothing is started, stopped or repaired until `node unfreeze`.');
  const apart = Object.entries(orders.resources ?? {}).filter(([rid, desired]) =>
    resources.some((one) => one.rid === rid && (desired === 'started' || !one.running)),
  );
  if (apart.length === 0) return undefined;
  return held(
    'ResourceOrders',
    `By an order, ${apart.map(([rid, desired]) => `${rid} is ${desired}`).join(' and ')}; \`start\` or \`stop\` lifts that.`,
  );
}

function whyStopped({ path, spec }: LocalInstance): string {
  if (path.kind === 'vol') return 'nothing here uses it';
  return spec?.isSpare ? 'it is not placed here' : 'declared';
}

const FIXED_CONDITIONS: Partial<Record<DesiredState, ActiveCondition>> = {
  disabled: held('Disabled', 'Disabled: nothing is started, stopped or repaired.'),
  deleted: { phase: 'reconciling', reason: 'Deleting', message: 'Stopped, and about to be deleted.' },
  shutdown: held('ShutDown', 'Stopped for a shutdown of the daemon.'),
  drained: held('Drained', 'Stopped, as the node is drained; `node unfreeze` lifts that.'),
  fenced: {
    phase: 'reconciling',
    reason: 'Fenced',
    message: 'Down, as the node does not hear from enough voters.',
  },
};

/** No order makes these less of a fault. */
function unwell(local: LocalInstance, resources: readonly ResourceState[]): ActiveCondition | undefined {
  const { state, orders } = local.desired;
  if (state === 'stopped' || orders?.stopped) return undefined;
  const dead = resources.find(({ running, isOptional }) => running?.phase === 'broken' && !isOptional);
  if (dead && state === 'frozen') {
    const how = dead.backoff?.failure ? `: ${dead.backoff.failure.message}` : '';
    const remedy = orders?.frozen ? 'unfreeze' : 'node unfreeze';
    const message = `${dead.rid} is down${how}. It is frozen, so nothing is repaired until \`${remedy}\`.`;
    return { phase: 'stalled', reason: 'DownWhileFrozen', message };
  }
  return duringCrashLoop(local) ?? whileOutOfRole(local) ?? whileNotReady(local);
}

function outdatedNote(local: LocalInstance): string {
  const behind = local.resources().flatMap((resource) => {
    const paths = local.dataVersions.outdated(resource);
    return paths.length > 0 ? `${resource.config.rid} has an outdated ${paths.join(' and ')}` : [];
  });
  return behind.length > 0 ? ` Until it restarts, ${behind.join(', and ')}.` : '';
}

function whileHindered(
  local: LocalInstance,
  resources: readonly ResourceState[],
): ActiveCondition | undefined {
  const seen = resources
    .filter(({ running, isOptional }) => running && !isOptional)
    .map(({ rid }) => ({ rid, ...local.observations.of(rid) }));
  for (const { rid, hindrance, rejection } of seen) {
    if (hindrance) return { phase: 'stalled', reason: 'Blocked', message: `${rid} is up, but ${hindrance}.` };
    if (rejection) return { phase: 'stalled', reason: 'FilesRejected', message: `${rid} ${rejection}.` };
    const refusal = local.running(rid)?.driver?.vetsChanges && local.observations.upkeepFaults.get(rid);
    if (refusal)
      return { phase: 'stalled', reason: 'ChangeRejected', message: `${rid} goes on as it was: ${refusal}.` };
  }
  const degraded = seen.find((one) => one.degradation);
  if (degraded) {
    const message = `${degraded.rid} is up, but ${degraded.degradation}.`;
    return { phase: 'stalled', reason: 'DiskDegraded', message };
  }
  const { rid, lack } = seen.find((one) => one.lack) ?? {};
  return rid ? { phase: 'reconciling', reason: 'Waiting', message: `${rid} is up, but ${lack}.` } : undefined;
}

function atRest({ local, resources }: StatusInput): ActiveCondition {
  const { state } = local.desired;
  const ordered =
    FIXED_CONDITIONS[state] ?? unwell(local, resources) ?? underOrders(local.desired, resources);
  if (ordered) return ordered;
  if (state === 'stopped') {
    const stillUp = resources.find(
      ({ rid, desired }) => desired === 'stopped' && local.observations.isUnstoppable(rid),
    );
    if (!stillUp)
      return {
        phase: 'ready',
        reason: 'Stopped',
        message: `Stopped${butForRunning(resources)}, as ${whyStopped(local)}.`,
      };
    return {
      phase: 'stalled',
      reason: 'StillUp',
      message: `${stillUp.rid} is still up after its stop; give it a stop command.`,
    };
  }
  const unknown = resources.find(
    ({ rid, running, isOptional }) => running && !isOptional && local.observations.of(rid).status === 'undef',
  );
  const why =
    unknown && local.observations.of(unknown.rid).log?.find(({ level }) => level === 'error')?.message;
  if (why)
    return {
      phase: 'stalled',
      reason: 'StatusUnknown',
      message: `The status of ${unknown.rid} is not known: ${why}.`,
    };
  const hindered = whileHindered(local, resources);
  if (hindered) return hindered;
  const started = resources
    .filter(({ rid, running }) => running?.phase === 'started' && !local.running(rid)?.driver?.run)
    .map(({ rid }) => rid);
  const list = started.length > 4 ? plural(started.length, 'resource') : started.join(', ');
  return (
    obstacleToStarting(local) ?? {
      phase: 'ready',
      reason: 'Started',
      message: list
        ? `Running ${list}${roleNote(local)}.${outdatedNote(local)}`
        : resources.length > 0
          ? 'Started, with nothing that keeps running.'
          : 'There is nothing to run.',
    }
  );
}

function afterFailedRequest({ ledger, desired }: LocalInstance): InstanceCondition | undefined {
  const request = ledger.lastRequest;
  if (!request?.error || isEnding(desired.state)) return undefined;
  // After a change Kedge finishes a start or a stop by itself. What destroys data waits for its operator.
  const isStanding = destroysData(request.action) && desired.orders?.request?.id === request.id;
  if (!ledger.happenedInGeneration('request') && !isStanding) return undefined;
  const message = `${request.error.replace(/\.$/, '')}; \`clear\` tries the ${request.action} again, and \`abort\` gives it up.`;
  const state = `${request.action === 'restart' ? request.failure?.action : request.action} failed` as const;
  return { phase: 'stalled', reason: 'OrderFailed', message, state, failure: request.failure };
}

function duringOutage({ local, resources }: StatusInput): InstanceCondition | undefined {
  const { rid } = resourceWithOutage(local, resources) ?? {};
  if (!rid) return undefined;
  const { outage, log } = local.observations.of(rid);
  const message = `The storage of ${rid} is not there, so nothing is started on it: ${log?.at(-1)?.message}.`;
  return {
    phase: outage === 'failed' ? 'stalled' : 'reconciling',
    reason: 'VolumeBlocked',
    message,
    state: 'idle',
  };
}

function duringActivity(activity: Activity, { local, retried }: StatusInput): InstanceCondition {
  if (isRoleStep(activity.action)) return duringRoleStep(activity.action, local);
  const state = DOING[activity.action];
  if (retried) return { ...retried, state };
  const [rid = ''] = activity.rids.toSorted(
    (a, b) => Number(!local.awaitedChecks.of(a)) - Number(!local.awaitedChecks.of(b)),
  );
  const check = local.awaitedChecks.of(rid);
  const resource = local.declared?.resources.get(rid);
  // A first start may be slow. What has been up, and does not come back, is in trouble.
  if (check?.isLate && local.ledger.backoffs[rid]?.isRepair && resource && !isOptional(resource))
    return {
      phase: 'stalled',
      reason: 'CheckFailing',
      message: `${rid} has been restarted, and is still not up: ${check.failure}.`,
      state,
    };
  const hint = check
    ? `It is not up yet: ${check.failure}.`
    : activity.action === 'start' && !resource?.config.texts.type && resource?.driver?.hintAsDefault;
  return {
    phase: 'reconciling',
    reason: capitalize(state) as Capitalize<typeof state>,
    message: `${capitalize(state)} ${activity.rids.join(', ')}.${hint ? ` ${hint}` : ''}`,
    state,
  };
}

export const conditionOf = (input: StatusInput): InstanceCondition =>
  withTrial(input.local, ownCondition(input));

const RETRIED: Reason[] = ['StartFailed', 'StopFailed', 'CrashLoop'];

/** The trouble that work which begins now would be another attempt at, if any. */
export function retriedTrouble(input: StatusInput): InstanceCondition | undefined {
  const condition = ownCondition(input);
  return RETRIED.includes(condition.reason) ? condition : undefined;
}

/** Apart from any trial. */
export function ownCondition(input: StatusInput): InstanceCondition {
  const { activity, obstacle, waiting, resources, local } = input;
  const unfenced = duringFailedFence(input) ?? duringLateFence(input);
  if (unfenced) return unfenced;
  if (activity) return duringActivity(activity, input);
  if (obstacle)
    return { phase: 'stalled', reason: 'Blocked', message: `${capitalize(obstacle)}.`, state: 'idle' };
  if (waiting) return { phase: 'reconciling', reason: 'Waiting', ...waiting };
  const troubled = resources.filter(({ desired, backoff, isOptional }) => {
    const matters = desired === 'started' || (desired === 'stopped' && backoff?.kind === 'stop');
    return matters && backoff?.failure && !isOptional;
  });
  const worst = troubled.find(({ backoff }) => backoff?.kind === 'stop') ?? troubled[0];
  const { kind, retryAt, failure } = worst?.backoff ?? {};
  const loop = kind === 'died' && retryAt !== undefined ? duringCrashLoop(local) : undefined;
  return (
    afterFailedRequest(local) ??
    (worst?.backoff?.kind === 'stop' ? undefined : duringOutage(input)) ??
    (loop && { ...loop, state: 'idle', failure }) ??
    (worst?.backoff ? afterFailure(worst.rid, worst.backoff) : { ...atRest(input), state: 'idle' })
  );
}
