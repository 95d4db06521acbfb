import { randomUUID } from 'node:crypto';
import { INSTANCE_FINALIZER, type Instance, instanceKind } from '../../crds/instance.js';
import { destroysData, type Request } from '../../crds/orders.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import { Interrupted, KedgeError, messageOf, ShuttingDown, StoreUnavailable } from '../../src/errors.js';
import { again, done, type Outcome, retry } from '../../src/runtime/controller.js';
import { objectKey, withoutFinalizer } from '../../src/store/objects.js';
import { monotonicNow } from '../../src/util/time.js';
import { ActionFailed } from './actions/action.js';
import { drainBefore } from './actions/drain.js';
import { noteDrift } from './actions/drift.js';
import { type Activity, Executor } from './actions/executor.js';
import { ForcedStop } from './actions/forced-stop.js';
import { clearLeftReservations } from './actions/left-reservations.js';
import { failedMonitor, fallBackFromMonitor, takeMonitorAction } from './actions/monitor-action.js';
import { probeStale } from './actions/probe.js';
import { waitingFor } from './actions/relatives.js';
import { RequestPlans } from './actions/requests.js';
import { dueRoleStep } from './actions/role-steps.js';
import type { ActionSlots } from './actions/slots.js';
import { installBeforeRestart, keepUp, UPKEEP_RETRY_MS } from './actions/upkeep.js';
import { type WaitContext, withoutWaits } from './actions/waits.js';
import { adoptTaskRuns } from './jobs/adoption.js';
import { yieldToLaterRuns } from './jobs/later-runs.js';
import type { Signals } from './local/driver-view.js';
import type { LocalInstance } from './local/local-instance.js';
import { snapshotOf } from './local/snapshot.js';
import {
  isCalledOff,
  isLeader,
  isRoleStepMoot,
  syncsLast,
  type Waiting,
  waitingForLease,
} from './model/action-rules.js';
import { isWaiting } from './model/backoff.js';
import { isEnding, isHeadedDown, type NodeFacts } from './model/desired.js';
import { isEmptyPlan, mootStopFailures, type Plan, planFor } from './model/plan.js';
import { syncBeforeStop } from './replication/last-sync.js';
import type { SyncReceiver } from './replication/receiver.js';
import { type InstanceCondition, retriedTrouble, type StatusInput } from './status/condition.js';
import { healthDueAt } from './status/health-condition.js';
import { StatusPublisher } from './status/publisher.js';
import { roleDueAt } from './status/role.js';
import { isTrialDue, judgeAtDeadline, judgeTrial } from './status/trial.js';

/** How soon to look again when the store or the ledger could not be written. */
const RECHECK_MS = 1000;
const WAITING_FOR_SLOT: Waiting = {
  state: 'wait priors',
  message: "Waiting for its turn under the node's max_parallel.",
};

interface PassContext extends WaitContext {
  instance: Instance;
  evalContext: EvalContext;
  node: NodeFacts;
  slots: ActionSlots;
  receiver: SyncReceiver;
  /** How many more are under way on this node. */
  otherPasses(): number;
}

/** One pass over one instance: observe, plan, act, report. */
export class InstancePass {
  readonly #local: LocalInstance;
  readonly #interruption = new AbortController();
  readonly #signals: Signals;
  readonly #publisher: StatusPublisher;
  readonly #forcedStop: ForcedStop;
  #activity: Activity | undefined;
  #waiting: Waiting | undefined;
  #retried: InstanceCondition | undefined;
  #isOutdated = false;
  #isReleased = false;
  #plannedAt = 0;
  #observedAt = 0;

  constructor(private readonly context: PassContext) {
    const { local, pass, instance } = context;
    this.#local = local;
    this.#publisher = new StatusPublisher(pass, instance, () => local.declared?.resources.size ?? 0);
    this.#forcedStop = new ForcedStop(local, pass.signal);
    this.#signals = { signal: this.#interruption.signal, shutdown: pass.signal };
  }

  /** The instance has been let go, and so needs no more passes. */
  get isReleased(): boolean {
    return this.#isReleased;
  }

  /** Abandons an observation or a start that is under way. */
  interrupt(reason: unknown = new Interrupted('the instance has changed')): void {
    this.#isOutdated = true;
    this.#interruption.abort(reason);
  }

  /** Something has happened on the host, and must not wait for a store that does not answer. */
  hurry(): void {
    this.#publisher.hurry();
  }

  async run(): Promise<Outcome> {
    const { pass, instance } = this.context;
    adoptTaskRuns(this.#local);
    yieldToLaterRuns(this.#local, pass);
    // Nobody waits for an instance that has gone already, so that one is stopped in good order.
    if (this.#local.desired.orders?.forceDelete && instance.spec.owner.uid) this.#forcedStop.force();
    pass.signal.addEventListener('abort', () => this.interrupt(pass.signal.reason));
    pass.onInputChange(() => this.#onInputChange());
    const stopListening = this.#local.health.losses.add(() => this.#reportLoss());
    try {
      this.#reportLoss();
      return await this.#converge();
    } catch (error) {
      if (error instanceof ShuttingDown) throw error;
      if (error instanceof Interrupted) return again(0);
      if (!(error instanceof KedgeError) || error.code === 'conflict') throw error;
      await this.#publish({ ...this.#statusInput(), obstacle: error.message });
      return retry(error.message);
    } finally {
      stopListening();
      await this.#publisher.finish();
    }
  }

  /** An instance that is no longer ready leaves the endpoints now, however long this pass takes. */
  #reportLoss(): void {
    const local = this.#local;
    if (!local.health.takeLoss() || local.departure.ticket) return;
    if (!local.resources().every(({ config }) => local.observations.find(config.rid))) return;
    // The failure of what is about to be replaced must not pass for one of the change.
    if (this.#statusInput().resources.some(({ running }) => running?.isChanged)) return;
    this.#judgeTrial();
    this.#publisher.interject({ ...this.#statusInput(), activity: this.#activity });
  }

  async #converge(): Promise<Outcome> {
    const local = this.#local;
    const { state } = local.desired;
    await this.#settleAdoptedCommands();
    await this.#observe();
    await clearLeftReservations(local, this.#signals);
    await installBeforeRestart(local, this.#signals);
    const request = this.#pendingRequest();
    if (request) await this.#serve(request);
    await this.#advanceRole();
    const plan = this.#pendingRequest() ? undefined : this.#plan();
    if (plan && !isEmptyPlan(plan)) {
      await this.#carryOut(plan);
      // Only an instance with nothing left to do at once is reported as at rest.
      if (!isEmptyPlan(this.#plan())) return again(0);
    }
    if (dueRoleStep(local)) return again(0);
    await this.#serveWhileDrained();
    await this.#provisionAhead();
    // An instance may be waiting for a balancer of its own.
    if (state !== 'disabled' && (!isEnding(state) || local.departure.ticket))
      await keepUp(local, this.#signals);
    local.ledger.retrySave();
    if (state === 'deleted' && (await this.#mayBeReleased())) return this.#release();
    local.scheduler.reschedule();

    this.#judgeTrial();
    const input = this.#statusInput();
    const monitored = failedMonitor(local, input.resources);
    const isWritten = (await this.#publish(input)) && !local.ledger.isUnsaved;
    if (monitored) await takeMonitorAction(local, monitored, this.context.pass);
    if (monitored) await this.#publish(input);
    await fallBackFromMonitor(local, input.resources);
    const now = monotonicNow();
    const retries = input.resources.flatMap(({ backoff }) =>
      isWaiting(backoff, this.#plannedAt) ? (backoff?.retryAt ?? []) : [],
    );
    return again(
      Math.min(
        local.observations.nextDueAt(),
        local.departure.dueAt,
        healthDueAt(local, this.#observedAt),
        roleDueAt(local, this.#observedAt),
        ...(plan ? retries : []),
        ...(isWritten ? [] : [now + RECHECK_MS]),
        ...(local.observations.upkeepFaults.size > 0 ? [now + UPKEEP_RETRY_MS] : []),
      ) - now,
    );
  }

  async #advanceRole(): Promise<void> {
    const step = dueRoleStep(this.#local);
    if (step) await this.#execute((executor) => executor.takeRoleStep(step), { isRepair: true });
  }

  async #carryOut(plan: Plan): Promise<void> {
    const local = this.#local;
    const isRepair =
      plan.stop.length === 0 && plan.start.every((rid) => local.ledger.backoffs[rid]?.isRepair);
    await this.#execute((executor) => executor.run(plan), { isRepair });
  }

  /** A command that an earlier daemon left belongs to no step of this one, which could call it off. */
  async #settleAdoptedCommands(): Promise<void> {
    const local = this.#local;
    await local.commands.adopt(local.node.shutdown, local.wake);
    await local.commands.endAdopted(
      ({ action, needsLease }) =>
        (needsLease && this.context.node.isFenced) ||
        local.desired.orders?.forceDelete === true ||
        (isHeadedDown(local.desired) && (action === 'start' || action === 'run')),
    );
  }

  #pendingRequest(): Request | undefined {
    const request = this.#unansweredRequest();
    return isEnding(this.#local.desired.state) ? undefined : request;
  }

  /** A stop agrees with a drain, and need not wait for its end. It comes after the drain's plan, lest it hold that up. */
  async #serveWhileDrained(): Promise<void> {
    if (this.#local.desired.state !== 'drained' || this.#waiting) return;
    const request = this.#unansweredRequest();
    if (request?.action === 'stop') await this.#serve(request);
  }

  #unansweredRequest(): Request | undefined {
    const { spec, status } = this.context.instance;
    const { ledger } = this.#local;
    const request = spec.orders?.request;
    if (!request) return undefined;
    if (!ledger.lastRequest && status?.request?.id === request.id)
      ledger.recallRequest(request, status.request);
    // A volume is stopped only once its consumers have let go of it.
    const isPutOff =
      ledger.consumers.length > 0 && (request.action === 'stop' || request.action === 'restart');
    return request.id === ledger.lastRequest?.id || isPutOff ? undefined : request;
  }

  async #serve(request: Request): Promise<void> {
    const local = this.#local;
    const plans = new RequestPlans(request, local);
    this.#waiting =
      (plans.needsLease && !local.spec?.isSpare ? this.#waitingForLease() : undefined) ??
      (plans.waitsFor && waitingFor(plans.waitsFor, local.declared, this.context.pass)) ??
      drainBefore(request.force ? [] : plans.stops, local, this.context.instance);
    if (this.#waiting) return;
    local.log(
      undefined,
      `${request.action}${request.rids ? ` of ${request.rids.join(', ')}` : ''} was ordered`,
    );
    const error = await this.#execute((executor) => plans.carryOut(executor), { request }).catch(
      (fault: unknown) => {
        if (fault instanceof KedgeError) return fault;
        throw fault;
      },
    );
    local.ledger.completeRequest(
      request,
      error?.message,
      error instanceof ActionFailed ? error.failure : undefined,
    );
  }

  /** A spare provisions once in each generation. What fails then is tried again by its first start. */
  async #provisionAhead(): Promise<void> {
    const { spec, desired, ledger } = this.#local;
    if (!spec?.provisions || desired.state !== 'stopped' || ledger.happenedInGeneration('provision ahead'))
      return;
    const request: Request = { id: randomUUID(), action: 'provision', local: true, follower: true };
    await this.#execute((executor) => new RequestPlans(request, this.#local).carryOut(executor), { request });
    ledger.completeProvisionAhead();
  }

  #waitingForLease(): Waiting | undefined {
    return waitingForLease(this.#local.spec, this.#local.node.cluster?.lease);
  }

  /** What to do now, less what must wait for the lease, a parent, a child or the balancers. */
  #plan(): Plan {
    let resources = snapshotOf(this.#local);
    const moot = mootStopFailures(resources);
    this.#local.ledger.resetBackoffs(moot);
    if (moot.length > 0) resources = snapshotOf(this.#local);
    this.#plannedAt = monotonicNow();
    const whole = planFor(resources, this.#plannedAt);
    const { plan, waiting } = withoutWaits(whole, resources, this.context);
    const draining = drainBefore(plan.stop, this.#local, this.context.instance);
    this.#waiting = draining ?? waiting;
    return draining ? { stop: [], start: [] } : plan;
  }

  async #observe(): Promise<void> {
    this.#observedAt = monotonicNow();
    // The daemon may have been held up, with news of a death still unread.
    if (isTrialDue(this.#local, this.#observedAt)) this.#local.observations.invalidate();
    await this.#local.limiter.settle();
    await probeStale(this.#local, this.#signals);
    await noteDrift(this.#local);
    this.#local.replica.noteObserved();
    this.#local.health.settle();
    this.#local.dataVersions.settle();
    this.#judgeTrial();
  }

  #judgeTrial(now = this.#observedAt): void {
    judgeTrial(this.#local, now, this.#pendingRequest() !== undefined);
  }

  /** Returns the failure that ended the work early, if one did. */
  async #execute(
    work: (executor: Executor) => Promise<void>,
    { request, isRepair }: { request?: Request; isRepair?: boolean },
  ): Promise<ActionFailed | undefined> {
    const local = this.#local;
    const { spec } = this.context.instance;
    const release = isRepair || local.desired.state === 'fenced' ? undefined : await this.#takeSlot();
    this.#retried = request ? undefined : retriedTrouble(this.#statusInput());
    const { shutdown } = this.#signals;
    // Were it interrupted, it would be done again to whatever had been written since, or refused though half done.
    const isRunToEnd = request !== undefined && destroysData(request.action);
    const signal = isRunToEnd ? shutdown : this.#signals.signal;
    const reportProgress = (): void =>
      this.#publisher.progress(() => ({ ...this.#statusInput(), activity: this.#activity }));
    const executor = new Executor({
      signal,
      shutdown,
      local,
      beforeStop: syncsLast(spec, local.desired, request)
        ? (resource) => syncBeforeStop(local, resource, signal)
        : undefined,
      sessionId: request?.id ?? randomUUID(),
      isSelected: request?.rids !== undefined,
      isLeader: isLeader(spec, request),
      lackOfLease: () => this.#waitingForLease()?.message,
      rollsBack: (local.declared?.object.rollback ?? true) && !request?.keepStarted,
      isOutdated: () => this.#isOutdated && !isRunToEnd,
      reportProgress,
      onActivity: (activity) => {
        this.#activity = activity;
        this.#forcedStop.watch(activity.rids);
        this.#publisher.progress(
          () => ({ ...this.#statusInput(), activity: this.#activity ?? activity }),
          this.context.otherPasses(),
        );
      },
    });
    let failure: ActionFailed | undefined;
    let resumeReceiving: (() => void) | undefined;
    this.#judgeTrial(monotonicNow());
    const unwatches = [
      judgeAtDeadline(local, reportProgress),
      local.awaitedChecks.changes.add(reportProgress),
    ];
    try {
      const isUrgent = local.spec?.claim !== undefined || isEnding(local.desired.state);
      resumeReceiving = await this.context.receiver.pauseFor(local, isUrgent, this.#signals.signal);
      await work(executor);
    } catch (error) {
      if (!(error instanceof ActionFailed)) throw error;
      failure = error;
    } finally {
      this.#activity = undefined;
      this.#forcedStop.watch([]);
      for (const unwatch of unwatches) unwatch();
      release?.();
      resumeReceiving?.();
    }
    // Not after a request, whose result an interruption here would lose.
    if (!request) await this.#observe();
    return failure;
  }

  async #takeSlot(): Promise<(() => void) | undefined> {
    const { slots } = this.context;
    if (!slots.isLimited) return undefined;
    this.#publisher.progress(() => ({
      ...this.#statusInput(),
      activity: this.#activity,
      waiting: WAITING_FOR_SLOT,
    }));
    return slots.take(this.#local.declared?.object.priority ?? 0, this.#signals.signal);
  }

  #statusInput(): StatusInput {
    return {
      local: this.#local,
      waiting: this.#waiting,
      retried: this.#retried,
      resources: snapshotOf(this.#local),
    };
  }

  /** Returns whether it worked. A store that cannot be written must not delay the next repair. */
  async #publish(input: StatusInput): Promise<boolean> {
    try {
      return await this.#publisher.finish(input);
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      if (!(error instanceof StoreUnavailable))
        this.context.pass.log.warn(`cannot write the status: ${messageOf(error)}`);
      return false;
    }
  }

  /** What refuses to stop holds a deletion up, unless it is optional or the deletion is forced. */
  async #mayBeReleased(): Promise<boolean> {
    const local = this.#local;
    const isForced = local.desired.orders?.forceDelete;
    const left = () =>
      snapshotOf(local).filter(
        ({ desired, running, isFoundUp }) => desired === 'stopped' && (running || isFoundUp),
      );
    const ridsLeft = () => left().map(({ rid }) => rid);
    if (left().length === 0) return !local.commands.hasAdopted;
    const isHeldUp =
      local.ledger.consumers.length > 0 || this.#waiting || left().some(({ isOptional }) => !isOptional);
    if (isHeldUp && !isForced) return false;
    await this.#execute((executor) => executor.stopBluntly(ridsLeft().reverse()), { isRepair: true });
    const message = `Deleted by force; ${ridsLeft().join(', ')} may remain on the host.`;
    if (left().length > 0) local.record({ type: 'Warning', reason: 'Abandoned', message });
    return true;
  }

  async #release(): Promise<Outcome> {
    const { pass, instance } = this.context;
    await this.#publisher.finish();
    this.#local.ledger.discard();
    this.#local.host.containment.remove(this.#local.names.cgroup);
    await pass.write(
      withoutFinalizer(pass.get(instanceKind, objectKey(instance.metadata)) ?? instance, INSTANCE_FINALIZER),
    );
    this.#isReleased = true;
    return done;
  }

  /** A new generation ends the plan after the present step, and at once if that step is now pointless. */
  #onInputChange(): void {
    const { pass, instance, evalContext, node } = this.context;
    const activity = this.#activity;
    // What a fence has reported so far is lost if the node was cut off, and news shows that it is back.
    if (activity && node.isFenced) this.#publisher.progress(() => ({ ...this.#statusInput(), activity }));
    const latest = pass.get(instanceKind, objectKey(instance.metadata));
    if (!latest || latest.metadata.generation === instance.metadata.generation) return;
    this.#isOutdated = true;
    if (latest.spec.orders?.forceDelete) this.#forcedStop.force();
    if (isRoleStepMoot(activity?.action, instance.spec, latest.spec)) this.interrupt();
    try {
      const next = this.#local.evaluate(latest, evalContext);
      const desired = this.#local.desiredFor(latest, next, node);
      const isOnTrial = instance.spec.trial !== latest.spec.trial;
      if (isCalledOff(this.#activity?.rids, this.#local.declared, next, desired, isOnTrial)) this.interrupt();
    } catch {
      // The next pass reports that the new configuration is not valid.
    }
  }
}
