import { INSTANCE_FINALIZER, type Instance, instanceKind } from '../../crds/instance.js';
import type { Site } from '../../src/config/site.js';
import { Interrupted, KedgeError, messageOf, ShuttingDown } from '../../src/errors.js';
import { again, done, type EventNote, type Outcome, type Pass, retry } from '../../src/runtime/controller.js';
import { objectKey, withoutFinalizer } from '../../src/store/objects.js';
import { monotonicNow } from '../../src/util/time.js';
import { needsRestart } from './declared.js';
import { noteDrift } from './drift.js';
import { type Activity, Executor } from './executor.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer, Signals } from './observer.js';
import { isEmptyPlan, type Plan, planFor } from './plan.js';
import { StatusPublisher } from './publisher.js';
import type { Situation } from './report.js';
import { isWaiting } from './setbacks.js';
import { type Aim, aimOf, snapshotOf } from './snapshot.js';

/** How soon to look again when the store or the ledger could not be written. */
const RECHECK_MS = 5000;

export interface ConvergenceSetting {
  pass: Pass;
  instance: Instance;
  site: Site;
  local: LocalInstance;
  observer: Observer;
  isDraining: boolean;
}

/** One pass over one instance: observe, plan, act, report. */
export class Convergence {
  /** Set when the instance has been let go, and so needs no more passes. */
  isReleased = false;
  readonly #interruption = new AbortController();
  readonly #publisher: StatusPublisher;
  #aim: Aim = 'started';
  #activity: Activity | undefined;
  #isOutdated = false;
  #plannedAt = 0;

  constructor(private readonly setting: ConvergenceSetting) {
    this.#publisher = new StatusPublisher(setting.pass, setting.instance);
  }

  /** Abandons an observation or a start that is under way. */
  interrupt(reason: unknown = new Interrupted('the instance has changed')): void {
    this.#isOutdated = true;
    this.#interruption.abort(reason);
  }

  async run(): Promise<Outcome> {
    const { pass, instance, site, local, observer, isDraining } = this.setting;
    if (local.refresh(instance, site)) observer.markAllStale();
    this.#aim = aimOf(instance, local.declared, isDraining);
    pass.signal.addEventListener('abort', () => this.interrupt(pass.signal.reason));
    pass.onInputChange(() => this.#onInputChange());
    try {
      return await this.#converge();
    } catch (error) {
      if (error instanceof ShuttingDown) throw error;
      if (error instanceof Interrupted) return again(0);
      if (!(error instanceof KedgeError) || error.code === 'conflict') throw error;
      this.#activity = undefined;
      await this.#publish({ ...this.#situation(), obstacle: error.message });
      return retry(error.message);
    } finally {
      await this.#publisher.finish();
    }
  }

  async #converge(): Promise<Outcome> {
    const { local, observer } = this.setting;
    await this.#observe();
    const plan = this.#plan();
    if (!isEmptyPlan(plan)) {
      await this.#execute(plan);
      await this.#observe();
      // Only an instance with nothing left to do at once is reported as at rest.
      if (!isEmptyPlan(this.#plan())) return again(0);
    }
    if (local.ledger.isUnsaved) local.ledger.trySave();
    if (this.#aim === 'deleted' && this.#mayBeReleased()) return this.#release();

    const situation = this.#situation();
    const isWritten = (await this.#publish(situation)) && !local.ledger.isUnsaved;
    const now = monotonicNow();
    const retries = situation.resources.flatMap(({ setback }) =>
      isWaiting(setback, this.#plannedAt) ? (setback?.retryAt ?? []) : [],
    );
    return again(Math.min(observer.nextDueAt(), ...retries, ...(isWritten ? [] : [now + RECHECK_MS])) - now);
  }

  #plan(): Plan {
    this.#plannedAt = monotonicNow();
    return planFor(snapshotOf(this.setting.local, this.setting.observer, this.#aim), this.#plannedAt);
  }

  #signals(): Signals {
    return { signal: this.#interruption.signal, shutdown: this.setting.pass.signal };
  }

  async #observe(): Promise<void> {
    const { local, observer } = this.setting;
    await observer.catchUp(this.#signals());
    for (const { rid, message } of await noteDrift(local, observer)) {
      this.#record({ type: 'Warning', reason: 'ResourceDown', message: `${rid} is down: ${message}.` });
    }
  }

  async #execute(plan: Plan): Promise<void> {
    const { local, observer } = this.setting;
    await new Executor({
      ...this.#signals(),
      local,
      observer,
      isOutdated: () => this.#isOutdated,
      onEvent: (note) => this.#record(note),
      onActivity: (activity) => {
        this.#activity = activity;
        this.#publisher.progress(() => ({ ...this.#situation(), activity: this.#activity ?? activity }));
      },
    }).run(plan);
    this.#activity = undefined;
  }

  #situation(): Situation {
    const { local, observer } = this.setting;
    return { local, observer, aim: this.#aim, resources: snapshotOf(local, observer, this.#aim) };
  }

  /** Returns whether it worked. A store that cannot be written must not delay the next repair. */
  async #publish(situation: Situation): Promise<boolean> {
    try {
      await this.#publisher.finish(situation);
      return true;
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      this.setting.pass.log.warn(`cannot write the status: ${messageOf(error)}`);
      return false;
    }
  }

  #record(note: EventNote): void {
    const { pass, instance } = this.setting;
    const { kind, name } = instance.spec.owner;
    pass.record({ kind, metadata: { namespace: instance.metadata.namespace, name } }, note);
  }

  #mayBeReleased(): boolean {
    const left = this.#situation().resources.filter(
      ({ running, isFoundUp, isOptional }) => (running || isFoundUp) && !isOptional,
    );
    const stuck = left.filter(({ goal }) => goal === 'stopped').map(({ rid }) => rid);
    if (stuck.length === 0) return true;
    if (!this.setting.instance.spec.force) return false;
    this.#record({
      type: 'Warning',
      reason: 'Abandoned',
      message: `Deleted by force; ${stuck.join(', ')} may remain on the host.`,
    });
    return true;
  }

  async #release(): Promise<Outcome> {
    const { pass, instance, local } = this.setting;
    await this.#publisher.finish();
    local.ledger.forgetRun();
    await pass.write(
      withoutFinalizer(pass.get(instanceKind, objectKey(instance.metadata)) ?? instance, INSTANCE_FINALIZER),
    );
    this.isReleased = true;
    return done;
  }

  /** A new generation ends the plan after the present step, and at once if that step is now pointless. */
  #onInputChange(): void {
    const { pass, instance, site, local, isDraining } = this.setting;
    const latest = pass.get(instanceKind, objectKey(instance.metadata));
    if (!latest || latest.metadata.generation === instance.metadata.generation) return;
    this.#isOutdated = true;
    try {
      const next = local.evaluate(latest, site);
      const isStillWanted = (rid: string): boolean => {
        const [before, after] = [local.declared?.resources.get(rid), next.resources.get(rid)];
        return before !== undefined && after !== undefined && !needsRestart(before, after);
      };
      const keepsAim = aimOf(latest, next, isDraining) === this.#aim;
      if (!keepsAim || !this.#activity?.rids.every(isStillWanted)) this.interrupt();
    } catch {
      // The next pass reports that the new configuration is not valid.
    }
  }
}
