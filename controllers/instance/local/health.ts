import type { Resource, TimedProbes } from '../../../src/drivers/driver.js';
import type { Observation } from '../../../src/drivers/observation.js';
import { quoteFailure } from '../../../src/drivers/probing.js';
import { messageOf } from '../../../src/errors.js';
import { notMade, type Probe, type ProbeResult } from '../../../src/probes/probe.js';
import { ProbeTimer } from '../../../src/probes/timer.js';
import { judge, quoting, type Verdict } from '../../../src/probes/verdict.js';
import { Listeners } from '../../../src/util/listeners.js';
import { getOrAdd, sameJson } from '../../../src/util/records.js';
import { monotonicNow } from '../../../src/util/time.js';
import { type BoundResource, isSetAside } from '../model/declared.js';
import type { ReadinessRecord } from '../model/records.js';
import type { Ledger } from '../state/ledger.js';
import { ReadinessEvents, type Reporter } from './readiness-events.js';

/** What a resource's `ready` probe has found. */
export interface Readiness {
  isReady: boolean;
  /** Since when the probe, as it is now written, has passed without a break. On the monotonic clock. */
  since?: number;
  /** Since when it has been awaited: the start, or a later change of the probe. */
  awaitedSince: number;
  /** It has passed at some time since then. */
  hasBeenReady: boolean;
  /** While it fails: the probe, its code and the end of its output, as a clause. */
  failure?: string;
}

/** What the probes need of their instance. */
interface Owner extends Reporter {
  ledger: Ledger;
  observations: { markStale(rid: string): void };
  isFoundationUpFor(resource: BoundResource): boolean;
  running(rid: string): BoundResource | undefined;
  resolved(resource: BoundResource): BoundResource;
  isFenced(resource: BoundResource): boolean;
  wake(): void;
}

/** A new daemon spreads its first probes over their intervals, but a trial may be waiting for one. */
const LONGEST_ADOPTION_MS = 10_000;

type Role = keyof TimedProbes;

/** A probe on its timer. */
interface Watch {
  probe: Probe;
  timer: ProbeTimer;
  verdict: Verdict;
  /** The verdict's failure, as a clause. */
  failure?: string;
  /** When its last run ended, if that passed. */
  passedAt?: number;
  /** A trial waits for its next pass. */
  isAwaited?: boolean;
  /** Kept for as long as its values hold, as making one costs a good part of an HTTP probe. */
  view?: Resource;
}

/** The probes of one start of a resource. */
interface Watches extends Partial<Record<Role, Watch>> {
  startedAt: number;
  /** What the timers were last set up for. */
  basis?: { resource: BoundResource; isUp: boolean };
  /** When a `ready` that was failing was last replaced. */
  replacedAt?: number;
  /** How `ready` stands, or last stood. */
  readiness: ReadinessRecord;
}

/** Runs the `ready` and `check` probes of an instance's started resources, beside its passes. */
export class Health {
  /** Called when a resource has stopped being ready. */
  readonly losses = new Listeners<void>();
  readonly #watches = new Map<string, Watches>();
  readonly #events = new Map<string, ReadinessEvents>();
  readonly #createdAt = monotonicNow();
  #hasLoss = false;
  #isClosed = false;

  constructor(
    private readonly owner: Owner,
    private readonly viewOf: (resource: BoundResource, signal: AbortSignal) => Resource,
  ) {}

  /** Nothing for a resource that has no `ready`, or is not started. */
  readinessOf(rid: string): Readiness | undefined {
    const { ready, readiness, replacedAt } = this.#follow(rid) ?? {};
    if (!ready || !readiness) return undefined;
    const { isReady, hasBeenReady, failure } = readiness;
    return {
      isReady,
      hasBeenReady,
      failure,
      since: ready.verdict.since,
      awaitedSince: replacedAt ?? readiness.startedAt,
    };
  }

  /** Whether the resource's probes have all passed since that time. Those that have not are run, and wake the instance once they do. */
  confirm(rid: string, since: number): boolean {
    const { ready, check } = this.#follow(rid) ?? {};
    const open = [ready ?? [], check ?? []]
      .flat()
      .filter(({ passedAt = Number.NEGATIVE_INFINITY }) => passedAt < since);
    for (const watch of open.filter(({ isAwaited }) => !isAwaited)) {
      watch.isAwaited = true;
      watch.timer.hurry();
    }
    return open.length === 0;
  }

  /** What the driver has seen, together with a `check` that runs on a timer. */
  withCheck(resource: BoundResource, seen: Observation): Observation {
    const { rid } = resource.config;
    const { check } = this.#follow(rid) ?? {};
    if (seen.status !== 'up' && seen.status !== 'n/a') return seen;
    if (!check) {
      // Whatever answers at the address of an app that was not started here is not that app.
      const isAbsent =
        seen.status === 'n/a' && !this.owner.ledger.started[rid] && this.#probesOf(resource).check;
      return isAbsent ? { ...seen, status: 'down' } : seen;
    }
    const status = check.verdict.isPassing ? 'up' : 'down';
    if (!check.failure) return { ...seen, status };
    return {
      ...seen,
      status,
      log: [...(seen.log ?? []), { level: 'warn', message: `check: ${check.failure}` }],
    };
  }

  /** Whether a resource has stopped being ready since this was last asked. */
  takeLoss(): boolean {
    const hasLoss = this.#hasLoss;
    this.#hasLoss = false;
    return hasLoss;
  }

  /** Brings the timers in line with the ledger. */
  settle(): void {
    for (const rid of new Set([...this.#watches.keys(), ...Object.keys(this.owner.ledger.started)]))
      this.#follow(rid);
  }

  close(): void {
    this.#isClosed = true;
    this.settle();
  }

  /** Every question begins with this, so that no answer is about an earlier start or an earlier probe. */
  #follow(rid: string): Watches | undefined {
    const { phase, since: startedAt } = this.owner.ledger.started[rid] ?? {};
    const resource = this.owner.running(rid);
    const isWatched =
      (phase === 'started' || phase === 'broken') && startedAt !== undefined && !this.#isClosed;
    const known = this.#watches.get(rid);
    if (known && (!isWatched || known.startedAt !== startedAt)) {
      known.ready?.timer.stop();
      known.check?.timer.stop();
      this.#watches.delete(rid);
    }
    if (!isWatched || !resource?.driver?.probing) return undefined;
    const isNew = !this.#watches.has(rid);
    const watches = getOrAdd(this.#watches, rid, () => this.#begin(rid, startedAt));
    const isUp = phase === 'started';
    const { basis } = watches;
    // A late reference may give another probe at any time.
    if (basis?.resource !== resource || basis.isUp !== isUp || resource.config.late)
      this.#setUp(watches, resource, isUp, isNew);
    return watches;
  }

  /** A broken resource keeps its `check`, by which it may be seen up again. */
  #setUp(watches: Watches, resource: BoundResource, isUp: boolean, isNew: boolean): void {
    const [{ rid }, { startedAt }] = [resource.config, watches];
    watches.basis = { resource, isUp };
    const { ready, check } = this.#probesOf(resource);
    const isAdopted = isNew && startedAt < this.#createdAt;
    this.#setWatch(rid, watches, 'ready', isUp ? ready : undefined, {
      isPassing: watches.readiness.isReady,
      atOnce: !isAdopted || !watches.readiness.isReady || (ready?.intervalMs ?? 0) > LONGEST_ADOPTION_MS,
    });
    // A start has just seen its `check` pass.
    this.#setWatch(rid, watches, 'check', check, {
      isPassing: watches.check?.verdict.isPassing ?? isUp,
      atOnce: !isNew,
    });
    // Without a probe it takes traffic, and goes on doing so until one that is added has answered.
    if (!ready && isUp) watches.readiness = { startedAt, isReady: true, hasBeenReady: true };
    if (isUp) this.owner.ledger.noteReadiness(rid, ready && watches.readiness);
  }

  /** What an earlier daemon has found stands until the probe says otherwise. */
  #begin(rid: string, startedAt: number): Watches {
    const noted = this.owner.ledger.started[rid]?.readiness;
    if (noted?.startedAt === startedAt) return { startedAt, readiness: noted };
    const hadNoProbe = startedAt < this.#createdAt;
    return { startedAt, readiness: { startedAt, isReady: hadNoProbe, hasBeenReady: hadNoProbe } };
  }

  /** A probe whose late reference cannot be resolved has an empty command, and each run of it says why. */
  #probesOf(resource: BoundResource): TimedProbes {
    const { driver, config, values } = resource;
    if (!driver?.probing || isSetAside(resource) || values.tags.includes('nostatus')) return {};
    if (!config.late?.some((name) => /^(ready|check|probe)/.test(name))) return driver.probing.timed(values);
    try {
      return driver.probing.timed(this.owner.resolved(resource).values);
    } catch {
      return { ready: config.texts.ready ? UNRESOLVED : undefined };
    }
  }

  #setWatch(
    rid: string,
    watches: Watches,
    role: Role,
    probe: Probe | undefined,
    { isPassing, atOnce }: { isPassing: boolean; atOnce: boolean },
  ): void {
    const former = watches[role];
    if (sameJson(former?.probe, probe)) return;
    former?.timer.stop();
    // The new probe may be the cure, so the failure of the old one does not count against it.
    if (role === 'ready' && former && !isPassing) {
      watches.readiness = { startedAt: watches.startedAt, isReady: false, hasBeenReady: false };
      watches.replacedAt = monotonicNow();
    }
    watches[role] = probe && {
      probe,
      verdict: { isPassing },
      failure: isPassing ? undefined : former?.failure,
      timer: new ProbeTimer(probe.intervalMs, (signal) => this.#turn(rid, role, signal), { atOnce }),
    };
  }

  /** Probes once, and returns whether the next time should come early. */
  async #turn(rid: string, role: Role, signal: AbortSignal): Promise<boolean> {
    const { owner } = this;
    const [watches, resource] = [this.#follow(rid), owner.running(rid)];
    const watch = watches?.[role];
    if (signal.aborted || !watches || !watch || !resource) return false;
    // Where the instance's address is not up, another node would answer.
    const lacksFooting = resource.config.foundations.length > 0 && !owner.isFoundationUpFor(resource);
    if (owner.isFenced(resource) || lacksFooting) return role === 'ready' && !watch.verdict.isOwn;
    const [result, view] = await this.#run(resource, watch, signal);
    this.#follow(rid);
    if (signal.aborted || owner.isFenced(resource)) return false;

    const before = watch.verdict;
    const verdict = nextVerdict(role, watch, result);
    watch.verdict = verdict;
    this.#noteResult(watch, result);
    const hasChanged = before.isPassing !== verdict.isPassing || before.failure !== verdict.failure;
    if (hasChanged) watch.failure = verdict.failure && quoteFailure(view, watch.probe, verdict.failure);
    if (role === 'check') {
      if (hasChanged) owner.observations.markStale(rid);
      return false;
    }
    const events = getOrAdd(this.#events, rid, () => new ReadinessEvents(rid, owner, watches.readiness));
    if (hasChanged || before.since !== verdict.since) this.#noteReadiness(rid, watches, watch);
    events.note(watches.readiness);
    return !verdict.isOwn || !watches.readiness.hasBeenReady;
  }

  #noteResult(watch: Watch, { outcome }: ProbeResult): void {
    watch.passedAt = outcome === 'passed' ? monotonicNow() : undefined;
    if (!watch.isAwaited || outcome !== 'passed') return;
    watch.isAwaited = false;
    this.owner.wake();
  }

  async #run(resource: BoundResource, watch: Watch, signal: AbortSignal): Promise<[ProbeResult, Resource]> {
    try {
      const resolved = this.owner.resolved(resource);
      const view = watch.view?.values === resolved.values ? watch.view : this.viewOf(resolved, signal);
      watch.view = view;
      return [(await resource.driver?.probing?.run(view, watch.probe)) ?? notMade('it has no driver'), view];
    } catch (error) {
      return [notMade(messageOf(error)), watch.view ?? this.viewOf(resource, signal)];
    }
  }

  #noteReadiness(rid: string, watches: Watches, { verdict: { isPassing: isReady }, failure }: Watch): void {
    const { startedAt, isReady: wasReady, hasBeenReady } = watches.readiness;
    watches.readiness = { startedAt, isReady, hasBeenReady: hasBeenReady || isReady, failure };
    this.owner.ledger.noteReadiness(rid, watches.readiness);
    if (wasReady && !isReady) {
      this.#hasLoss = true;
      this.losses.call();
    }
    this.owner.wake();
  }
}

const UNRESOLVED: Probe = { target: [], intervalMs: 2000, timeoutMs: 2000, failures: 1, successes: 1 };

/** A `check` that could not be made is shown, and restarts nothing. Traffic needs a `ready` that has passed. */
function nextVerdict(role: Role, { verdict, probe }: Watch, result: ProbeResult): Verdict {
  return role === 'check' && result.outcome === 'unknown'
    ? quoting(verdict, result, monotonicNow())
    : judge(verdict, result, probe, monotonicNow());
}
