import type { AppFence, FencedApp } from '../../../src/cluster/fencing/app-fence.js';
import { groupOf } from '../../../src/config/catalog.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { declaredEnvironment } from '../../../src/drivers/process-keywords.js';
import type { BoundResource } from '../model/declared.js';
import type { FamilyNames } from '../model/family-names.js';
import type { Ledger } from '../state/ledger.js';

/** What this needs of its instance. */
interface Owner {
  names: FamilyNames;
  ledger: Ledger;
  link: { followsAddress(): boolean } | undefined;
}

/** Keeps the guard's copy of each exclusive app's `stop` and `check` current, and fences with the same copy. */
export class AppFencing {
  /** By resource, the values and the environment from which its commands were last made. */
  readonly #keptFor = new Map<string, string>();
  /** The resources that have a `check`, and no `stop`. */
  readonly #lacksStop = new Set<string>();

  constructor(
    private readonly owner: Owner,
    private readonly fence: AppFence,
  ) {}

  /** What the ledger tells the guard of a started resource, if that is an app. */
  describe({ driver }: BoundResource, view: Resource): FencedApp | undefined {
    const record = this.owner.ledger.started[view.rid];
    if (!record || !driver?.fenceByCommands) return undefined;
    return {
      ...this.owner.names.of(view.rid),
      startId: String(record.since),
      mayHaveEscaped: record.phase === 'starting' || driver.fenceByCommands.mayHaveEscaped(view),
      isDetached: driver.fenceByCommands.isDetached?.(view),
      hasAddress: this.#hasAddress(view.rid),
      log: view.output.direct.path,
    };
  }

  /** Does nothing unless the resource's keywords, Configs or Secrets have changed. */
  async keepCurrent({ driver }: BoundResource, view: Resource): Promise<void> {
    if (!driver?.fenceByCommands) return;
    const inputs = JSON.stringify([
      view.values,
      declaredEnvironment(view as Parameters<typeof declaredEnvironment>[0]),
    ]);
    if (this.#keptFor.get(view.rid) === inputs) return;
    const commands = await driver.fenceByCommands.commands(view);
    const { name } = this.owner.names.of(view.rid);
    if (commands) this.fence.keep(name, commands);
    else this.fence.forget(name);
    this.#keptFor.set(view.rid, inputs);
    this.#lacksStop[commands && !commands.stop ? 'add' : 'delete'](view.rid);
  }

  /** Whether a fence would have neither a process to kill nor a command to run. */
  isOutOfReach(rid: string): boolean {
    const { started, fencePlan } = this.owner.ledger;
    if (!this.#lacksStop.has(rid) || started[rid]?.phase !== 'started') return false;
    const { name } = this.owner.names.of(rid);
    return fencePlan?.apps?.some((app) => app.name === name && app.mayHaveEscaped) ?? false;
  }

  isStopPending(rid: string): boolean {
    return this.fence.isStopPending(this.owner.names.of(rid).name);
  }

  untilIdle(rid: string, signal: AbortSignal): Promise<void> {
    return this.fence.untilIdle(this.owner.names.of(rid).name, signal);
  }

  /** Takes an app down as the guard does, or goes by what the guard has found. */
  async takeDown(resource: BoundResource, view: Resource, marginMs: number): Promise<void> {
    await view.processes.terminate(0, view.shutdown);
    // An operator may have mended a command. If that cannot be had, as without its Secret, the last one serves.
    await this.keepCurrent(resource, view).catch(() => {});
    const app = this.describe(resource, view);
    if (app) await this.fence.takeDown(app, marginMs, view.shutdown);
  }

  /** Call before the app's start. What cannot be kept now is tried again, and shown, by its upkeep. */
  async prepare(resource: BoundResource, view: Resource): Promise<void> {
    const { name } = this.owner.names.of(view.rid);
    await this.fence.untilIdle(name, view.signal);
    try {
      await this.keepCurrent(resource, view);
      if (this.fence.hasCommands(name)) this.fence.clearAttempt(name);
    } catch {
      view.signal.throwIfAborted();
    }
  }

  forget(rid: string): void {
    this.#keptFor.delete(rid);
    this.#lacksStop.delete(rid);
    this.fence.forget(this.owner.names.of(rid).name);
  }

  #hasAddress(rid: string): boolean {
    const foundations = this.owner.ledger.started[rid]?.config.foundations ?? [];
    return (
      foundations.some((other) => groupOf(other) === 'ip') || (this.owner.link?.followsAddress() ?? false)
    );
  }
}
