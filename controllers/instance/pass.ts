import { randomUUID } from 'node:crypto';
import { INSTANCE_FINALIZER, instanceKind } from '../../crds/instance.js';
import { destroysData, type Request } from '../../crds/orders.js';
import type { Site } from '../../src/config/language/site.js';
import { Interrupted, KedgeError, messageOf, ShuttingDown, StoreUnavailable } from '../../src/errors.js';
import { again, done, type Outcome, retry } from '../../src/runtime/controller.js';
import { objectKey, withoutFinalizer } from '../../src/store/objects.js';
import { monotonicNow } from '../../src/util/time.js';
import { ActionFailed } from './actions/action.js';
import { type Activity, Executor } from './actions/executor.js';
import { ForcedStop } from './actions/forced-stop.js';
import { failedMonitor, fallBackFromMonitor, takeMonitorAction } from './actions/monitor-action.js';
import { noteDrift } from './actions/observe.js';
import { type Waiting, waitingFor } from './actions/relatives.js';
import { RequestPlans } from './actions/requests.js';
import type { ActionSlots } from './actions/slots.js';
import { keepUp, UPKEEP_RETRY_MS } from './actions/upkeep.js';
import { type WaitSetting, withoutWaits } from './actions/waits.js';
import { waitingForRight } from './local/fence-plan.js';
import type { Signals } from './local/observations.js';
import { isCalledOff, isLeader, syncsLast } from './model/action-rules.js';
import { isWaiting } from './model/backoff.js';
import {
  type Intent,
  intentOf,
  isEnding,
  type NodeCondition,
  obstacleToStarting,
  snapshotOf,
} from './model/desired.js';
import { isEmptyPlan, mootStopFailures, type Plan, planFor } from './model/plan.js';
import type { Receipts } from './replication/receiver.js';
import type { Situation } from './status/condition.js';
import { StatusPublisher } from './status/publisher.js';

/** How soon to look again when the store or the ledger could not be written. */
const RECHECK_MS = 1000;
const WAITING_FOR_SLOT: Waiting = {
  state: 'wait priors',
  message: "Waiting for its turn under the node's max_parallel.",
};

export interface ConvergenceSetting extends WaitSetting {
  site: Site;
  slots: ActionSlots;
  receipts: Receipts;
  node: NodeCondition;
  /** How many more are under way on this node. */
  otherPasses(): number;
}

/** One pass over one instance: observe, plan, act, report. */
export class Convergence {
  /** Set when the instance has been let go, and so needs no more passes. */
  isReleased = false;
  readonly #interruption = new AbortController();
  readonly #signals: Signals;
  readonly #publisher: StatusPublisher;
  readonly #forcedStop: ForcedStop;
  #intent: Intent = { aim: 'started' };
  #activity: Activity | undefined;
  #waiting: Waiting | undefined;
  #isOutdated = false;
  #plannedAt = 0;

  constructor(private readonly setting: ConvergenceSetting) {
    this.#publisher = new StatusPublisher(setting.pass, setting.instance);
    this.#forcedStop = new ForcedStop(setting.tracked.local, setting.pass.signal);
    this.#signals = { signal: this.#interruption.signal, shutdown: setting.pass.signal };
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
    const { pass, instance, site, tracked, node } = this.setting;
    if (tracked.local.refresh(instance, site)) tracked.observer.markAllStale();
    this.#intent = intentOf(instance, tracked.local.declared, node, tracked.local.holders.length > 0);
    const { aim, orders } = this.#intent;
    const refusal =
      aim === 'disabled' || aim === 'deleted' ? `it is ${aim}` : obstacleToStarting(tracked.local)?.message;
    Object.assign(tracked.local, {
      isStopping: aim === 'stopped' || isEnding(aim) || orders?.stopped === true,
      obstacle: refusal,
    });
    tracked.tasks.adopt();
    // Nobody waits for an instance that has gone already, so that one is stopped in good order.
    if (orders?.forceDelete && instance.spec.owner.uid) this.#forcedStop.force();
    pass.signal.addEventListener('abort', () => this.interrupt(pass.signal.reason));
    pass.onInputChange(() => this.#onInputChange());
    try {
      return await this.#converge();
    } catch (error) {
      if (error instanceof ShuttingDown) throw error;
      if (error instanceof Interrupted) return again(0);
      if (!(error instanceof KedgeError) || error.code === 'conflict') throw error;
      await this.#publish({ ...this.#situation(), obstacle: error.message });
      return retry(error.message);
    } finally {
      await this.#publisher.finish();
    }
  }

  async #converge(): Promise<Outcome> {
    const { local, observer, scheduler } = this.setting.tracked;
    await this.#settleAdoptedCommands();
    await this.#observe();
    const request = this.#pendingRequest();
    if (request) await this.#serve(request);
    const plan = this.#pendingRequest() ? undefined : this.#plan();
    if (plan && !isEmptyPlan(plan)) {
      const isRepair =
        plan.stop.length === 0 && plan.start.every((rid) => local.ledger.run.setbacks[rid]?.isRepair);
      await this.#execute((executor) => executor.run(plan), { isRepair });
      // Only an instance with nothing left to do at once is reported as at rest.
      if (!isEmptyPlan(this.#plan())) return again(0);
    }
    await this.#provisionAhead();
    if (this.#intent.aim !== 'disabled' && !isEnding(this.#intent.aim))
      await keepUp(this.setting.tracked, this.#signals);
    if (local.ledger.isUnsaved) local.ledger.trySave();
    if (this.#intent.aim === 'deleted' && (await this.#mayBeReleased())) return this.#release();
    scheduler.sync();

    const situation = this.#situation();
    const monitored = failedMonitor(local, situation.resources);
    const isWritten = (await this.#publish(situation)) && !local.ledger.isUnsaved;
    if (monitored) await takeMonitorAction(local, monitored, this.setting.pass);
    if (monitored) await this.#publish(situation);
    await fallBackFromMonitor(local, situation.resources);
    const now = monotonicNow();
    const retries = situation.resources.flatMap(({ setback }) =>
      isWaiting(setback, this.#plannedAt) ? (setback?.retryAt ?? []) : [],
    );
    return again(
      Math.min(
        observer.nextDueAt(),
        ...(plan ? retries : []),
        ...(isWritten ? [] : [now + RECHECK_MS]),
        ...(local.upkeepFaults.size > 0 ? [now + UPKEEP_RETRY_MS] : []),
      ) - now,
    );
  }

  /** A command that an earlier daemon left belongs to no step of this one, which could call it off. */
  async #settleAdoptedCommands(): Promise<void> {
    const { local, shutdown, wake } = this.setting.tracked;
    await local.commands.adopt(shutdown, wake);
    await local.commands.endAdopted(
      ({ action, needsLease }) =>
        (needsLease && this.setting.node.isFenced) ||
        this.#intent.orders?.forceDelete === true ||
        (local.isStopping && (action === 'start' || action === 'run')),
    );
  }

  #pendingRequest(): Request | undefined {
    const { instance, tracked } = this.setting;
    const request = instance.spec.orders?.request;
    const { run } = tracked.local.ledger;
    // A reboot empties the ledger, and must not bring an old request back.
    if (request && !run.request && instance.status?.request?.id === request.id) {
      run.request = { ...instance.status.request, action: request.action };
    }
    // A volume is stopped only once its consumers have let go of it.
    const isPutOff =
      tracked.local.holders.length > 0 && (request?.action === 'stop' || request?.action === 'restart');
    return request?.id === run.request?.id || isEnding(this.#intent.aim) || isPutOff ? undefined : request;
  }

  async #serve(request: Request): Promise<void> {
    const { pass, tracked } = this.setting;
    const { local, observer } = tracked;
    const plans = new RequestPlans(request, local, observer);
    const needsRight = plans.needsRight && !local.spec?.isSpare;
    this.#waiting =
      (needsRight ? this.#lackOfRight() : undefined) ??
      (plans.waitsFor && waitingFor(plans.waitsFor, local.declared, pass));
    if (this.#waiting) return;
    const { run } = local.ledger;
    const { id, action } = request;
    local.log(undefined, `${action}${request.rids ? ` of ${request.rids.join(', ')}` : ''} was ordered`);
    const error = await this.#execute((executor) => plans.carryOut(executor), { request }).catch(
      (fault: unknown) => {
        if (fault instanceof KedgeError) return fault;
        throw fault;
      },
    );
    const failure = error instanceof ActionFailed ? error.failure : undefined;
    run.request = { id, action, intent: run.intent, error: error?.message, failure };
    // An order that failed waits for its operator, as OpenSVC's do.
    Object.assign(run.setbacks[failure?.rid ?? ''] ?? {}, { retryAt: undefined });
    local.ledger.trySave();
  }

  /** A spare provisions once for each intent. What fails then is tried again by its first start. */
  async #provisionAhead(): Promise<void> {
    const { local, observer } = this.setting.tracked;
    const { run } = local.ledger;
    if (!local.spec?.provisions || this.#intent.aim !== 'stopped' || run.provisionedFor === run.intent)
      return;
    const request: Request = { id: randomUUID(), action: 'provision', local: true, follower: true };
    await this.#execute((executor) => new RequestPlans(request, local, observer).carryOut(executor), {
      request,
    });
    run.provisionedFor = run.intent;
  }

  #lackOfRight(): Waiting | undefined {
    return waitingForRight(this.setting.instance.spec, this.setting.tenure);
  }

  /** What to do now, less what must wait for the right to run, a parent or a child. */
  #plan(): Plan {
    const { local, observer } = this.setting.tracked;
    const snapshot = () => snapshotOf(local, observer, this.#intent);
    let resources = snapshot();
    for (const rid of mootStopFailures(resources)) {
      delete local.ledger.run.setbacks[rid];
      resources = snapshot();
    }
    this.#plannedAt = monotonicNow();
    const whole = planFor(resources, this.#plannedAt);
    const { plan, waiting } = withoutWaits(whole, resources, this.#intent, this.setting);
    this.#waiting = waiting;
    return plan;
  }

  async #observe(): Promise<void> {
    const { local, observer } = this.setting.tracked;
    await local.limiter.settle();
    await observer.catchUp(this.#signals);
    await noteDrift(local, observer);
  }

  /** Returns the failure that ended the work early, if one did. */
  async #execute(
    work: (executor: Executor) => Promise<void>,
    { request, isRepair }: { request?: Request; isRepair?: boolean },
  ): Promise<ActionFailed | undefined> {
    const { local, observer, tasks, syncs } = this.setting.tracked;
    const { spec } = this.setting.instance;
    const release = isRepair || this.#intent.aim === 'fenced' ? undefined : await this.#takeSlot();
    const { shutdown } = this.#signals;
    // Were it interrupted at its end, it would be done again, to whatever had been written since.
    const isRunToEnd = request !== undefined && destroysData(request.action);
    const executor = new Executor({
      signal: isRunToEnd ? shutdown : this.#signals.signal,
      shutdown,
      local,
      observer,
      tasks,
      syncs,
      syncsLast: syncsLast(spec, this.#intent, request),
      sessionId: request?.id ?? randomUUID(),
      isSelected: request?.rids !== undefined,
      isLeader: isLeader(spec, request),
      lackOfRight: () => this.#lackOfRight()?.message,
      rollsBack: (local.declared?.object.rollback ?? true) && !request?.keepStarted,
      isOutdated: () => this.#isOutdated,
      reportProgress: () =>
        this.#publisher.progress(() => ({ ...this.#situation(), activity: this.#activity })),
      onActivity: (activity) => {
        this.#activity = activity;
        this.#forcedStop.watch(activity.rids);
        this.#publisher.progress(
          () => ({ ...this.#situation(), activity: this.#activity ?? activity }),
          this.setting.otherPasses(),
        );
      },
    });
    let failure: ActionFailed | undefined;
    let releaseData: (() => void) | undefined;
    try {
      const isUrgent = local.spec?.claim !== undefined || isEnding(this.#intent.aim);
      releaseData = await this.setting.receipts.hold(local, isUrgent, this.#signals.signal);
      await work(executor);
    } catch (error) {
      if (!(error instanceof ActionFailed)) throw error;
      failure = error;
    } finally {
      this.#activity = undefined;
      this.#forcedStop.watch([]);
      release?.();
      releaseData?.();
    }
    // Not after a request, whose result an interruption here would lose.
    if (!request) await this.#observe();
    return failure;
  }

  async #takeSlot(): Promise<(() => void) | undefined> {
    const { slots, tracked } = this.setting;
    if (!slots.isLimited) return undefined;
    this.#publisher.progress(() => ({
      ...this.#situation(),
      activity: this.#activity,
      waiting: WAITING_FOR_SLOT,
    }));
    return slots.take(tracked.local.declared?.object.priority ?? 0, this.#signals.signal);
  }

  #situation(): Situation {
    const { tracked } = this.setting;
    return {
      tracked,
      intent: this.#intent,
      waiting: this.#waiting,
      isClustered: this.setting.tenure !== undefined,
      resources: snapshotOf(tracked.local, tracked.observer, this.#intent),
    };
  }

  /** Returns whether it worked. A store that cannot be written must not delay the next repair. */
  async #publish(situation: Situation): Promise<boolean> {
    try {
      return await this.#publisher.finish(situation);
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      if (!(error instanceof StoreUnavailable))
        this.setting.pass.log.warn(`cannot write the status: ${messageOf(error)}`);
      return false;
    }
  }

  /** What refuses to stop holds a deletion up, unless it is optional or the deletion is forced. */
  async #mayBeReleased(): Promise<boolean> {
    const { local } = this.setting.tracked;
    const isForced = this.#intent.orders?.forceDelete;
    const left = () =>
      this.#situation().resources.filter(
        ({ goal, running, isFoundUp }) => goal === 'stopped' && (running || isFoundUp),
      );
    const ridsLeft = () => left().map(({ rid }) => rid);
    if (left().length === 0) return !local.commands.hasAdopted;
    const isHeldUp =
      local.holders.length > 0 || this.#waiting || left().some(({ isOptional }) => !isOptional);
    if (isHeldUp && !isForced) return false;
    await this.#execute((executor) => executor.stopBluntly(ridsLeft().reverse()), { isRepair: true });
    const message = `Deleted by force; ${ridsLeft().join(', ')} may remain on the host.`;
    if (left().length > 0) local.record({ type: 'Warning', reason: 'Abandoned', message });
    return true;
  }

  async #release(): Promise<Outcome> {
    const { pass, instance, tracked } = this.setting;
    await this.#publisher.finish();
    tracked.local.ledger.forgetRun();
    tracked.local.host.containment.remove(tracked.local.names.cgroup);
    await pass.write(
      withoutFinalizer(pass.get(instanceKind, objectKey(instance.metadata)) ?? instance, INSTANCE_FINALIZER),
    );
    this.isReleased = true;
    return done;
  }

  /** A new generation ends the plan after the present step, and at once if that step is now pointless. */
  #onInputChange(): void {
    const { pass, instance, site, tracked, node } = this.setting;
    const latest = pass.get(instanceKind, objectKey(instance.metadata));
    if (!latest || latest.metadata.generation === instance.metadata.generation) return;
    this.#isOutdated = true;
    if (latest.spec.orders?.forceDelete) this.#forcedStop.force();
    try {
      const next = tracked.local.evaluate(latest, site);
      const intent = intentOf(latest, next, node, tracked.local.holders.length > 0);
      if (isCalledOff(this.#activity?.rids, tracked.local.declared, next, intent)) this.interrupt();
    } catch {
      // The next pass reports that the new configuration is not valid.
    }
  }
}
