import type { ActiveCondition } from '../../../crds/conditions.js';
import type { RolloutStatus } from '../../../crds/service.js';
import { LIMITS } from '../../../src/limits.js';
import type { Target } from './target.js';

/** One of the running things that a change must reach: an instance, or a slice. */
export interface Unit {
  name: string;
  /** Absent while its status is about an older spec. */
  condition: ActiveCondition | undefined;
  isOutdated: boolean;
  /** It cannot take the change now, and the others do not wait for it. */
  isSkipped: boolean;
  /** It has the change, and has yet to show that it is good. */
  isOnTrial: boolean;
  isServing: boolean;
}

const isSettled = ({ condition }: Unit): boolean =>
  condition?.phase === 'ready' || condition?.phase === 'held';

const hasFailed = ({ condition }: Unit): boolean =>
  condition?.phase === 'stalled' || condition?.reason === 'BackingOff';

/**
 * Which units take a change now. Pure, and it keeps no memory: all that it goes by is in the store, so another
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
    const { taking, awaits } = this.#next(busy);
    this.heldBack = units.filter((unit) => unit.isOutdated && !taking.includes(unit)).map(({ name }) => name);
    this.underWay = [...busy, ...taking];
    this.failed =
      busy.find((unit) => hasFailed(unit) && unit.isOnTrial) ??
      (taking.length > 0 ? undefined : busy.find(hasFailed));
    this.awaits = busy.length === 0 ? awaits : undefined;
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
    const { id, revision, before, data } = this.target;
    const isProven =
      this.state === 'complete' &&
      this.#active.length > 0 &&
      this.#active.every(({ condition, isServing }) => condition?.phase === 'ready' && isServing);
    const earlier = before?.proven?.filter((number) => number !== revision) ?? [];
    const outdated = this.units.filter(({ isOutdated }) => isOutdated).map(({ name }) => name);
    return {
      revision,
      target: id,
      state: this.state,
      awaits: this.awaits,
      outdated: outdated.length > 0 ? outdated : undefined,
      provenTarget: isProven ? id : before?.provenTarget,
      proven: isProven && revision ? [...earlier, revision].slice(-LIMITS.revisions) : before?.proven,
      data,
    };
  }

  #next(busy: readonly Unit[]): { taking: Unit[]; awaits?: RolloutStatus['awaits'] } {
    const { orders, settings } = this.target;
    if (orders.paused) return { taking: [] };
    const inDoubt = busy.filter(({ isOnTrial }) => isOnTrial || (settings && this.isUnproven));
    if (inDoubt.some(hasFailed)) return { taking: [] };
    // What has failed takes the change at once, as it may be the cure, but not while that is in doubt elsewhere.
    const cured = inDoubt.length > 0 || this.#canariesLeft() === 0 ? [] : this.#outdated.filter(hasFailed);
    const queue = this.#outdated
      .filter((unit) => !cured.includes(unit))
      .sort((a, b) => Number(isSettled(a)) - Number(isSettled(b)));
    const room = Math.min(this.maxUnavailable - busy.length, this.#canariesLeft()) - cured.length;
    const taking = [...cured, ...queue.slice(0, Math.max(room, 0))];
    if (this.#outdated.length > 0 && this.#canariesLeft() === 0) return { taking, awaits: 'canary' };
    const last = settings && this.#lastServing(taking);
    if (!last) return { taking };
    const others = taking.filter((unit) => unit !== last);
    return { taking: others, awaits: others.length === 0 ? 'another ready instance' : undefined };
  }

  /** A way back to what has run well is never held up. */
  get #isPromoted(): boolean {
    const { orders, id, isSlice, before } = this.target;
    return isSlice || orders.pin !== undefined || orders.promoted === id || before?.provenTarget === id;
  }

  #canariesLeft(): number {
    const canaries = this.target.settings?.rollout_canary;
    if (canaries === undefined || this.#isPromoted) return Number.POSITIVE_INFINITY;
    return Math.max(canaries - (this.#active.length - this.#outdated.length), 0);
  }

  /** The unit that would leave a service of several with none that is ready, unless `rollout_max_unavailable` allows that. */
  #lastServing(taking: readonly Unit[]): Unit | undefined {
    const staysServed = this.units.some((unit) => unit.isServing && !taking.includes(unit));
    if (staysServed || this.#isPromoted || this.maxUnavailable >= this.units.length) return undefined;
    return taking.findLast(({ isServing }) => isServing);
  }

  #state(busy: readonly Unit[]): RolloutStatus['state'] {
    const { before, id, orders } = this.target;
    const wasComplete = before?.target === id && before.state === 'complete';
    const isOver = busy.length === 0 || (wasComplete && !busy.some(({ isOnTrial }) => isOnTrial));
    if (this.#outdated.length === 0 && isOver) return 'complete';
    if (this.failed) return 'halted';
    return this.awaits || (orders.paused && this.hasQueue) ? 'paused' : 'rolling';
  }
}
