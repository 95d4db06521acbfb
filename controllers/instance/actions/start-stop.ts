import type { Resource } from '../../../src/drivers/driver.js';
import { Interrupted } from '../../../src/errors.js';
import type { LocalInstance } from '../local/local-instance.js';
import { type BoundResource, roleOf } from '../model/declared.js';
import { type ActionContext, ActionFailed, perform, performBare, runningToEnd } from './action.js';
import { notePlaces } from './data-places.js';
import { awaitRecords, awaitRecordsForRepair, dnsWaitOf } from './dns-wait.js';
import { probe } from './probe.js';
import { provision } from './provision.js';

// Starts and stops one resource, and keeps the ledger true. Each throws ActionFailed.

export interface PlanContext extends ActionContext {
  rollsBack: boolean;
  /** Why nothing exclusive may start at this very moment. */
  lackOfLease(): string | undefined;
  /** Has the status written in the middle of a step. */
  reportProgress(): void;
  /** For the last sync. It is not called in a fence. */
  beforeStop?(resource: BoundResource): Promise<void>;
}

/** Between SIGTERM and SIGKILL for what triggers have left running. */
const LEFTOVER_GRACE_MS = 2000;

/** `isScaffold` is for storage of this node's own, which needs no lease to be up while it is provisioned. */
export async function start(
  context: PlanContext,
  resource: BoundResource,
  isScaffold = false,
): Promise<void> {
  const { local } = context;
  const { ledger } = local;
  const { rid } = resource.config;
  const needsLease =
    !isScaffold && local.isOwnersAlone(resource) && resource.config.inReplicaSet !== 'replicates';
  const assertLease = (): void => {
    const lack = needsLease && context.lackOfLease();
    if (lack) throw new Interrupted(lack);
    // The plan may have restarted what replicates, and so ended the role.
    const role = isScaffold ? undefined : roleOf(resource);
    if (role && role !== local.replica.activeRole) throw new Interrupted(`the instance is not a ${role}`);
  };
  assertLease();
  const broken = ledger.started[rid]?.phase === 'broken' ? local.running(rid) : undefined;
  if (broken) {
    await stopBluntly(context, broken);
    ledger.clearBroken(rid);
  }
  const isRepair = ledger.backoffs[rid]?.isRepair ?? false;
  if (isRepair) ledger.countRestart(rid);
  try {
    await provision(context, resource);
    await notePlaces(local, resource);
    if (needsLease) await local.dataLedger.beginWriting(local.spec);
    if (isRepair) await awaitRecordsForRepair(context, context.signal);
    await perform(context, 'start', resource, async (view) => {
      await startDriver(context, resource, view, assertLease);
      if (isRepair || dnsWaitOf(resource) === 0) return;
      await probe(local, resource, context);
      await awaitRecords(resource, context, view.signal);
    });
    ledger.completeStart(rid);
    local.log(rid, 'started');
  } catch (error) {
    if (!(error instanceof ActionFailed)) throw error;
    ledger.failStart(resource, error.failure);
    if (ledger.started[rid] && context.rollsBack) await undoStart(context, resource);
    throw error;
  } finally {
    local.awaitedChecks.forget(rid);
    if (!ledger.started[rid] && !isRepair) await endLeftovers(context, resource);
    await probe(local, resource, context);
  }
}

async function startDriver(
  context: PlanContext,
  resource: BoundResource,
  view: Resource,
  assertLease: () => void,
): Promise<void> {
  const { local } = context;
  const { config, driver } = resource;
  if (driver?.fenceByCommands && local.isExclusive(resource)) await local.appFencing?.prepare(resource, view);
  try {
    // In this order: a guard that fences now either sees the record, or has ended the lease before this.
    local.ledger.beginStart(config, local.dataVersions.recordFor(resource));
    assertLease();
    await reportingOnCopy(context, resource, view, async () => driver?.start(view));
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    // First, as the guard knows of what is left only for as long as the resource is on record.
    if (!local.ledger.backoffs[config.rid]?.isRepair) await endLeftovers(context, resource);
    local.ledger.completeStop(config.rid);
    throw error;
  }
}

/** A replicated disk's start may wait for long, and the leader and the operator go by what its copy does meanwhile. */
async function reportingOnCopy(
  context: PlanContext,
  { driver }: BoundResource,
  view: Resource,
  work: () => Promise<void>,
): Promise<void> {
  const { local } = context;
  const copy = driver?.copy && local.resources().find(({ config }) => config.copyOf === view.rid);
  if (!copy) return work();
  let reported = Promise.resolve();
  const unwatch = driver.watch?.(view, () => {
    // Only an interruption makes a probe fail, and the start meets that too.
    reported = reported.then(() => probe(local, copy, context)).then(context.reportProgress, () => {});
  });
  await work().finally(() => {
    unwatch?.();
    return reported;
  });
}

/** A rollback keeps the backoff of the start that it undoes. */
export async function stop(
  context: PlanContext,
  resource: BoundResource,
  { isRollback = false } = {},
): Promise<void> {
  const { local } = context;
  const { ledger } = local;
  const { rid } = resource.config;
  try {
    // A fence waits for no sync, trigger or requirement.
    const isFenced = local.isFenced(resource);
    if (!isFenced) {
      // An earlier release may have started it, and noted nothing.
      await notePlaces(local, resource);
      await context.beforeStop?.(resource);
    }
    await (isFenced ? performBare : perform)(runningToEnd(context), 'stop', resource, async (view) => {
      // Only now, so that a stop that a trigger refused leaves the resource as it was.
      ledger.beginStop(rid);
      await stopDriver(local, resource, view).finally(() => local.jobs.stop(rid));
      await endLeftovers(context, resource);
      ledger.completeStop(rid);
      if (resource.driver?.fenceByCommands) local.appFencing?.forget(rid);
    });
    if (!isRollback) ledger.resetBackoffs([rid]);
    ledger.resetRestarts(rid);
    local.log(rid, 'stopped');
  } catch (error) {
    noteFailedStop(local, resource, error);
    throw error;
  } finally {
    if (!ledger.started[rid]) await endLeftovers(context, resource);
    await probe(local, local.running(rid) ?? local.declared?.resources.get(rid) ?? resource, context);
  }
  // A task's status is that of its last run.
  if (!local.declared?.resources.get(rid)?.driver?.run) local.observations.noteStopped(rid);
}

/** Stops a resource as part of a rollback. Returns whether that worked. */
export async function undoStart(context: PlanContext, resource: BoundResource): Promise<boolean> {
  context.local.log(resource.config.rid, 'rolling back');
  try {
    await stop(context, resource, { isRollback: true });
    return true;
  } catch (error) {
    if (error instanceof ActionFailed) return false;
    throw error;
  }
}

/** The driver's stop alone: for what is left of a resource that died, and for a forced deletion. */
export async function stopBluntly(context: PlanContext, resource: BoundResource): Promise<void> {
  const { local } = context;
  try {
    await performBare({ ...runningToEnd(context), isSelected: false }, 'stop', resource, (view) =>
      stopDriver(local, resource, view),
    );
    await local.jobs.stop(resource.config.rid);
  } catch (error) {
    noteFailedStop(local, resource, error);
    throw error;
  }
}

async function stopDriver(local: LocalInstance, resource: BoundResource, view: Resource): Promise<void> {
  const { appFencing, node } = local;
  const isApp = resource.driver?.fenceByCommands !== undefined && local.running(view.rid) !== undefined;
  if (isApp && node.cluster && local.isFenced(resource)) {
    await local.commands.end(view.rid, 0, view.shutdown);
    await appFencing?.takeDown(resource, view, node.cluster.lease.marginMs);
  } else {
    if (isApp) await appFencing?.untilIdle(view.rid, view.signal);
    await resource.driver?.stop(view);
  }
}

/** What the commands and runs of an exclusive resource have left would go on beside its next owner. */
async function endLeftovers({ local, shutdown }: PlanContext, resource: BoundResource): Promise<void> {
  const { rid } = resource.config;
  if (!local.isExclusive(resource) || shutdown.aborted) return;
  const graceMs = local.isFenced(resource) ? 0 : LEFTOVER_GRACE_MS;
  await local.commands.end(rid, graceMs, shutdown);
  if (resource.driver?.run && local.jobs.countOf(rid) === 0)
    await local.family(rid).terminate(graceMs, shutdown);
}

function noteFailedStop(local: LocalInstance, resource: BoundResource, error: unknown): void {
  if (!(error instanceof ActionFailed)) return;
  local.ledger.failStop(resource, error.failure);
  local.takeLiveChanges();
}
