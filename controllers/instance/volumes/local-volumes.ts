import { groupOf } from '../../../src/config/catalog.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import type { Observation } from '../../../src/drivers/driver.js';
import { Notifier } from '../../../src/util/notifier.js';
import { sameJson } from '../../../src/util/records.js';
import { foldResources } from '../../availability.js';
import { isOptional, takesActions } from '../model/declared.js';
import type { TrackedInstance } from '../tracked.js';

/** How long a Volume that exists may take to have an instance on this node. */
const ARRIVAL_MS = 10_000;

interface Instances {
  find(path: ObjectPath): { tracked: TrackedInstance; isBusy: boolean; passesBegun: number } | undefined;
  /** Ends what it is starting, and has it look again. */
  wake(path: ObjectPath): void;
  /** Has it write its status. */
  report(path: ObjectPath): void;
}

function observationOf({ local, observer }: TrackedInstance): Observation {
  const resources = local
    .resources()
    .filter((resource) => takesActions(resource) && groupOf(resource.config.rid) !== 'sync');
  const infoOf = (rid: string) => observer.observation(rid).info ?? {};
  const rids = resources.map(({ config }) => config.rid);
  const devices =
    local.declared?.object.devices_from ?? rids.filter((rid) => infoOf(rid).exposed_devs).slice(-1);
  // A bind mount is the way in to what it binds. Otherwise the head is the mount that the others are below.
  const bound = resources.filter(({ config }) => config.driver === 'fs.bind').map(({ config }) => config.rid);
  const heads = (bound.length > 0 ? bound : rids).map((rid) => ({
    ...infoOf(rid),
    mnt: infoOf(rid).mnt ?? pathIn(local.declared?.resources.get(rid)?.config.texts),
  }));
  const [head] = heads.filter(({ mnt }) => mnt).sort((a, b) => String(a.mnt).length - String(b.mnt).length);
  const info = {
    mnt: head?.mnt,
    dataset: (head as Observation['info'])?.dataset,
    access: local.declared?.object.access.startsWith('ro') ? local.declared.object.access : undefined,
    exposed_devs: devices.flatMap((rid) => infoOf(rid).exposed_devs ?? []).join(' '),
  };
  const needed = resources.filter((resource) => !isOptional(resource));
  const isStarted =
    local.declared !== undefined &&
    needed.every(({ config }) => local.ledger.run.started[config.rid]?.phase === 'started');
  const folded = foldResources(needed.map(({ config }) => observer.observation(config.rid).status));
  const faults = [...local.upkeepFaults].map(([rid, why]) => ({
    level: 'warn' as const,
    message: `${rid} cannot be kept current: ${why}`,
  }));
  return {
    status: isStarted && (folded === 'up' || folded === 'n/a') ? 'up' : folded === 'down' ? 'down' : 'warn',
    info: Object.fromEntries(Object.entries(info).filter(([, value]) => value)) as Observation['info'],
    log: faults.length > 0 ? faults : undefined,
  };
}

const pathIn = (texts: Record<string, string> | undefined): string | undefined => texts?.mnt ?? texts?.path;

/**
 * Starts and stops the Volumes on this node for their consumers. Who holds one is in its own ledger, so
 * neither a restart of the daemon nor the loss of the store takes it from under a service.
 */
export class LocalVolumes {
  readonly #passEnded = new Notifier();
  readonly #watches = new Map<string, Set<{ last: Observation | undefined; onChange(): void }>>();

  constructor(private readonly instances: Instances) {}

  observe(path: ObjectPath): Observation | undefined {
    const tracked = this.instances.find(path)?.tracked;
    return tracked && observationOf(tracked);
  }

  watch(path: ObjectPath, onChange: () => void): () => void {
    const watches = this.#watches.get(formatPath(path)) ?? new Set();
    const watch = { last: this.observe(path), onChange };
    this.#watches.set(formatPath(path), watches.add(watch));
    return () => watches.delete(watch) && watches.size === 0 && this.#watches.delete(formatPath(path));
  }

  /** Call at the end of each pass over a Volume's instance. */
  notePass(path: ObjectPath): void {
    for (const watch of this.#watches.get(formatPath(path)) ?? []) {
      const now = this.observe(path);
      if (!sameJson(now, watch.last)) watch.onChange();
      watch.last = now;
    }
    this.#passEnded.notify();
  }

  async hold(path: ObjectPath, holder: string, signal: AbortSignal): Promise<void> {
    if (!this.instances.find(path)) await this.#untilHere(path, signal);
    await this.instances.find(path)?.tracked.local.ledger.outdateCopies();
    this.#setHolder(path, holder, true);
    await this.#afterAPass(path, signal, ({ local }) => {
      const { declared, configError, ledger } = local;
      const failed = Object.values(ledger.run.setbacks).find(
        ({ failure }) => failure && !isOptionalIn(declared?.resources.get(failure.rid)),
      )?.failure;
      if (this.observe(path)?.status === 'up') return true;
      if (failed)
        throw new Error(`${formatPath(path)}: ${failed.rid} failed to ${failed.action}: ${failed.message}`);
      if (local.obstacle ?? configError)
        throw new Error(`${formatPath(path)}: ${(local.obstacle ?? configError)?.replace(/\.$/, '')}`);
      return false;
    });
  }

  async letGo(path: ObjectPath, holder: string, signal: AbortSignal): Promise<void> {
    if (!this.instances.find(path)) return;
    this.#setHolder(path, holder, false);
    await this.#afterAPass(path, signal, ({ local }) => {
      const { started, setbacks, heldBy } = local.ledger.run;
      const left = Object.keys(started).filter((rid) => !local.running(rid)?.values.standby);
      const failed = left.map((rid) => setbacks[rid]).find((setback) => setback?.kind === 'stop')?.failure;
      if (left.length === 0 || heldBy?.length || !local.isStopping) return true;
      if (failed) throw new Error(`${formatPath(path)}: ${failed.rid} failed to stop: ${failed.message}`);
      return false;
    });
  }

  /** `stoppedWriter` is the object that had stopped before the sync. With no other, the copy lacks nothing. */
  async noteCopy(path: ObjectPath, node: string, stoppedWriter: string | undefined): Promise<void> {
    const tracked = this.instances.find(path)?.tracked;
    if (!tracked) return;
    const { ledger, holders } = tracked.local;
    const state = stoppedWriter && holders.every((holder) => holder === stoppedWriter) ? 'current' : 'older';
    if (ledger.copies?.[node] === state) return;
    ledger.copies = { ...ledger.copies, [node]: state };
    await ledger.saveDurable();
    this.instances.report(path);
  }

  async #untilHere(path: ObjectPath, signal: AbortSignal): Promise<void> {
    for (let waited = 0; !this.instances.find(path); waited += 100) {
      if (waited > ARRIVAL_MS)
        throw new Error(`${formatPath(path)} has no instance on this node; see its status and its \`nodes\``);
      await this.#passEnded.within(100, signal);
    }
  }

  #setHolder(path: ObjectPath, holder: string, holds: boolean): void {
    const ledger = this.instances.find(path)?.tracked.local.ledger;
    if (!ledger) return;
    const others = (ledger.run.heldBy ?? []).filter((one) => one !== holder);
    ledger.run.heldBy = holds ? [...others, holder] : others;
    // Its consumer's own tries set the pace.
    if (others.length === 0) ledger.run.setbacks = {};
    if (holds) ledger.save();
    else ledger.trySave();
    this.instances.wake(path);
  }

  /** Asks `isDone` after each pass that began after this call. */
  async #afterAPass(
    path: ObjectPath,
    signal: AbortSignal,
    isDone: (tracked: TrackedInstance) => boolean,
  ): Promise<void> {
    const before = this.instances.find(path);
    await this.#passEnded
      .until(() => {
        const now = this.instances.find(path);
        if (!now) throw new Error(`${formatPath(path)} has been deleted`);
        const isFresh =
          now.tracked !== before?.tracked || now.passesBegun > before.passesBegun + Number(now.isBusy);
        return isFresh && !now.isBusy && isDone(now.tracked);
      }, signal)
      .catch((error: unknown) => {
        if (this.instances.find(path) || signal.aborted || before?.tracked.local.ledger.run.heldBy?.length)
          throw error;
      });
  }
}

const isOptionalIn = (resource: Parameters<typeof isOptional>[0] | undefined): boolean =>
  resource !== undefined && isOptional(resource);
