import { currentCondition } from '../../../crds/conditions.js';
import { servingOf } from '../../../crds/first-release.js';
import type { InstanceSpec } from '../../../crds/instance.js';
import type { KeywordSpec } from '../../../crds/keywords.js';
import type { Request } from '../../../crds/orders.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { sameJson } from '../../../src/util/records.js';
import type { Roles } from '../roles/roles.js';
import { Rollout, type Unit } from '../rollout/rollout.js';
import type { Target } from '../rollout/target.js';
import { type Candidate, isFrozen, isGone, isWorking, wasPlaced } from './candidates.js';

const isOnTrial = ({ instance }: Candidate): boolean =>
  instance?.spec.trial !== undefined &&
  !(instance.status?.trial?.id === instance.spec.trial && instance.status.trial.outcome === 'passed');

export const isServing = (candidate: Candidate): boolean =>
  !isGone(candidate) && servingOf(candidate.instance?.status)?.state === 'ready';

/** A rollout among the instances of one service: which config each gets, and which trial. */
export class InstanceRollout {
  readonly #config: KeywordSpec;
  /** Several instances run side by side, and take a change in turn. */
  readonly #takesTurns: boolean;

  constructor(
    private readonly target: Target,
    config: KeywordSpec,
    private readonly values: ObjectValues,
    private readonly members: readonly Candidate[],
  ) {
    this.#config = target.stamp ? { ...config, ...target.stamp } : config;
    this.#takesTurns = values.topology !== 'failover' && members.length > 1;
  }

  /** A change that is on its way must not be carried to more nodes by failing. */
  get holdsPlacement(): boolean {
    const { before, id, settings } = this.target;
    const isInDoubt = settings !== undefined && (before?.provenTarget ?? id) !== id;
    return this.members.some(
      (candidate) =>
        isWorking(candidate) &&
        !isFrozen(candidate) &&
        ((this.#takesTurns && this.#runsOldSpec(candidate)) || (isInDoubt && isOnTrial(candidate))),
    );
  }

  among(placed: readonly Candidate[], request: Request | undefined, roles?: Roles): Rollout {
    const unitOf = (candidate: Candidate): Unit => {
      const { orders, settings } = this.target;
      const isOrdered =
        request?.node === candidate.node && request.action !== 'clear' && !orders.paused && !settings;
      // With trials, one that is stopped may be held back too.
      const isIdle = settings !== undefined && this.#hasOldSpec(candidate) && !this.#runs(candidate);
      const isOutdated = isIdle || (this.#runsOldSpec(candidate) && !isOrdered);
      const isTried = !isOutdated && isOnTrial(candidate);
      // Without its daemon, a node goes on serving a change that nobody has seen to be good.
      const isAway = isTried ? isGone(candidate) : !isWorking(candidate);
      return {
        name: candidate.node,
        condition: candidate.instance && currentCondition(candidate.instance),
        isOutdated,
        isBehind: isFrozen(candidate) && candidate.report?.runsOldSpec,
        isSkipped: isIdle || isAway || isFrozen(candidate),
        isOnTrial: isTried,
        isServing: isServing(candidate),
        primary: roles?.primary === candidate.node ? { mayStepDown: roles.isSettled } : undefined,
      };
    };
    return new Rollout(placed.map(unitOf), this.target);
  }

  specOf(candidate: Candidate, isPlaced: boolean, rollout: Rollout): Pick<InstanceSpec, 'config' | 'trial'> {
    const before = candidate.instance?.spec;
    if (before && this.#keepsConfig(candidate, rollout))
      return { config: before.config, trial: isPlaced ? before.trial : undefined };
    const { settings, id, orders, before: status } = this.target;
    if (!settings || !isPlaced) return { config: this.#config };
    const isNew =
      !sameJson(before?.config, this.#config) || (!wasPlaced(candidate) && status?.state !== 'complete');
    const trial =
      isNew || isOnTrial(candidate) ? [id, orders.retry].filter(Boolean).join('.') : before?.trial;
    return { config: this.#config, trial };
  }

  #keepsConfig(candidate: Candidate, rollout: Rollout): boolean {
    if (!this.#hasOldSpec(candidate)) return false;
    const { orders, settings } = this.target;
    if (orders.paused) return true;
    if (!this.#takesTurns) return false;
    // A spare that has to step in, or an instance that is started meanwhile, runs what is known to be good.
    if (!this.#runs(candidate))
      return settings !== undefined && rollout.isUnproven && rollout.state !== 'complete';
    return rollout.heldBack.includes(candidate.node);
  }

  #hasOldSpec({ instance }: Candidate): boolean {
    return instance !== undefined && !sameJson(instance.spec.config, this.#config);
  }

  #runs(candidate: Candidate): boolean {
    const { instance, orders } = candidate;
    const isStarted =
      wasPlaced(candidate) && instance?.spec.target === 'started' && !orders.stopped && !orders.hold;
    return isStarted && this.values.state === 'started';
  }

  #runsOldSpec(candidate: Candidate): boolean {
    return this.#runs(candidate) && this.#hasOldSpec(candidate);
  }
}
