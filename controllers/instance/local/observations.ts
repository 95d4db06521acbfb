import type { Availability } from '../../../crds/instance.js';
import { groupOf } from '../../../src/config/catalog.js';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import type { Observation } from '../../../src/drivers/driver.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { abortable, monotonicNow, withDeadline } from '../../../src/util/time.js';
import { type BoundResource, containerOf, isOptional, isSetAside } from '../model/declared.js';
import type { LocalInstance } from './local-instance.js';

/** Events find nearly all drift at once. This pass finds the rest. */
const FULL_PASS_MS = 60_000;
/** Lets a driver report its own timeout, which it can explain better. */
const STATUS_MARGIN_MS = 1000;
const SHORTEST_POLL_MS = 50;
const FOOTING_GROUPS = ['ip', 'volume', 'disk', 'fs', 'share'];

export interface Signals {
  /** Aborted when the work is no longer wanted, or the daemon ends. */
  signal: AbortSignal;
  shutdown: AbortSignal;
}

interface Sighting {
  observation: Observation;
  streak: number;
  dueAt: number;
  wasFoundationUp: boolean;
}

/** Keeps the last observation of each resource of an instance, and renews those that may be stale. */
export class Observer {
  readonly #sightings = new Map<string, Sighting>();
  readonly #stale = new Set<string>();
  /** The stale ones whose sibling, a container, has ended or is a new one. */
  readonly #shaken = new Set<string>();
  readonly #watches = new Map<string, () => void>();
  /** Resources that stayed up after a stop that did all it could. Stopping them again would not help. */
  readonly #unstoppable = new Set<string>();

  constructor(
    private readonly local: LocalInstance,
    private readonly wake: () => void,
  ) {
    local.sightingOf = (rid) => this.#sightings.get(rid)?.observation;
  }

  observation(rid: string): Observation {
    return this.#sightings.get(rid)?.observation ?? { status: 'undef' };
  }

  /** The status that users see. */
  availability({ config, values }: BoundResource): Availability {
    const { status } = this.observation(config.rid);
    return values.standby && (status === 'up' || status === 'down') ? `stdby ${status}` : status;
  }

  isFoundUp(rid: string): boolean {
    return this.observation(rid).status === 'up' && !this.#unstoppable.has(rid);
  }

  isUnstoppable(rid: string): boolean {
    return this.#unstoppable.has(rid);
  }

  /** How many looks in a row have given the present status. */
  streak(rid: string): number {
    return this.#sightings.get(rid)?.streak ?? 0;
  }

  resolved(resource: BoundResource): BoundResource {
    return this.local.resolved(resource, (rid) => this.#sightings.get(rid)?.observation);
  }

  markStale(rid: string): void {
    this.#stale.add(rid);
    this.wake();
  }

  noteStopped(rid: string): void {
    const isTask = this.local.declared?.resources.get(rid)?.driver?.run;
    if (this.observation(rid).status === 'up' && !isTask) this.#unstoppable.add(rid);
  }

  isFoundationUp(): boolean {
    return this.local.resources().every((resource) => {
      const { rid } = resource.config;
      return !isFooting(resource) || isOptional(resource) || this.observation(rid).status !== 'down';
    });
  }

  nextDueAt(): number {
    if (this.#stale.size > 0) return 0;
    return Math.min(
      monotonicNow() + FULL_PASS_MS,
      ...[...this.#sightings.values()].map(({ dueAt }) => dueAt),
    );
  }

  markAllStale(): void {
    for (const rid of this.#sightings.keys()) this.#stale.add(rid);
  }

  /** Observes what is stale or due: first what apps stand on, as their checks depend on it. */
  async catchUp(signals: Signals): Promise<void> {
    const resources = this.local.resources();
    for (const rid of this.#sightings.keys()) {
      if (!resources.some(({ config }) => config.rid === rid)) this.#forget(rid);
    }
    const renew = (resource: BoundResource): Promise<void> | undefined => {
      const { rid } = resource.config;
      const last = this.#sightings.get(rid);
      const isFresh = last && !this.#stale.has(rid) && last.dueAt > monotonicNow();
      return isFresh && last.wasFoundationUp === this.#mayBeChecked(resource)
        ? undefined
        : this.observe(resource, signals);
    };
    await Promise.all(resources.filter(isFooting).map(renew));
    await Promise.all(resources.filter((resource) => !isFooting(resource)).map(renew));
    // What a container's end has taken along is repaired by the same plan, and so in order.
    await Promise.all(resources.filter(({ config }) => this.#shaken.has(config.rid)).map(renew));
    this.#shaken.clear();
  }

  async observe(resource: BoundResource, signals: Signals): Promise<void> {
    const { rid } = resource.config;
    const isFoundationUp = this.#mayBeChecked(resource);
    const memoBefore = this.local.ledger.run.started[rid]?.memo;
    this.#stale.delete(rid);
    // Watching first leaves no gap in which a change could go unseen.
    this.#watch(resource, signals);
    const observation = await this.#ask(resource, signals, isFoundationUp);
    const record = this.local.ledger.run.started[rid];
    if (record?.memo !== memoBefore) this.#watch(resource, signals);
    if (observation.status === 'down') this.#unstoppable.delete(rid);
    if (observation.status === 'down') this.#unwatch(rid);
    const dueAt = monotonicNow() + this.#nextLookMs(resource);
    const streak = this.observation(rid).status === observation.status ? this.streak(rid) + 1 : 1;
    const before = this.#sightings.get(rid)?.observation;
    this.#sightings.set(rid, { observation, streak, dueAt, wasFoundationUp: isFoundationUp });
    if (before && incarnationOf(before) !== incarnationOf(observation))
      this.#noteNewContainer(rid, observation);
  }

  close(): void {
    for (const rid of this.#watches.keys()) this.#unwatch(rid);
  }

  /** An app's `check` may go through an address, and where that is not up it would answer for the owner. */
  #mayBeChecked(resource: BoundResource): boolean {
    const { local } = this;
    if (isFooting(resource)) return true;
    if (!this.isFoundationUp()) return false;
    if (!local.isExclusive(resource) || local.ledger.run.started[resource.config.rid]) return true;
    // The guard may have taken the address away since it was last observed.
    const hasAddress = resource.config.foundations?.some((rid) => groupOf(rid) === 'ip');
    if (hasAddress && local.isFenced(resource)) return false;
    const isOwner = local.spec?.claim && !local.spec.claim.isRevoked && !local.isFenced(resource);
    return Boolean(isOwner) || !local.link?.followsAddress();
  }

  #noteNewContainer(container: string, { status }: Observation): void {
    for (const resource of this.local.resources()) {
      const { rid } = resource.config;
      if (rid === container) continue;
      this.#stale.add(rid);
      this.#shaken.add(rid);
      // An address that failed for want of its container need not sit out its backoff.
      const setback = this.local.ledger.run.setbacks[rid];
      const isMended = status === 'up' && containerOf(resource) === container && setback?.isRepair;
      if (isMended && setback.retryAt !== undefined) setback.retryAt = monotonicNow();
    }
  }

  async #ask(
    resource: BoundResource,
    { signal, shutdown }: Signals,
    isFoundationUp: boolean,
  ): Promise<Observation> {
    const { driver, values, config } = resource;
    if (!driver)
      return {
        status: 'undef',
        log: [{ level: 'warn', message: `skipped: driver ${config.driver} is not supported` }],
      };
    if (isSetAside(resource) || values.tags.includes('nostatus')) return { status: 'n/a' };
    const resolved = this.#resolvedIfPossible(resource);
    // What cannot be resolved cannot have been started.
    if (config.late && resolved === resource && !this.local.running(config.rid)) return { status: 'down' };
    try {
      return await withDeadline(values.status_timeout + STATUS_MARGIN_MS, signal, (limited) => {
        const view = this.local.forDriver(resolved, {
          signal: limited,
          shutdown,
          isFoundationUp,
          isSelected: false,
        });
        return abortable(driver.status(view), limited);
      });
    } catch (error) {
      if (!(error instanceof Interrupted))
        return {
          status: 'undef',
          log: [{ level: 'error', message: `status: ${this.local.withoutSecrets(messageOf(error))}` }],
        };
      this.#stale.add(config.rid);
      throw error;
    }
  }

  #watch(resource: BoundResource, signals: Signals): void {
    const { rid } = resource.config;
    // A broken resource is already known to be gone, and a watch on it would only fire again.
    const isWatchable = this.local.ledger.run.started[rid]?.phase === 'started' && !isSetAside(resource);
    const view = () =>
      this.local.forDriver(this.#resolvedIfPossible(resource), {
        ...signals,
        isFoundationUp: true,
        isSelected: false,
      });
    const stop = isWatchable ? resource.driver?.watch?.(view(), () => this.markStale(rid)) : undefined;
    this.#unwatch(rid);
    if (stop) this.#watches.set(rid, stop);
  }

  #resolvedIfPossible(resource: BoundResource): BoundResource {
    try {
      return this.resolved(resource);
    } catch {
      return resource;
    }
  }

  #nextLookMs({ driver, values, config }: BoundResource): number {
    const { status_schedule, monitor_schedule } = this.local.declared?.object ?? {};
    const now = Date.now();
    const scheduled = [status_schedule, values.monitor ? monitor_schedule : undefined].flatMap((schedule) => {
      const at = schedule && nextRun(schedule, { now, lastRun: now, seed: config.rid });
      return at === undefined ? [] : at - now;
    });
    const pollMs = this.local.ledger.run.started[config.rid] && driver?.pollMs?.(values);
    return Math.max(Math.min(pollMs || FULL_PASS_MS, ...scheduled), SHORTEST_POLL_MS);
  }

  #unwatch(rid: string): void {
    this.#watches.get(rid)?.();
    this.#watches.delete(rid);
  }

  #forget(rid: string): void {
    this.#unwatch(rid);
    for (const collection of [this.#sightings, this.#stale, this.#unstoppable]) collection.delete(rid);
  }
}

/** An address that lives in a container is not among them, as the container would wait for it. */
function isFooting(resource: BoundResource): boolean {
  return FOOTING_GROUPS.includes(groupOf(resource.config.rid)) && !containerOf(resource);
}

/** Tells one run of a container from the next. Absent for any other resource. */
function incarnationOf({ info }: Observation): string | undefined {
  return info?.container_id ? [info.container_id, info.pid, info.netns].join() : undefined;
}
