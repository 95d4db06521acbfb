import type { InstanceSpec } from '../../../crds/instance.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { LastRun } from '../../../src/drivers/driver.js';
import type { SyncRecord } from '../../../src/drivers/replication.js';
import type { Paths } from '../../../src/host/system/paths.js';
import { isEmpty, mapValues, sameJson } from '../../../src/util/records.js';
import type { ProvisionRecord } from '../model/records.js';
import type { ResourceConfig } from '../model/resource-config.js';
import { type DurableState, readDurable, writeDurable } from './ledger-files.js';

const MOST_KEPT_SHOWN = 5;

/** How one sync went. Times are on the wall clock. */
export interface SyncOutcome {
  /** What was copied, and when that began. Absent if the sync failed before that. */
  snapshot?: { source: string; at: number };
  reached: string[];
  /** By target, why it was missed. */
  faults: Record<string, string>;
}

/**
 * The part of an instance's ledger that outlives a reboot and a deletion: what was provisioned, where its data is,
 * and when its jobs last ran. Each transition resolves once it is on the disk, and rejects if it cannot be.
 */
export class DataLedger {
  readonly #state: DurableState;
  #flushing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly paths: Paths,
    private readonly path: ObjectPath,
  ) {
    this.#state = readDurable(paths, path);
  }

  get state(): { readonly [Key in keyof DurableState]: Readonly<DurableState[Key]> } {
    return this.#state;
  }

  /** Nothing if another driver provisioned the resource. */
  provisionOf({ rid, driver }: ResourceConfig): Readonly<ProvisionRecord> | undefined {
    const record = this.#state.provisioned[rid];
    return record?.driver === driver ? record : undefined;
  }

  amendProvision(config: ResourceConfig, change: Partial<ProvisionRecord>): Promise<void> {
    const record = { driver: config.driver, isComplete: false, ...this.provisionOf(config), ...change };
    this.#state.provisioned[config.rid] = record;
    return this.#flush();
  }

  completeUnprovision(rid: string, formerPlaces: string[]): Promise<void> {
    const { provisioned, lastRuns, syncs } = this.#state;
    for (const table of [provisioned, lastRuns, syncs]) delete table[rid];
    if (isEmpty(provisioned))
      Object.assign(this.#state, { turn: undefined, origin: undefined, copies: undefined });
    this.#setPlaces(rid, formerPlaces);
    return this.#flush();
  }

  /** Never rejects, as a full disk must not keep a resource down. */
  async notePlaces(rid: string, places: string[]): Promise<void> {
    if (sameJson(places, this.#state.places[rid] ?? [])) return;
    this.#setPlaces(rid, places);
    await this.#flush().catch(() => {});
  }

  /** Never rejects, as a full disk must not fail a stop. */
  async noteLeftReservation(
    rid: string,
    left: { config: ResourceConfig; memo: unknown } | undefined,
  ): Promise<void> {
    const { [rid]: _, ...others } = this.#state.leftReservations ?? {};
    const all = { ...others, ...(left && { [rid]: left }) };
    this.#state.leftReservations = isEmpty(all) ? undefined : all;
    await this.#flush().catch(() => {});
  }

  /** Call before a Volume can be written, so that this node is known to have the newest data. */
  async beginWriting({ turn = 0, origin }: Pick<InstanceSpec, 'turn' | 'origin'> = {}): Promise<void> {
    const { copies = {}, turn: lastTurn = 0 } = this.#state;
    const hasCurrentCopy = Object.values(copies).includes('current');
    if (hasCurrentCopy) this.#state.copies = mapValues(copies, () => 'older' as const);
    if (turn > lastTurn) Object.assign(this.#state, { turn, origin });
    if (hasCurrentCopy || turn > lastTurn) await this.#flush();
  }

  async noteVolumeCopy(node: string, state: 'current' | 'older'): Promise<void> {
    if (this.#state.copies?.[node] === state) return;
    this.#state.copies = { ...this.#state.copies, [node]: state };
    await this.#flush();
  }

  /** Never rejects, as a full disk must not keep from running the very task that would clean it. */
  noteRun(rid: string, change: LastRun): Promise<void> {
    this.#state.lastRuns[rid] = { ...this.#state.lastRuns[rid], ...change };
    return this.#flush().catch(() => {});
  }

  /** Without a failure, the run has succeeded. An outcome that is learned late leaves a later one standing. */
  noteOutcome(rid: string, failure?: { cause: string; isUnsure?: boolean }, endedAt?: number): Promise<void> {
    const { succeededAt = 0, failure: known } = this.#state.lastRuns[rid] ?? {};
    const at = endedAt ?? Date.now();
    if (endedAt !== undefined && at < Math.max(succeededAt, known?.at ?? 0)) return Promise.resolve();
    return this.noteRun(
      rid,
      failure ? { failure: { at, ...failure } } : { succeededAt: at, failure: undefined },
    );
  }

  /** A job that another node has just run is not due here. This writes nothing, as the spec keeps the times. */
  adoptLastRuns(times: InstanceSpec['lastRuns'] = {}): void {
    const { lastRuns } = this.#state;
    for (const [rid, time] of Object.entries(times)) {
      const at = Date.parse(time);
      const { at: ownAt = 0, succeededAt, failure } = lastRuns[rid] ?? {};
      if (at > ownAt) lastRuns[rid] = { at, plannedAt: at, succeededAt, failure };
    }
  }

  noteSync(rid: string, { snapshot, reached, faults }: SyncOutcome): Promise<void> {
    const record = this.#syncRecord(rid);
    for (const target of reached) {
      if (!snapshot) continue;
      if (record.source !== snapshot.source) Object.assign(record, { source: snapshot.source, copies: {} });
      record.copies[target] = snapshot.at;
      delete record.faults[target];
    }
    Object.assign(record.faults, faults);
    return this.#flush();
  }

  setSyncMemo(key: string, memo: unknown): Promise<void> {
    this.#syncRecord(key).memo = memo;
    return this.#flush();
  }

  /** Diverged data was put at `place`, where a transfer would otherwise have overwritten it. */
  noteKeptData(rid: string, place: string): Promise<void> {
    const record = this.#syncRecord(rid);
    record.kept = [...(record.kept ?? []), place].slice(-MOST_KEPT_SHOWN);
    return this.#flush();
  }

  #setPlaces(rid: string, places: string[]): void {
    if (places.length > 0) this.#state.places[rid] = places;
    else delete this.#state.places[rid];
  }

  #syncRecord(key: string): SyncRecord {
    this.#state.syncs[key] ??= { copies: {}, faults: {} };
    return this.#state.syncs[key];
  }

  #flush(): Promise<void> {
    const written = this.#flushing.then(() => writeDurable(this.paths, this.path, this.#state));
    this.#flushing = written.catch(() => {});
    return written;
  }
}
