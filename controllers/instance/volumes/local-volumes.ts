import { groupOf } from '../../../src/config/catalog.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import type { Observation } from '../../../src/drivers/driver.js';
import { Notifier } from '../../../src/util/notifier.js';
import { sameJson } from '../../../src/util/records.js';
import { monotonicNow } from '../../../src/util/time.js';
import { foldResources } from '../../availability.js';
import type { LocalInstance } from '../local/local-instance.js';
import { obstacleToStarting } from '../local/snapshot.js';
import { isOptional, takesActions } from '../model/declared.js';
import { isHeadedDown } from '../model/desired.js';

/** How long a Volume that exists may take to have an instance on this node. */
const ARRIVAL_MS = 10_000;

/** What ails a Volume's disk ails its consumers. */
const TROUBLES = ['hindrance', 'degradation', 'lack'] as const;

interface Instances {
  find(path: ObjectPath): { local: LocalInstance; isBusy: boolean; passesBegun: number } | undefined;
  /** Ends what it is starting, and asks for a pass. */
  interrupt(path: ObjectPath): void;
}

/** A stand-in has no spec, and so cannot tell what the Volume needs to be up. */
const isStandIn = ({ spec }: LocalInstance): boolean => !spec?.owner.uid;

function observationOf(local: LocalInstance): Observation {
  const resources = local
    .resources()
    .filter((resource) => takesActions(resource) && groupOf(resource.config.rid) !== 'sync');
  const infoOf = (rid: string) => local.observations.of(rid).info ?? {};
  const rids = resources.map(({ config }) => config.rid);
  const devices =
    local.declared?.object.devices_from ?? rids.filter((rid) => infoOf(rid).exposed_devs).slice(-1);
  // A bind mount is the way in to what it binds. Otherwise the head is the mount that the others are below.
  const bound = resources
    .filter(({ driver }) => driver?.dataLocation === 'another path')
    .map(({ config }) => config.rid);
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
    !(isStandIn(local) && needed.length === 0) &&
    needed.every(({ config }) => local.ledger.started[config.rid]?.phase === 'started');
  const folded = foldResources(needed.map(({ config }) => local.observations.of(config.rid).status));
  const hasFailed = needed.some(({ config }) => local.ledger.backoffs[config.rid]?.failure);
  const faults = [...local.observations.upkeepFaults].map(([rid, why]) => ({
    level: 'warn' as const,
    message: `${rid} cannot be kept current: ${why}`,
  }));
  const troubles = TROUBLES.flatMap((trouble) => {
    const how = needed.map(({ config }) => local.observations.of(config.rid)[trouble]).find(Boolean);
    return how ? [[trouble, how]] : [];
  });
  return {
    ...Object.fromEntries(troubles),
    status: isStarted && (folded === 'up' || folded === 'n/a') ? 'up' : folded === 'down' ? 'down' : 'warn',
    info: Object.fromEntries(Object.entries(info).filter(([, value]) => value)) as Observation['info'],
    ...((!isStarted || folded === 'down') && { outage: hasFailed ? 'failed' : 'passing' }),
    ...(faults.length > 0 && { log: faults, hasUpkeepFault: true }),
  };
}

const pathIn = (texts: Record<string, string> | undefined): string | undefined => texts?.mnt ?? texts?.path;

/**
 * Starts and stops the Volumes on this node for their consumers. A Volume's consumers are in its own ledger, so
 * neither a restart of the daemon nor the loss of the store takes it from under a service.
 */
export class LocalVolumes {
  readonly #passEnded = new Notifier();
  readonly #watches = new Map<string, Set<{ last: Observation | undefined; onChange(): void }>>();

  constructor(private readonly instances: Instances) {}

  observe(path: ObjectPath): Observation | undefined {
    const local = this.instances.find(path)?.local;
    return local && observationOf(local);
  }

  /** Its instance is here and does not know of the consumer, as after a forced deletion. */
  hasForgotten(path: ObjectPath, consumer: ObjectPath): boolean {
    return this.instances.find(path)?.local.ledger.consumers.includes(formatPath(consumer)) === false;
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

  /** Resolves only once the Volume is up on this node. */
  async hold(path: ObjectPath, consumer: ObjectPath, rid: string, signal: AbortSignal): Promise<void> {
    const local = await this.#untilHere(path, signal);
    await local.dataLedger.beginWriting();
    const isUp = (): boolean => {
      if (this.observe(path)?.status === 'up') return true;
      const failed = Object.values(local.ledger.backoffs).find(
        ({ failure }) => failure && !isOptionalIn(local.declared?.resources.get(failure.rid)),
      )?.failure;
      const why = failed
        ? `${failed.rid} failed to ${failed.action}: ${failed.message}`
        : whyNotStarted(local);
      if (why) throw new Error(`${formatPath(path)}: ${why}`);
      return false;
    };
    if (this.#isHere(local)) local.ledger.addConsumer(consumer, rid);
    if (!(await this.#afterAPass(local, isUp, signal)))
      throw new Error(`${formatPath(path)} has been deleted`);
  }

  async letGo(path: ObjectPath, consumer: ObjectPath, rid: string, signal: AbortSignal): Promise<void> {
    const local = this.instances.find(path)?.local;
    if (!local) return;
    const { ledger } = local;
    const isDown = (): boolean => {
      const left = Object.keys(ledger.started).filter((one) => !local.running(one)?.values.standby);
      const failed = left
        .map((one) => ledger.backoffs[one])
        .find((backoff) => backoff?.kind === 'stop')?.failure;
      if (left.length === 0 || ledger.consumers.length > 0 || !isHeadedDown(local.desired)) return true;
      if (failed) throw new Error(`${formatPath(path)}: ${failed.rid} failed to stop: ${failed.message}`);
      return false;
    };
    ledger.removeConsumer(consumer, rid);
    await this.#afterAPass(local, isDown, signal);
  }

  /** `stoppedWriter` is the object that had stopped before the sync. With no other, the copy lacks nothing. */
  async noteCopy(path: ObjectPath, node: string, stoppedWriter: string | undefined): Promise<void> {
    const local = this.instances.find(path)?.local;
    const isCurrent =
      stoppedWriter && local?.ledger.consumers.every((consumer) => consumer === stoppedWriter);
    await local?.dataLedger.noteVolumeCopy(node, isCurrent ? 'current' : 'older');
    local?.wake();
  }

  #isHere(local: LocalInstance): boolean {
    return this.instances.find(local.path)?.local === local;
  }

  async #untilHere(path: ObjectPath, signal: AbortSignal): Promise<LocalInstance> {
    for (const giveUpAt = monotonicNow() + ARRIVAL_MS; monotonicNow() < giveUpAt; ) {
      const local = this.instances.find(path)?.local;
      if (local && !isStandIn(local)) return local;
      await this.#passEnded.within(100, signal);
    }
    throw new Error(`${formatPath(path)} has no instance on this node; see its status and its \`nodes\``);
  }

  /** Asks for a pass, and asks `isDone` after each that began after this call. Gives false if the instance goes first. */
  async #afterAPass(local: LocalInstance, isDone: () => boolean, signal: AbortSignal): Promise<boolean> {
    const { passesBegun = 0 } = this.instances.find(local.path) ?? {};
    this.instances.interrupt(local.path);
    await this.#passEnded.until(() => {
      const now = this.instances.find(local.path);
      return now?.local !== local || (!now.isBusy && now.passesBegun > passesBegun && isDone());
    }, signal);
    return this.#isHere(local);
  }
}

function whyNotStarted(local: LocalInstance): string | undefined {
  const { state } = local.desired;
  return state === 'disabled' || state === 'deleted'
    ? `it is ${state}`
    : obstacleToStarting(local)?.message.replace(/\.$/, '');
}

const isOptionalIn = (resource: Parameters<typeof isOptional>[0] | undefined): boolean =>
  resource !== undefined && isOptional(resource);
