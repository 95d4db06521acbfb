import type { Resource, Roles } from '../../../src/drivers/driver.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { monotonicNow, withDeadline } from '../../../src/util/time.js';
import { driverView } from '../local/driver-view.js';
import type { LocalInstance } from '../local/local-instance.js';
import { snapshotOf } from '../local/snapshot.js';
import { waitingForLease } from '../model/action-rules.js';
import { type BoundResource, roleOf } from '../model/declared.js';
import { isHeadedDown } from '../model/desired.js';
import { nextRoleStep, type RoleStep } from '../model/role.js';
import { probe } from './probe.js';
import type { PlanContext } from './start-stop.js';

// Takes the resource that replicates from one role to the next, and keeps the ledger true.

/** A demotion goes ahead without its preparation after this long. */
const PREPARATION_MS = 30_000;
/** An empty or a foreign copy may be replaced by hand while an election waits. */
const DETACH_AGAIN_MS = 5000;

/** The step that is to be taken next, and from when on. */
export function pendingRoleStep(local: LocalInstance): { step: RoleStep; at: number } | undefined {
  const { replica, desired } = local;
  const { facts } = replica;
  if (!facts || isHeadedDown(desired) || desired.state === 'disabled') return undefined;
  const step = nextRoleStep(facts);
  // What does not answer is about to be restarted, which a step that hangs on it would put off.
  if (step === 'follow' && local.observations.of(replica.resource?.config.rid ?? '').status === 'warn')
    return undefined;
  const { kind, retryAt = 0 } = local.ledger.backoffs[replica.resource?.config.rid ?? ''] ?? {};
  // A demotion may be a stop, which a trigger can refuse.
  if (step === 'demote' && kind === 'stop') return { step, at: retryAt };
  const isEarly = step === 'follow' && facts.record.phase === 'promoting';
  if (isEarly && replica.resource?.driver?.roles?.awaitsPromotion) return undefined;
  if (step) return { step, at: replica.retryAtOf(step) };
  const { held, record } = facts;
  const isOpen = record.phase === 'electing' && held?.phase === 'detached' && !held.copy?.position;
  return isOpen
    ? { step: 'detach', at: Math.max(held.since + DETACH_AGAIN_MS, replica.retryAtOf('detach')) }
    : undefined;
}

/** A promotion waits for the lease, and a replica that is about to restart need not be cloned first. */
export function dueRoleStep(local: LocalInstance): RoleStep | undefined {
  const pending = pendingRoleStep(local);
  if (!pending || pending.at > monotonicNow()) return undefined;
  if (pending.step === 'promote')
    return waitingForLease(local.spec, local.node.cluster?.lease) ? undefined : pending.step;
  const rid = local.replica.resource?.config.rid;
  const isRestarting = snapshotOf(local).some(
    (state) => state.rid === rid && state.running?.isChanged && state.desired === 'started',
  );
  return pending.step === 'follow' && isRestarting ? undefined : pending.step;
}

/** Whether these stops are the end of this node's time as the primary. */
export function endsReign(local: LocalInstance, stops: readonly string[]): boolean {
  const { resource, held, isRunning, isAssignedPrimary } = local.replica;
  if (!resource || !isRunning || held?.phase !== 'primary' || local.isFenced(resource)) return false;
  const isOfRole = (rid: string): boolean => roleOf(local.running(rid)) === 'primary';
  return stops.includes(resource.config.rid) || (!isAssignedPrimary && stops.some(isOfRole));
}

/** Call before anything of the role is stopped. */
export async function stepDown(context: PlanContext): Promise<void> {
  const { local } = context;
  const { resource } = local.replica;
  if (!resource) return;
  const { rid } = resource.config;
  await callDriver(context, resource, PREPARATION_MS, async (view, roles) =>
    roles.prepareDemotion?.(view),
  ).catch((error: unknown) => {
    if (error instanceof Interrupted) throw error;
    local.log(rid, `cannot prepare the demotion: ${messageOf(error)}; going on`, 'warning');
  });
  local.ledger.beginDemotion(rid);
}

function callDriver<T>(
  { local, signal, shutdown }: PlanContext,
  resource: BoundResource,
  limitMs: number,
  work: (view: Resource, roles: Roles) => Promise<T>,
): Promise<T> {
  return withDeadline(limitMs, signal, async (limited) => {
    const roles = resource.driver?.roles;
    if (!roles) throw new Error(`${resource.config.driver} has no roles`);
    const call = { signal: limited, shutdown, action: 'start', limitMs } as const;
    return work(driverView(local, local.resolved(resource), call), roles);
  });
}

type Step = (context: PlanContext, resource: BoundResource, term: number) => Promise<void>;

const detach: Step = async (context, resource, term) => {
  const copy = await callDriver(context, resource, resource.values.timeout, (view, roles) =>
    roles.detach(view),
  );
  context.local.ledger.noteReplica(resource.config.rid, { term, phase: 'detached', copy });
};

const follow: Step = async (context, resource, term) => {
  const { local } = context;
  const { replica, ledger } = local;
  const { rid } = resource.config;
  const isNew = replica.held?.phase !== 'following' || replica.held.term !== term;
  // What it told in an election is no longer true.
  if (isNew) ledger.noteReplica(rid);
  const reportRebuild = (progress: string): void => {
    if (!replica.rebuilding)
      local.record({ type: 'Normal', reason: 'Rebuilding', message: `${rid} is ${progress}.` });
    replica.rebuilding = progress;
    context.reportProgress();
  };
  const mayRebuild = local.desired.state === 'started';
  const limitMs = resource.driver?.roles?.clones ? Number.POSITIVE_INFINITY : resource.values.timeout;
  try {
    await callDriver(context, resource, limitMs, (view, roles) =>
      roles.follow(view, { mayRebuild, reportRebuild }),
    );
  } finally {
    replica.rebuilding = undefined;
  }
  ledger.noteReplica(rid, { term, phase: 'following' });
  if (isNew) local.log(rid, `follows ${replica.record?.primary}`);
};

const promote: Step = async (context, resource, term) => {
  const { local } = context;
  const { rid } = resource.config;
  const assertLease = (): void => {
    const lack = context.lackOfLease();
    if (lack) throw new Interrupted(lack);
  };
  const limitMs = resource.values.start_timeout ?? resource.values.timeout;
  if (resource.driver?.fenceByCommands && local.spec?.isExclusive)
    await callDriver(context, resource, limitMs, async (view) => local.appFencing?.prepare(resource, view));
  // In this order: a guard that fences now either sees the record, or has ended the lease before this.
  local.ledger.beginPromotion(rid, term);
  assertLease();
  await callDriver(context, resource, limitMs, (view, roles) => roles.promote(view, assertLease));
  local.ledger.completePromotion(rid, term);
  local.log(rid, `is the primary of term ${term}`);
};

const demote: Step = async (context, resource) => {
  const { local, shutdown } = context;
  const { rid } = resource.config;
  const limitMs = resource.values.stop_timeout ?? resource.values.timeout;
  await callDriver({ ...context, signal: shutdown }, resource, limitMs, async (view, roles) =>
    roles.demote?.(view),
  );
  local.ledger.noteReplica(rid);
  local.appFencing?.forget(rid);
  local.log(rid, 'is demoted');
};

const STEPS = { detach, follow, promote, demote };

/** Returns whether the resource must now be stopped, as nothing else shows that it takes no writes. */
export async function performRoleStep(
  context: PlanContext,
  resource: BoundResource,
  step: RoleStep,
): Promise<boolean> {
  const { local } = context;
  const { rid } = resource.config;
  const { replica } = local;
  if (step === 'demote' && replica.held?.phase === 'primary') await stepDown(context);
  if (step === 'demote' && !resource.driver?.roles?.demote) return true;
  const outputStart = await local.output(rid).end();
  try {
    await local.commands.endAdopted((command) => command.rid === rid && command.action === 'start');
    await STEPS[step](context, resource, replica.record?.term ?? 0);
    replica.noteSuccess(step);
  } catch (error) {
    if (error instanceof Interrupted) {
      local.observations.invalidate([rid]);
      throw error;
    }
    // The fence may kill a promotion before the daemon hears of it, which must not count against this node.
    local.leaseCheckFor(resource)?.();
    const message = local.withoutSecrets(messageOf(error));
    const isRepeat = replica.failure?.step === step && replica.failure.failure.message === message;
    replica.noteFailure(step, {
      rid,
      action: step,
      message,
      output: await local.output(rid).tailSince(outputStart),
    });
    if (!isRepeat) local.log(rid, `${step} failed: ${message}`, 'error');
    if (!isRepeat && !replica.failure?.wasEarly)
      local.record({
        type: 'Warning',
        reason: 'RoleFailed',
        message: `${rid} failed to ${step}: ${message}.`,
      });
    if (step === 'promote' || step === 'demote') return true;
  }
  await probe(local, resource, context);
  return false;
}
