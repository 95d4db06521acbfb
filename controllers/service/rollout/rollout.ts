import type { ActiveCondition } from '../../../crds/conditions.js';
import type { RolloutStatus } from '../../../crds/service.js';
import type { Target } from './target.js';
import { type Outcome, trackRecord } from './track-record.js';

/** One of the running things that a change must reach: an instance, or a slice. */
export interface Unit {
  name: string;
  /** Absent while its status is about an older spec. */
  condition: ActiveCondition | undefined;
  isOutdated: boolean;
  /** It has been given the change, and runs something older all the same, as when it is frozen. */
  isBehind?: boolean;
  /** It cannot take the change now, and the others do not wait for it. */
  isSkipped: boolean;
  /** It has the change, and has yet to show that it is good. */
  isOnTrial: boolean;
  isServing: boolean;
  /** Set for the primary of a replicated service, which takes a change last, and once a replica could take over. */
  primary?: { mayStepDown: boolean };
}

const isSettled = ({ condition }: Unit): boolean =>
  condition?.phase === 'ready' || condition?.phase === 'held';

const runsWell = ({ condition, isServing }: Unit): boolean => condition?.phase === 'ready' && isServing;

const hasFailed = ({ condition }: Unit): boolean =>
  condition?.phase === 'stalled' || condition?.reason === 'BackingOff';

/**
 * Which units take a change now. Pure: all that it goes by is in the store, so another
 * leader carries on where this one stops.
 */
export class Rollout {
  /** Those that keep their old spec for now. */
  readonly heldBack: string[];
  /** Those that have the change, or get it now, and are not yet well. */
  readonly underWay: Unit[];
  /** One of them that has failed. */
  readonly failed: Unit | undefined;
  readonly awaits: RolloutStatus['awaits'];
  readonly state: RolloutStatus['state'];
  readonly #active: Unit[];
  /** As the status had it, if that was about this target. */
  readonly #before: RolloutStatus | undefined;
  readonly #outdated: Unit[];

  /** `maxUnavailable` is for a scaler whose slices each roll by the keyword themselves. */
  constructor(
    private readonly units: readonly Unit[],
    readonly target: Target,
    private readonly maxUnavailable = target.settings?.rollout_max_unavailable ?? 1,
  ) {
    this.#active = units.filter(({ isSkipped }) => !isSkipped);
    this.#outdated = this.#active.filter(({ isOutdated }) => isOutdated);
    const busy = this.#active.filter((unit) => !unit.isOutdated && !isSettled(unit));
    this.#before = target.before?.target === target.id ? target.before : undefined;
    const halt = this.#standingHalt();
    const { taking, awaits } = halt ? { taking: [] as Unit[], awaits: undefined } : this.#next(busy);
    this.heldBack = units.filter((unit) => unit.isOutdated && !taking.includes(unit)).map(({ name }) => name);
    this.underWay = [...busy, ...taking];
    this.failed =
      busy.find((unit) => hasFailed(unit) && unit.isOnTrial) ??
      halt ??
      (taking.length > 0 ? undefined : busy.find(hasFailed));
    this.awaits = busy.length === 0 || this.#unfollowedPrimary() ? awaits : undefined;
    this.state = this.#state(busy);
  }

  /** Whether some still wait for their turn. */
  get hasQueue(): boolean {
    return this.#outdated.some(({ name }) => this.heldBack.includes(name));
  }

  /** Whether something else has run well, and this has yet to. */
  get isUnproven(): boolean {
    const { before, id } = this.target;
    return (before?.provenTarget ?? id) !== id;
  }

  status(): RolloutStatus {
    const { id, revision, data, orders } = this.target;
    const { name: at = '', condition, isOnTrial } = this.failed ?? {};
    const outdated = this.units
      .filter(({ isOutdated, isBehind }) => isOutdated || isBehind)
      .map(({ name }) => name);
    const holds = this.state === 'halted' && isOnTrial && this.isUnproven;
    return {
      revision,
      target: id,
      state: this.state,
      awaits: this.awaits,
      halt: holds ? { at, message: condition?.message ?? '', retry: orders.retry } : undefined,
      outdated: outdated.length > 0 ? outdated : undefined,
      ...trackRecord(this.target, this.#outcome),
      data,
    };
  }

  get #outcome(): Outcome {
    // With no trial, a build passes as soon as it is up, and a crash loop shows only later.
    const loops = this.#active.some((unit) => !unit.isOutdated && unit.condition?.reason === 'CrashLoop');
    if (loops && !this.target.settings) return 'failed';
    if (this.state === 'halted') return this.isUnproven ? 'failed' : undefined;
    return this.state === 'complete' && this.#active.length > 0 && this.#active.every(runsWell)
      ? 'ran well'
      : undefined;
  }

  /** The unit of an earlier failure, until that has passed, or until all that run have the change and are well. */
  #standingHalt(): Unit | undefined {
    const halt = this.#before?.halt;
    if (!halt || halt.retry !== this.target.orders.retry) return undefined;
    const passed = this.#active.filter((unit) => !unit.isOutdated && !unit.isOnTrial && runsWell(unit));
    if (passed.some(({ name }) => name === halt.at || passed.length === this.#active.length))
      return undefined;
    const condition = { phase: 'stalled', reason: 'TrialFailed', message: halt.message } as const;
    return {
      name: halt.at,
      condition,
      isOnTrial: true,
      isOutdated: false,
      isSkipped: true,
      isServing: false,
    };
  }

  #next(busy: readonly Unit[]): { taking: Unit[]; awaits?: RolloutStatus['awaits'] } {
    const { orders, settings } = this.target;
    if (orders.paused) return { taking: [] };
    const unfollowed = this.#unfollowedPrimary();
    if (unfollowed)
      return this.#isPromoted ? { taking: [unfollowed] } : { taking: [], awaits: 'another ready instance' };
    const inDoubt = busy.filter(({ isOnTrial }) => isOnTrial || (settings && this.isUnproven));
    if (inDoubt.some(hasFailed)) return { taking: [] };
    // What has failed, and serves nobody, takes the change at once, as it may be the cure. But not while that is
    // in doubt elsewhere.
    const cured =
      inDoubt.length > 0 || this.#canariesLeft() === 0
        ? []
        : this.#outdated.filter((unit) => hasFailed(unit) && !unit.isServing);
    const queue = this.#outdated
      .filter((unit) => !cured.includes(unit))
      .filter(
        ({ primary }) =>
          !primary || (primary.mayStepDown && busy.length === 0 && this.#outdated.length === 1),
      )
      .sort((a, b) => Number(isSettled(a)) - Number(isSettled(b)));
    const room = Math.min(this.maxUnavailable - busy.length, this.#canariesLeft()) - cured.length;
    const taking = [...cured, ...queue.slice(0, Math.max(room, 0))];
    const waiting = this.#before?.awaits === 'canary' ? this.units : this.#active;
    if (this.#canariesLeft() === 0 && waiting.some(({ isOutdated }) => isOutdated))
      return { taking, awaits: 'canary' };
    const last = settings && this.#lastServing(taking);
    if (!last) return { taking };
    const others = taking.filter((unit) => unit !== last);
    return { taking: others, awaits: others.length === 0 ? 'another ready instance' : undefined };
  }

  /** The primary, if it alone lacks the change and no replica can follow it. Its old spec may be the cause. */
  #unfollowedPrimary(): Unit | undefined {
    const [last, ...others] = this.#outdated;
    const replicas = this.#active.filter((unit) => unit !== last);
    const isAlone =
      replicas.length > 0 && replicas.every(({ condition }) => condition?.reason === 'RoleFailed');
    return last?.primary && others.length === 0 && isAlone ? last : undefined;
  }

  /** A way back to what has run well is never held up. */
  get #isPromoted(): boolean {
    const { orders, id, isSlice, before } = this.target;
    return isSlice || orders.pin !== undefined || orders.promoted === id || before?.provenTarget === id;
  }

  #canariesLeft(): number {
    const canaries = this.target.settings?.rollout_canary;
    if (canaries === undefined || this.#isPromoted) return Number.POSITIVE_INFINITY;
    // The pause outlasts its canaries, should they be moved or lost.
    if (this.#before?.awaits === 'canary') return 0;
    const changed = this.units.filter(
      ({ isOutdated, isSkipped, isOnTrial }) => !isOutdated && !(isSkipped && isOnTrial),
    );
    return Math.max(canaries - changed.length, 0);
  }

  /** The unit that would leave a service of several with none that is ready, unless `rollout_max_unavailable` allows that. */
  #lastServing(taking: readonly Unit[]): Unit | undefined {
    const staysServed = this.units.some((unit) => unit.isServing && !taking.includes(unit));
    if (staysServed || this.#isPromoted || this.maxUnavailable >= this.units.length) return undefined;
    return taking.findLast(({ isServing }) => isServing);
  }

  #state(busy: readonly Unit[]): RolloutStatus['state'] {
    const { orders } = this.target;
    const wasComplete = this.#before?.state === 'complete';
    if (this.failed?.isOnTrial) return 'halted';
    if (this.awaits) return 'paused';
    const isOver = busy.length === 0 || (wasComplete && !busy.some(({ isOnTrial }) => isOnTrial));
    if (this.#outdated.length === 0 && isOver) return 'complete';
    if (this.failed) return 'halted';
    return orders.paused && this.hasQueue ? 'paused' : 'rolling';
  }
}
