import { type ActiveCondition, currentCondition } from '../../crds/conditions.js';
import type { KedgeObject } from '../../crds/meta.js';

/** One of the running things that a new spec must reach: an instance, or a slice. */
export interface Stop {
  name: string;
  object: KedgeObject | undefined;
  isOutdated: boolean;
  /** It cannot take the change now, and the others do not wait for it. */
  isSkipped: boolean;
}

export interface Rollout {
  /** Those that keep their old spec for now. */
  heldBack: string[];
  /** The one that is taking the change while others wait. */
  at?: Stop;
}

const isSettled = ({ object }: Stop): boolean =>
  ['ready', 'held'].includes((object && currentCondition(object)?.phase) ?? '');

export function hasFailed({ object }: Stop): boolean {
  const condition = object && currentCondition(object);
  return condition?.phase === 'stalled' || condition?.reason === 'BackingOff';
}

/** A change goes to one at a time, and on only when that one is well. What has failed takes it at once, as it may be the cure. */
export function rollOut(stops: readonly Stop[]): Rollout {
  const active = stops.filter(({ isSkipped }) => !isSkipped);
  const outdated = active.filter(({ isOutdated }) => isOutdated);
  const busy = active.find((stop) => !stop.isOutdated && !isSettled(stop));
  const next = busy ? undefined : (outdated.find((stop) => !isSettled(stop)) ?? outdated[0]);
  const held = stops.filter(
    (stop) => stop.isOutdated && stop !== next && (stop.isSkipped || !hasFailed(stop)),
  );
  return {
    heldBack: held.map(({ name }) => name),
    at: held.some(({ isSkipped }) => !isSkipped) ? (busy ?? next) : undefined,
  };
}

export function describeRollout({ at, heldBack }: Rollout): ActiveCondition | undefined {
  if (!at) return undefined;
  const rest = `${heldBack.join(', ')} ${heldBack.length > 1 ? 'keep' : 'keeps'} the old spec`;
  if (at.isOutdated || !hasFailed(at))
    return {
      phase: 'reconciling',
      reason: 'Rolling',
      message: `The change has reached ${at.name}; ${rest} until that is ready.`,
    };
  const why = at.object && currentCondition(at.object)?.message;
  return {
    phase: 'stalled',
    reason: 'RolloutHalted',
    message: `The change has halted at ${at.name}, and ${rest}. ${why}`,
  };
}
