import type { ResourceFailure } from '../../../crds/instance.js';
import type { Request, RequestResult } from '../../../crds/orders.js';
import type { Copy } from '../../../crds/replication.js';
import type { FencePlan } from '../../../src/cluster/fencing/fence-plans.js';
import type { ResourceValues } from '../../../src/config/keywords/resource.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import type { Paths } from '../../../src/host/system/paths.js';
import type { ProcessIdentity } from '../../../src/host/system/procfs.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import { monotonicNow } from '../../../src/util/time.js';
import {
  afterDeath,
  afterFailedStart,
  afterFailedStop,
  type Backoff,
  type Occasion,
} from '../model/backoff.js';
import type { BoundResource } from '../model/declared.js';
import type {
  CommandRecord,
  CrashRecord,
  DataRecord,
  ReadinessRecord,
  StartRecord,
  TaskRunRecord,
} from '../model/records.js';
import type { ResourceConfig } from '../model/resource-config.js';
import { RunFile, type RunState } from './ledger-files.js';

type Table<T> = Readonly<Record<string, Readonly<T>>>;

/**
 * The state of one instance's resources on this node. It is kept on the node and not in the store, so that
 * resources can be repaired and stopped without the store. Only its transitions change it, and each saves itself.
 * One that cannot be saved still holds in memory, unless it says that it throws.
 *
 *     (none) --beginStart--> starting --completeStart--> started --beginStop--> stopping --completeStop--> (none)
 *                            starting --failStart--> broken <--noteDeath-- started
 */
export class Ledger {
  readonly #file: RunFile;
  readonly #state: RunState;
  /** The started resources as the file has them. */
  #savedRids: string[];
  #isUnsaved: boolean;

  constructor(
    paths: Paths,
    path: ObjectPath,
    private readonly planFence: () => FencePlan | undefined = () => undefined,
  ) {
    this.#file = new RunFile(paths, path);
    this.#state = this.#file.read();
    this.#savedRids = Object.keys(this.started);
    // The first release told the guard nothing of apps' own commands.
    this.#isUnsaved = this.fencePlan !== undefined && !this.fencePlan.apps;
  }

  get started(): Table<StartRecord> {
    return this.#state.started;
  }

  get backoffs(): Table<Backoff> {
    return this.#state.setbacks;
  }

  get restarts(): Table<number> {
    return this.#state.restarts;
  }

  get crashes(): Table<CrashRecord> {
    return this.#state.crashes ?? {};
  }

  get taskRuns(): Table<RunState['runs'][string]> {
    return this.#state.runs;
  }

  get commands(): readonly Readonly<CommandRecord>[] {
    return this.#state.commands ?? [];
  }

  get fencePlan(): Readonly<FencePlan> | undefined {
    return this.#state.holding;
  }

  get lastRequest(): Readonly<RunState['request']> {
    return this.#state.request;
  }

  /** Until this time on the wall clock, a task has asked that trouble raise no alarm. */
  get snoozedUntil(): number | undefined {
    const until = this.#state.snoozedUntil;
    return until && Date.now() < until ? until : undefined;
  }

  /** Of a Volume: the paths of the objects that keep it up here. */
  get consumers(): string[] {
    return [...new Set(this.#state.heldBy?.map((entry) => entry.split(' ')[0] ?? ''))];
  }

  get replication(): Readonly<RunState['replication']> {
    return this.#state.replication;
  }

  get promotion(): Readonly<RunState['promotion']> {
    return this.#state.promotion;
  }

  get monitorStopsFor(): string | undefined {
    return this.#state.monitorStopsFor;
  }

  /** The file is behind, and the guard may have an old fence plan. */
  get isUnsaved(): boolean {
    return this.#isUnsaved;
  }

  /** Whether this has happened since the instance's spec last changed. */
  happenedInGeneration(what: 'request' | 'monitor action' | 'provision ahead'): boolean {
    const { request, monitorActedFor, provisionedFor, intent } = this.#state;
    const generations = {
      request: request?.intent,
      'monitor action': monitorActedFor,
      'provision ahead': provisionedFor,
    };
    return generations[what] === intent;
  }

  hasStoppedFor({ id }: Request): boolean {
    return this.#state.stoppedFor === id;
  }

  /** Failures under the old spec say nothing about the new one. This writes nothing, as the next daemon repeats it. */
  enterGeneration(generation: string, isExclusive: boolean): void {
    if (this.#state.intent !== generation) Object.assign(this.#state, { intent: generation, setbacks: {} });
    this.#isUnsaved ||= !isEmpty(this.started) && isExclusive !== Boolean(this.fencePlan);
  }

  /** Call before the driver's start. Throws if the guard, or the next daemon, would not know of the resource. */
  beginStart(config: ResourceConfig, data?: DataRecord): void {
    const { rid } = config;
    // A start that is taken up again may adopt what the first attempt launched, with the data of that time.
    this.#state.started[rid] = { data, ...this.started[rid], config, phase: 'starting' };
    try {
      this.assertSaved();
    } catch (error) {
      // A full disk must not keep a repair down, unless the guard could then not fence it.
      const isUnfencedRepair = this.backoffs[rid]?.isRepair && !this.fencePlan;
      if (!this.#savedRids.includes(rid) && !isUnfencedRepair) throw error;
    }
  }

  /** Also for a broken resource that is seen up again. Its count of failures stays, to slow a crash loop down. */
  completeStart(rid: string): void {
    this.#amendRecord(rid, { phase: 'started', since: monotonicNow() });
    this.#amendBackoff(rid, { failure: undefined });
    this.#save();
  }

  /** A resource that is still on record runs: its driver's part has worked, and a blocking trigger has failed. */
  failStart({ values }: BoundResource, failure: ResourceFailure): void {
    this.#amendRecord(failure.rid, { phase: 'broken' });
    this.#backOff(afterFailedStart, failure, values);
  }

  noteDeath({ values }: BoundResource, failure: ResourceFailure): void {
    const { rid, message } = failure;
    const { since, phase } = this.started[rid] ?? {};
    const uptimeMs = since === undefined ? 0 : monotonicNow() - since;
    if (phase === 'started') {
      const count = uptimeMs < values.crash_loop_window ? (this.crashes[rid]?.count ?? 0) + 1 : 0;
      this.#state.crashes = { ...this.crashes, [rid]: { count, message } };
    }
    this.#amendRecord(rid, { phase: 'broken' });
    this.#backOff((occasion) => afterDeath(occasion, uptimeMs), failure, values);
  }

  /** What was left of a broken resource has gone. The file keeps its record, for a repair on a full disk. */
  clearBroken(rid: string): void {
    delete this.#state.started[rid];
  }

  /** The start that follows saves this, whether it works or fails. */
  countRestart(rid: string): void {
    this.#state.restarts[rid] = (this.restarts[rid] ?? 0) + 1;
  }

  beginStop(rid: string): void {
    this.#amendRecord(rid, { phase: 'stopping' });
    this.#save();
  }

  /** Nothing of the resource runs, after a stop or after a start that its driver has given up. */
  completeStop(rid: string): void {
    delete this.#state.started[rid];
    this.#save();
  }

  failStop({ values }: BoundResource, failure: ResourceFailure): void {
    this.#backOff(afterFailedStop, failure, values);
  }

  /** Lets the resources be tried again at once, and from the first attempt. */
  resetBackoffs(rids: readonly string[] = Object.keys(this.backoffs)): void {
    const known = rids.filter((rid) => this.backoffs[rid]);
    for (const rid of known) delete this.#state.setbacks[rid];
    if (known.length > 0) this.#save();
  }

  resetRestarts(rid: string): void {
    if (!this.restarts[rid] && !this.crashes[rid]) return;
    delete this.#state.restarts[rid];
    delete this.#state.crashes?.[rid];
    this.#save();
  }

  forgetCrashes(): void {
    if (this.#state.crashes) this.#change({ crashes: undefined });
  }

  noteData(rid: string, data: DataRecord): void {
    if (sameJson(this.started[rid]?.data, data)) return;
    this.#amendRecord(rid, { data });
    this.#save();
  }

  noteReadiness(rid: string, readiness: ReadinessRecord | undefined): void {
    if (sameJson(this.started[rid]?.readiness, readiness)) return;
    this.#amendRecord(rid, { readiness });
    this.#save();
  }

  /** The cause of a failed repair has been mended, so the repair need not sit out its backoff. */
  retryRepairNow(rid: string): void {
    const { isRepair, retryAt } = this.backoffs[rid] ?? {};
    if (!isRepair || retryAt === undefined) return;
    this.#amendBackoff(rid, { retryAt: monotonicNow() });
    this.#save();
  }

  noteReplication(replication: RunState['replication']): void {
    if (!sameJson(this.replication, replication)) this.#change({ replication });
  }

  /** Call before the driver's promotion. Throws if the guard would not know to fence the resource. */
  beginPromotion(rid: string, term: number): void {
    const before = this.started[rid]?.role;
    this.#amendRecord(rid, { role: { term, phase: 'promoting', since: monotonicNow() } });
    try {
      this.assertSaved();
    } catch (error) {
      this.#amendRecord(rid, { role: before });
      throw error;
    }
  }

  completePromotion(rid: string, term: number): void {
    this.#amendRecord(rid, { role: { term, phase: 'primary', since: monotonicNow() } });
    this.#change({ promotion: { term } });
  }

  /** From now on the role is not taken up again without an election. */
  beginDemotion(rid: string): void {
    const { term = 0 } = this.started[rid]?.role ?? {};
    this.#amendRecord(rid, { role: { term, phase: 'demoting', since: monotonicNow() } });
    this.#change({ promotion: this.promotion && { ...this.promotion, isGivenUp: true } });
  }

  /** The resource takes no writes. Without `role`, it neither follows nor stands by a position that it has told. */
  noteReplica(rid: string, role?: { term: number; phase: 'detached' | 'following'; copy?: Copy }): void {
    this.#amendRecord(rid, { role: role && { ...role, since: monotonicNow() } });
    this.#save();
  }

  setMemo(rid: string, memo: unknown): void {
    if (!this.started[rid] || sameJson(this.started[rid].memo, memo)) return;
    this.#amendRecord(rid, { memo });
    this.#save();
  }

  /** Gives started resources the keywords that have changed without a restart. */
  reconfigure(configs: readonly ResourceConfig[]): void {
    const hasChanged = configs.some((config) => !sameJson(this.started[config.rid]?.config, config));
    for (const config of configs) this.#amendRecord(config.rid, { config });
    if (hasChanged) this.#save();
  }

  beginCommand(command: CommandRecord): void {
    this.#state.commands = [...this.commands, command];
    this.#save();
  }

  noteCommandProcess(command: CommandRecord, process: ProcessIdentity): void {
    command.process = process;
    this.#save();
  }

  endCommand(command: CommandRecord): void {
    const others = this.commands.filter((other) => other !== command);
    this.#state.commands = others.length > 0 ? others : undefined;
    this.#save();
  }

  beginTaskRun(id: string, rid: string, snoozeMs: number | undefined): void {
    this.#state.runs[id] = { rid, since: monotonicNow(), stage: 'pre' };
    if (snoozeMs) this.#state.snoozedUntil = Math.max(this.snoozedUntil ?? 0, Date.now() + snoozeMs);
    this.#save();
  }

  advanceTaskRun(id: string, stage: TaskRunRecord['stage']): void {
    const run = this.#state.runs[id];
    if (run) this.#state.runs[id] = { ...run, stage };
    this.#save();
  }

  endTaskRun(id: string): void {
    delete this.#state.runs[id];
    this.#save();
  }

  completeStopsFor({ id }: Request): void {
    this.#change({ stoppedFor: id });
  }

  /** An order that has failed waits for its operator, as OpenSVC's do, so its resource is not tried again. */
  completeRequest({ id, action }: Request, error?: string, failure?: ResourceFailure): void {
    if (failure) this.#amendBackoff(failure.rid, { retryAt: undefined });
    this.#change({ request: { id, action, intent: this.#state.intent, error, failure } });
  }

  /** A reboot empties the ledger, and must not bring back a request that the status shows as ended. */
  recallRequest({ action }: Request, result: RequestResult): void {
    this.#change({ request: { ...result, action } });
  }

  completeProvisionAhead(): void {
    this.#change({ provisionedFor: this.#state.intent });
  }

  /** `stopsFor` is the failed resource, if the action stops the instance. */
  beginMonitorAction(stopsFor: string | undefined): void {
    this.#change({ monitorActedFor: this.#state.intent, monitorStopsFor: stopsFor });
  }

  endMonitorAction(): void {
    this.#change({ monitorStopsFor: undefined });
  }

  /** Throws if it cannot be saved, as the Volume could then be stopped under its consumer. */
  addConsumer(consumer: ObjectPath, rid: string): void {
    this.#setConsumer(`${formatPath(consumer)} ${rid}`, true);
    this.assertSaved();
  }

  removeConsumer(consumer: ObjectPath, rid: string): void {
    this.#setConsumer(`${formatPath(consumer)} ${rid}`, false);
    this.#save();
  }

  /** Writes the file, with a fresh fence plan. Throws if that fails. */
  assertSaved(): void {
    this.#isUnsaved = true;
    this.#state.holding = this.planFence();
    this.#file.write(this.#state);
    [this.#isUnsaved, this.#savedRids] = [false, Object.keys(this.started)];
  }

  /** Each pass calls this, so that a file that is behind catches up. */
  retrySave(): void {
    if (this.#isUnsaved) this.#save();
  }

  /** The instance has left the node. */
  discard(): void {
    this.#file.remove();
  }

  #save(): void {
    try {
      this.assertSaved();
    } catch {
      // The next daemon can observe what is missing, and `retrySave` tries again.
    }
  }

  #change(change: Partial<RunState>): void {
    Object.assign(this.#state, change);
    this.#save();
  }

  #amendRecord(rid: string, change: Partial<StartRecord>): void {
    Object.assign(this.#state.started[rid] ?? {}, change);
  }

  #amendBackoff(rid: string, change: Partial<Backoff>): void {
    Object.assign(this.#state.setbacks[rid] ?? {}, change);
  }

  #backOff(next: (occasion: Occasion) => Backoff, failure: ResourceFailure, values: ResourceValues): void {
    const previous = this.backoffs[failure.rid];
    this.#state.setbacks[failure.rid] = next({ previous, failure, values, now: monotonicNow() });
    this.#save();
  }

  #setConsumer(entry: string, isConsuming: boolean): void {
    const others = (this.#state.heldBy ?? []).filter((other) => other !== entry);
    this.#state.heldBy = isConsuming ? [...others, entry] : others;
    // A Volume's only consumer has a backoff of its own, so each of its attempts starts the Volume at once.
    if (others.length === 0) this.#state.setbacks = {};
  }
}
