import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import type { DataPath, Resource } from '../../../src/drivers/driver.js';
import { Interrupted } from '../../../src/errors.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import { monotonicNow } from '../../../src/util/time.js';
import type { Tasks } from '../jobs/tasks.js';
import { afterFailedStart, afterFailedStop } from '../model/backoff.js';
import { dataPathsOf } from '../model/data-layout.js';
import { type BoundResource, hasProvisioning } from '../model/declared.js';
import { syncBeforeStop } from '../replication/last-sync.js';
import type { Syncs } from '../replication/sender.js';
import { Action, ActionFailed, type ActionSetting } from './action.js';
import { dataOfOthers } from './data-of-others.js';
import { formerPlacesOf, presentPlacesOf } from './data-places.js';
import { awaitRecords, awaitRecordsForRepair, dnsWaitOf } from './dns-wait.js';

export interface StepSetting extends ActionSetting {
  tasks: Tasks;
  syncs: Syncs;
  /** The whole instance is stopping in good order, and may next start on another node. */
  syncsLast: boolean;
  rollsBack: boolean;
  /** Why nothing exclusive may start at this very moment. */
  lackOfRight(): string | undefined;
  /** Has the status written in the middle of a step. */
  reportProgress(): void;
}

/** Between SIGTERM and SIGKILL for what triggers have left running. */
const LEFTOVER_GRACE_MS = 2000;

/** What can be done to one resource. Each step keeps the ledger true, and throws ActionFailed. */
export class Steps {
  constructor(private readonly setting: StepSetting) {}

  /** `isScaffold` is for storage of this node's own, which needs no right to be up while it is provisioned. */
  async start(resource: BoundResource, isScaffold = false): Promise<void> {
    const { local } = this.setting;
    const assertRight = (): void => {
      const lack = isScaffold || resource.values.standby ? undefined : this.setting.lackOfRight();
      if (lack) throw new Interrupted(lack);
    };
    assertRight();
    const { run } = local.ledger;
    const { rid } = resource.config;
    const broken = run.started[rid]?.phase === 'broken' ? local.running(rid) : undefined;
    if (broken) await this.stopBluntly(broken);
    const isRepair = run.setbacks[rid]?.isRepair ?? false;
    if (isRepair) run.restarts[rid] = (run.restarts[rid] ?? 0) + 1;
    try {
      await this.provision(resource);
      await this.#notePlaces(resource);
      if (!isScaffold && !resource.values.standby) await this.#noteTurn();
      if (isRepair) await awaitRecordsForRepair(this.setting, this.setting.signal);
      await this.#action('start', resource).perform(async (view) => {
        await this.#startDriver(resource, view, isRepair, assertRight);
        if (isRepair || dnsWaitOf(resource) === 0) return;
        await this.#observe(resource);
        await awaitRecords(resource, this.setting, view.signal);
      });
      Object.assign(run.started[rid] ?? {}, { phase: 'started', since: monotonicNow() });
      if (run.setbacks[rid]) run.setbacks[rid].failure = undefined;
      local.log(rid, 'started');
    } catch (error) {
      if (error instanceof ActionFailed) await this.#afterFailedStart(resource, error);
      throw error;
    } finally {
      if (!run.started[rid] && !run.setbacks[rid]?.isRepair) await this.#endLeftovers(resource);
      local.ledger.trySave();
      await this.#observe(resource);
    }
  }

  async stop(resource: BoundResource): Promise<void> {
    const { local, observer, tasks } = this.setting;
    const { run } = local.ledger;
    const { rid } = resource.config;
    try {
      // A fence waits for no sync, trigger or requirement.
      const isFenced = local.isFenced(resource);
      // An earlier release may have started it, and noted nothing.
      if (!isFenced) await this.#notePlaces(resource);
      if (this.setting.syncsLast && !isFenced)
        await syncBeforeStop(this.setting.syncs, resource, this.setting.signal);
      await this.#action('stop', resource)[isFenced ? 'performBare' : 'perform'](async (view) => {
        // Only now, so that a stop that a trigger refused leaves the resource as it was.
        Object.assign(run.started[rid] ?? {}, { phase: 'stopping' });
        local.ledger.trySave();
        try {
          await this.#stopDriver(resource, view);
        } finally {
          await tasks.stop(rid);
          await this.setting.syncs.stop(rid);
        }
        await this.#endLeftovers(resource);
        delete run.started[rid];
        if (resource.driver?.fenceByCommands) local.appFencing?.forget(rid);
      });
      delete run.setbacks[rid];
      delete run.restarts[rid];
      local.log(rid, 'stopped');
    } catch (error) {
      this.#noteFailedStop(resource, error);
      throw error;
    } finally {
      if (!run.started[rid]) await this.#endLeftovers(resource);
      local.ledger.trySave();
      await this.#observe(local.running(rid) ?? local.declared?.resources.get(rid) ?? resource);
    }
    observer.noteStopped(rid);
  }

  /** Stops a resource as part of a rollback. Returns whether that worked. */
  async undo(resource: BoundResource): Promise<boolean> {
    const { local } = this.setting;
    const { rid } = resource.config;
    const setback = local.ledger.run.setbacks[rid];
    local.log(rid, 'rolling back');
    try {
      await this.stop(resource);
      if (setback) local.ledger.run.setbacks[rid] = setback;
      return true;
    } catch (error) {
      if (error instanceof ActionFailed) return false;
      throw error;
    }
  }

  async provision(resource: BoundResource): Promise<void> {
    const { local } = this.setting;
    const { provisioned } = local.ledger;
    const { rid, driver } = resource.config;
    const before = provisioned[rid]?.driver === driver ? provisioned[rid] : undefined;
    if (before?.isComplete || !hasProvisioning(resource) || !this.#mayProvision(resource)) return;
    // Now, as the driver's memo replaces the record.
    this.#keepOnlyFormerPlaces(rid, await presentPlacesOf(resource));
    await this.#action('provision', resource).perform(async (view) => resource.driver?.provision?.(view));
    const memo = provisioned[rid]?.driver === driver ? provisioned[rid].memo : undefined;
    provisioned[rid] = { driver, memo, isComplete: true, paths: dataPathsOf(resource) };
    await local.ledger.saveDurable();
    local.log(rid, 'provisioned');
  }

  async unprovision(resource: BoundResource, kept: readonly DataPath[]): Promise<void> {
    const { local } = this.setting;
    const { rid } = resource.config;
    if (!this.mayUnprovision(resource)) return local.log(rid, 'not unprovisioned, as declared');
    const present = await presentPlacesOf(resource);
    await this.#action('unprovision', resource).perform(async (view) => {
      if (!resource.driver?.unprovision) return;
      const others = await dataOfOthers(local, [...view.pathsOfOthers(), ...kept]);
      await resource.driver.unprovision({ ...view, pathsOfOthers: () => others });
    });
    this.#keepOnlyFormerPlaces(rid, present);
    delete local.ledger.provisioned[rid];
    delete local.ledger.lastRuns[rid];
    if (isEmpty(local.ledger.provisioned))
      Object.assign(local.ledger, { turn: undefined, origin: undefined, copies: undefined });
    delete local.ledger.syncs[rid];
    await local.ledger.saveDurable();
    local.log(rid, 'unprovisioned');
    await this.#observe(resource);
  }

  mayUnprovision(resource: BoundResource): boolean {
    return resource.values.unprovision && this.#mayProvision(resource);
  }

  async #notePlaces(resource: BoundResource): Promise<void> {
    const { ledger } = this.setting.local;
    const { rid } = resource.config;
    const present = await presentPlacesOf(resource);
    if (present.length === 0) return;
    const places = [...present, ...formerPlacesOf(ledger, rid, present)].filter(
      (path) => !ledger.provisioned[rid]?.paths?.includes(path),
    );
    if (sameJson(places, ledger.places[rid] ?? [])) return;
    ledger.places[rid] = places;
    // A full disk must not keep a resource down.
    await ledger.saveDurable().catch(() => {});
  }

  /** Call before the resource's record is replaced or removed. */
  #keepOnlyFormerPlaces(rid: string, present: readonly string[]): void {
    const { ledger } = this.setting.local;
    const former = formerPlacesOf(ledger, rid, present);
    if (former.length > 0) ledger.places[rid] = former;
    else delete ledger.places[rid];
  }

  /** Before anything can be written here, so that this node is known to have the newest data. */
  async #noteTurn(): Promise<void> {
    const { ledger, spec } = this.setting.local;
    await ledger.outdateCopies();
    if (!spec?.turn || spec.turn <= (ledger.turn ?? 0)) return;
    [ledger.turn, ledger.origin] = [spec.turn, spec.origin];
    await ledger.saveDurable();
  }

  #mayProvision({ values, config }: BoundResource): boolean {
    const isOurs = this.setting.isLeader && !this.setting.local.spec?.followed?.includes(config.rid);
    return values.provision && (isOurs || !values.shared);
  }

  #action(name: ResourceAction, resource: BoundResource): Action {
    // Only a start is interrupted. Whatever is wanted next needs the others finished.
    return new Action(name, resource, {
      ...this.setting,
      signal: name === 'start' ? this.setting.signal : this.setting.shutdown,
    });
  }

  #observe(resource: BoundResource): Promise<void> {
    return this.setting.observer.observe(resource, this.setting);
  }

  /** The driver's stop alone: for what is left of a resource that died, and for a forced deletion. */
  async stopBluntly(resource: BoundResource): Promise<void> {
    try {
      await this.#action('stop', resource).performBare((view) =>
        this.#stopDriver(resource, { ...view, isSelected: false }),
      );
      await this.setting.tasks.stop(resource.config.rid);
      await this.setting.syncs.stop(resource.config.rid);
      delete this.setting.local.ledger.run.started[resource.config.rid];
    } catch (error) {
      this.#noteFailedStop(resource, error);
      throw error;
    }
  }

  async #stopDriver(resource: BoundResource, view: Resource): Promise<void> {
    const { local } = this.setting;
    const { appFencing, node } = local;
    const isApp = resource.driver?.fenceByCommands !== undefined && local.running(view.rid) !== undefined;
    if (isApp && node.cluster && local.isFenced(resource)) {
      await local.commands.end(view.rid, 0, view.shutdown);
      await appFencing?.takeDown(resource, view, node.cluster.tenure.marginMs);
    } else {
      if (isApp) await appFencing?.untilIdle(view.rid, view.signal);
      await resource.driver?.stop(view);
    }
  }

  /** What the commands and runs of an exclusive resource have left would go on beside its next owner. */
  async #endLeftovers(resource: BoundResource): Promise<void> {
    const { local, shutdown } = this.setting;
    const { rid } = resource.config;
    if (!local.isExclusive(resource) || shutdown.aborted) return;
    const graceMs = local.isFenced(resource) ? 0 : LEFTOVER_GRACE_MS;
    await local.commands.end(rid, graceMs, shutdown);
    if (resource.driver?.run && local.runsOf(rid) === 0) await local.family(rid).terminate(graceMs, shutdown);
  }

  #noteFailedStop({ config: { rid }, values }: BoundResource, error: unknown): void {
    if (!(error instanceof ActionFailed)) return;
    const { setbacks } = this.setting.local.ledger.run;
    setbacks[rid] = afterFailedStop({
      previous: setbacks[rid],
      failure: error.failure,
      values,
      now: monotonicNow(),
    });
    this.setting.local.takeLiveChanges();
  }

  async #startDriver(
    resource: BoundResource,
    view: Resource,
    isRepair: boolean,
    assertRight: () => void,
  ): Promise<void> {
    const { local } = this.setting;
    const { ledger, appFencing } = local;
    const { config } = resource;
    if (resource.driver?.fenceByCommands && local.isExclusive(resource))
      await appFencing?.prepare(resource, view);
    const resumed = ledger.run.started[config.rid];
    ledger.run.started[config.rid] = { ...resumed, config, phase: 'starting' };
    try {
      // What is being repaired is on record already, so a full disk need not keep it down.
      if (isRepair || resumed) ledger.trySave();
      else ledger.save();
      // In this order: a guard that fences now either sees the record, or has ended the lease before this.
      assertRight();
      await resource.driver?.start(view);
    } catch (error) {
      if (!(error instanceof Interrupted)) delete ledger.run.started[config.rid];
      throw error;
    }
  }

  async #afterFailedStart(resource: BoundResource, { failure }: ActionFailed): Promise<void> {
    const { setbacks, started } = this.setting.local.ledger.run;
    const { rid } = resource.config;
    setbacks[rid] = afterFailedStart({
      previous: setbacks[rid],
      failure,
      values: resource.values,
      now: monotonicNow(),
    });
    const record = started[rid];
    if (!record) return;
    // The driver's part worked and a blocking trigger failed, so the resource runs.
    record.phase = 'broken';
    if (this.setting.rollsBack) await this.undo(resource);
  }
}
