import type { Availability } from '../../../crds/instance.js';
import type { Observation } from '../../../src/drivers/observation.js';
import { monotonicNow } from '../../../src/util/time.js';
import type { BoundResource } from '../model/declared.js';

/** Events find nearly all drift at once. A probe of every resource finds the rest. */
export const FULL_PROBE_MS = 60_000;

interface Entry {
  observation: Observation;
  /** How many probes in a row have given this status. */
  streak: number;
  dueAt: number;
  /** Whether an app's `check` was allowed to run. */
  wasChecked: boolean;
}

/** The last observation of each resource of an instance, and which of them are out of date. */
export class Observations {
  readonly #entries = new Map<string, Entry>();
  readonly #stale = new Set<string>();
  readonly #watches = new Map<string, () => void>();
  /** Resources that stayed up after a stop that did all it could. Stopping them again would not help. */
  readonly #unstoppable = new Set<string>();
  #upkeepFaults: ReadonlyMap<string, string> = new Map();

  constructor(private readonly wake: () => void) {}

  find(rid: string): Observation | undefined {
    return this.#entries.get(rid)?.observation;
  }

  of(rid: string): Observation {
    return this.find(rid) ?? { status: 'undef' };
  }

  /** The status that users see. */
  availability({ config, values }: BoundResource): Availability {
    const { status } = this.of(config.rid);
    return values.standby && (status === 'up' || status === 'down') ? `stdby ${status}` : status;
  }

  isFoundUp(rid: string): boolean {
    return this.of(rid).status === 'up' && !this.#unstoppable.has(rid);
  }

  isUnstoppable(rid: string): boolean {
    return this.#unstoppable.has(rid);
  }

  streak(rid: string): number {
    return this.#entries.get(rid)?.streak ?? 0;
  }

  /** By resource, why its last upkeep failed. */
  get upkeepFaults(): ReadonlyMap<string, string> {
    return this.#upkeepFaults;
  }

  isCurrent(rid: string, mayBeChecked: boolean): boolean {
    const last = this.#entries.get(rid);
    return last?.wasChecked === mayBeChecked && !this.#stale.has(rid) && last.dueAt > monotonicNow();
  }

  nextDueAt(): number {
    if (this.#stale.size > 0) return 0;
    return Math.min(monotonicNow() + FULL_PROBE_MS, ...[...this.#entries.values()].map(({ dueAt }) => dueAt));
  }

  /** Has the resource probed again, by a pass that this causes. */
  markStale(rid: string): void {
    this.#stale.add(rid);
    this.wake();
  }

  /** Has the resources probed again, by the next pass. */
  invalidate(rids: Iterable<string> = this.#entries.keys()): void {
    for (const rid of rids) this.#stale.add(rid);
  }

  beginProbe(rid: string): void {
    this.#stale.delete(rid);
  }

  record(rid: string, observation: Observation, next: Pick<Entry, 'dueAt' | 'wasChecked'>): void {
    const streak = this.of(rid).status === observation.status ? this.streak(rid) + 1 : 1;
    this.#entries.set(rid, { observation, streak, ...next });
    if (observation.status !== 'down') return;
    this.#unstoppable.delete(rid);
    this.setWatch(rid, undefined);
  }

  recordUpkeep(faults: ReadonlyMap<string, string>): void {
    this.#upkeepFaults = faults;
  }

  /** Call after a stop that has succeeded, and the probe that follows it. */
  noteStopped(rid: string): void {
    if (this.of(rid).status === 'up') this.#unstoppable.add(rid);
  }

  /** Ends the resource's watch, and keeps the way to end the new one. */
  setWatch(rid: string, unwatch: (() => void) | undefined): void {
    this.#watches.get(rid)?.();
    if (unwatch) this.#watches.set(rid, unwatch);
    else this.#watches.delete(rid);
  }

  keepOnly(rids: ReadonlySet<string>): void {
    for (const rid of this.#entries.keys()) {
      if (rids.has(rid)) continue;
      this.setWatch(rid, undefined);
      for (const collection of [this.#entries, this.#stale, this.#unstoppable]) collection.delete(rid);
    }
  }

  close(): void {
    for (const rid of this.#watches.keys()) this.setWatch(rid, undefined);
  }
}
