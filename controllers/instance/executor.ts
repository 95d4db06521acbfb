import { randomUUID } from 'node:crypto';
import type { ResourceAction } from '../../src/config/resource-keywords.js';
import type { Resource } from '../../src/drivers/driver.js';
import { Interrupted } from '../../src/errors.js';
import type { EventNote } from '../../src/runtime/controller.js';
import { monotonicNow } from '../../src/util/time.js';
import { Action, ActionFailed } from './action.js';
import { type BoundResource, hasProvisioning, isOptional } from './declared.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer, Signals } from './observer.js';
import type { Plan } from './plan.js';
import { afterFailedStart, afterFailedStop } from './setbacks.js';

export interface Activity {
  action: ResourceAction;
  rids: string[];
}

export interface ExecutionSetting extends Signals {
  local: LocalInstance;
  observer: Observer;
  /** Whether the plan was made for an intent that has since changed. Checked between steps. */
  isOutdated(): boolean;
  onActivity(activity: Activity): void;
  onEvent(note: EventNote): void;
}

/** Neighbours of a parallel subset form one batch; any other resource is a batch of its own. */
function batchesOf(resources: readonly BoundResource[]): BoundResource[][] {
  const batches: BoundResource[][] = [];
  for (const resource of resources) {
    const last = batches.at(-1);
    if (resource.config.batch && last?.[0]?.config.batch === resource.config.batch) last.push(resource);
    else batches.push([resource]);
  }
  return batches;
}

const ridsOf = (resources: readonly BoundResource[]): string[] => resources.map(({ config }) => config.rid);

/** Carries out one plan, and keeps the ledger true at every step. */
export class Executor {
  readonly #sessionId = randomUUID();
  /** What this plan has started, for a rollback. */
  readonly #started: BoundResource[] = [];

  constructor(private readonly setting: ExecutionSetting) {}

  /** Returns the failure that ended the plan early, if one did. */
  async run(plan: Plan): Promise<ActionFailed | undefined> {
    const { local, onEvent } = this.setting;
    const declared = (rid: string) => local.declared?.resources.get(rid);
    // A change that could not be recorded must not take the old version down.
    if (plan.stop.length > 0 && plan.start.length > 0) local.ledger.save();

    const stopping = plan.stop.flatMap((rid) => local.running(rid) ?? declared(rid) ?? []);
    const stopFailure = await this.#each('stop', stopping, (resource) => this.#stop(resource));
    if (stopFailure) return this.#reported(stopFailure, 'StopFailed');
    if (stopping.length > 0)
      onEvent({ type: 'Normal', reason: 'Stopped', message: `Stopped ${plan.stop.join(', ')}.` });

    const startFailure = await this.#each(
      'start',
      plan.start.flatMap((rid) => declared(rid) ?? []),
      (resource) => this.#start(resource),
    );
    if (startFailure) {
      if (local.declared?.object.rollback) await this.#rollBack();
      return this.#reported(startFailure, 'StartFailed');
    }
    if (this.#started.length > 0)
      onEvent({ type: 'Normal', reason: 'Started', message: `Started ${ridsOf(this.#started).join(', ')}.` });
    return undefined;
  }

  #reported(failure: ActionFailed, reason: string): ActionFailed {
    this.setting.onEvent({ type: 'Warning', reason, message: `${failure.message}.` });
    return failure;
  }

  async #each(
    action: ResourceAction,
    resources: readonly BoundResource[],
    step: (resource: BoundResource) => Promise<void>,
  ): Promise<ActionFailed | undefined> {
    for (const batch of batchesOf(resources)) {
      if (this.setting.isOutdated()) throw new Interrupted('the instance has changed');
      this.setting.onActivity({ action, rids: ridsOf(batch) });
      const results = await Promise.allSettled(batch.map(step));
      const errors = results.flatMap((result, index) =>
        result.status === 'rejected' ? { error: result.reason as unknown, resource: batch[index] } : [],
      );
      for (const { error } of errors) if (!(error instanceof ActionFailed)) throw error;
      const fatal = errors.find(({ resource }) => resource && !isOptional(resource));
      if (fatal) return fatal.error as ActionFailed;
    }
    return undefined;
  }

  #action(name: ResourceAction, resource: BoundResource): Action {
    // A stop is never interrupted: whatever is wanted next needs it finished.
    const signal = name === 'start' ? this.setting.signal : this.setting.shutdown;
    return new Action(name, resource, {
      ...this.setting,
      signal,
      sessionId: this.#sessionId,
      isSelected: false,
    });
  }

  #observe(resource: BoundResource): Promise<void> {
    return this.setting.observer.observe(resource, this.setting);
  }

  async #stop(resource: BoundResource): Promise<void> {
    const { local, observer } = this.setting;
    const { run } = local.ledger;
    const { rid } = resource.config;
    try {
      await this.#action('stop', resource).perform(async (view) => {
        // Only now, so that a stop that a trigger refused leaves the resource as it was.
        Object.assign(run.started[rid] ?? {}, { phase: 'stopping' });
        local.ledger.trySave();
        await resource.driver?.stop(view);
        delete run.started[rid];
      });
      delete run.setbacks[rid];
      delete run.restarts[rid];
      local.log(rid, 'stopped');
    } catch (error) {
      this.#noteFailedStop(resource, error);
      throw error;
    } finally {
      local.ledger.trySave();
      await this.#observe(local.running(rid) ?? local.declared?.resources.get(rid) ?? resource);
    }
    observer.noteStopped(rid);
  }

  /** Clears away what is left of a resource that died, without the ceremony of a stop. */
  async #cleanUp(resource: BoundResource): Promise<void> {
    try {
      await this.#action('stop', resource).performBare(async (view) => resource.driver?.stop(view));
      delete this.setting.local.ledger.run.started[resource.config.rid];
    } catch (error) {
      this.#noteFailedStop(resource, error);
      throw error;
    }
  }

  #noteFailedStop({ config, values }: BoundResource, error: unknown): void {
    if (!(error instanceof ActionFailed)) return;
    const { setbacks } = this.setting.local.ledger.run;
    setbacks[config.rid] = afterFailedStop({
      previous: setbacks[config.rid],
      failure: error.failure,
      values,
      now: monotonicNow(),
    });
  }

  async #start(resource: BoundResource): Promise<void> {
    const { local } = this.setting;
    const { run } = local.ledger;
    const { rid } = resource.config;
    const broken = run.started[rid]?.phase === 'broken' ? local.running(rid) : undefined;
    if (broken) await this.#cleanUp(broken);
    const isRepair = run.setbacks[rid]?.isRepair ?? false;
    if (isRepair) run.restarts[rid] = (run.restarts[rid] ?? 0) + 1;

    try {
      await this.#provision(resource);
      await this.#action('start', resource).perform((view) => this.#startDriver(resource, view, isRepair));
      Object.assign(run.started[rid] ?? {}, { phase: 'started', since: monotonicNow() });
      if (run.setbacks[rid]) run.setbacks[rid].failure = undefined;
      local.log(rid, 'started');
      if (!isRepair) this.#started.push(resource);
      else this.setting.onEvent({ type: 'Normal', reason: 'Restarted', message: `Restarted ${rid}.` });
    } catch (error) {
      if (error instanceof ActionFailed) await this.#afterFailedStart(resource, error);
      throw error;
    } finally {
      local.ledger.trySave();
      await this.#observe(resource);
    }
  }

  async #startDriver(resource: BoundResource, view: Resource, isRepair: boolean): Promise<void> {
    const { ledger } = this.setting.local;
    const { config } = resource;
    const resumed = ledger.run.started[config.rid];
    ledger.run.started[config.rid] = { ...resumed, config, phase: 'starting' };
    try {
      // What is being repaired is on record already, so a full disk need not keep it down.
      if (isRepair || resumed) ledger.trySave();
      else ledger.save();
      await resource.driver?.start(view);
    } catch (error) {
      if (!(error instanceof Interrupted)) delete ledger.run.started[config.rid];
      throw error;
    }
  }

  async #afterFailedStart(resource: BoundResource, { failure }: ActionFailed): Promise<void> {
    const { local } = this.setting;
    const { run } = local.ledger;
    const { rid } = resource.config;
    run.setbacks[rid] = afterFailedStart({
      previous: run.setbacks[rid],
      failure,
      values: resource.values,
      now: monotonicNow(),
    });
    const record = run.started[rid];
    if (!record) return;
    // The driver's part worked and a blocking trigger failed, so the resource runs.
    record.phase = 'broken';
    if (local.declared?.object.rollback) await this.#undo(resource);
  }

  async #provision(resource: BoundResource): Promise<void> {
    const { local } = this.setting;
    const { provisioned } = local.ledger;
    const { rid, driver } = resource.config;
    const isDone = provisioned[rid]?.driver === driver && provisioned[rid].isComplete;
    if (isDone || !resource.values.provision || !hasProvisioning(resource)) return;
    await this.#action('provision', resource).perform(async (view) => resource.driver?.provision?.(view));
    provisioned[rid] = {
      memo: provisioned[rid]?.driver === driver ? provisioned[rid].memo : undefined,
      driver,
      isComplete: true,
    };
    await local.ledger.saveProvisioned();
    local.log(rid, 'provisioned');
  }

  async #rollBack(): Promise<void> {
    for (const resource of this.#started.reverse()) {
      if (resource.values.standby) continue;
      this.setting.onActivity({ action: 'stop', rids: [resource.config.rid] });
      // What a resource that will not stop stands on must stay.
      if (!(await this.#undo(resource))) return;
    }
  }

  async #undo(resource: BoundResource): Promise<boolean> {
    const { local } = this.setting;
    const { rid } = resource.config;
    const setback = local.ledger.run.setbacks[rid];
    local.log(rid, 'rolling back');
    try {
      await this.#stop(resource);
      if (setback) local.ledger.run.setbacks[rid] = setback;
      return true;
    } catch (error) {
      if (error instanceof ActionFailed) return false;
      throw error;
    }
  }
}
