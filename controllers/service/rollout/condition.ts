import type { ActiveCondition } from '../../../crds/conditions.js';
import { declaredRevisionOf, type Service } from '../../../crds/service.js';
import { formatPath, pathOf } from '../../../src/config/language/object-path.js';
import type { Rollout } from './rollout.js';

// What a rollout, or a rollback, makes of a service's condition.

const command = (service: Service, verb: string): string =>
  `\`kedge rollout ${verb} ${formatPath(pathOf(service))}\``;

const whoKeeps = ({ heldBack }: Rollout): string =>
  `${heldBack.join(', ')} ${heldBack.length > 1 ? 'keep' : 'keeps'} the old spec`;

export const describeFailure = ({ failed }: Rollout): string =>
  `${failed?.name}: ${failed?.condition?.message}`;

function halted(rollout: Rollout): ActiveCondition {
  const rest = rollout.heldBack.length > 0 ? `, and ${whoKeeps(rollout)}` : '';
  const { name, condition } = rollout.failed ?? {};
  return {
    phase: 'stalled',
    reason: 'RolloutHalted',
    message: `The change has halted at ${name}${rest}. ${condition?.message}`,
  };
}

function rolling(rollout: Rollout): ActiveCondition {
  const names = rollout.underWay.map(({ name }) => name);
  if (names.length === 0)
    return {
      phase: 'reconciling',
      reason: 'Rolling',
      message: `${whoKeeps(rollout)} until a replica can take over.`,
    };
  const waiting = rollout.underWay.find(({ isOutdated, condition }) => !isOutdated && condition);
  const detail = waiting ? ` ${waiting.name}: ${waiting.condition?.message}` : '';
  return {
    phase: 'reconciling',
    reason: 'Rolling',
    message: `The change has reached ${names.join(', ')}; ${whoKeeps(rollout)} until ${names.length > 1 ? 'those are' : 'that is'} ready.${detail}`,
  };
}

/** Nothing if the instances' own conditions say it all. */
export function duringRollout(service: Service, rollout: Rollout): ActiveCondition | undefined {
  const { state, hasQueue, target, isUnproven, awaits } = rollout;
  if (state === 'halted') return hasQueue || (target.settings && isUnproven) ? halted(rollout) : undefined;
  if (awaits === 'another ready instance')
    return {
      phase: 'stalled',
      reason: 'RolloutHalted',
      message: `The change waits, and ${whoKeeps(rollout)}, as no other instance is ready; ${command(service, 'resume')} goes on regardless.${rollout.failed ? ` ${describeFailure(rollout)}` : ''}`,
    };
  return state === 'rolling' && hasQueue ? rolling(rollout) : undefined;
}

function paused(service: Service, rollout: Rollout): ActiveCondition {
  const why = rollout.awaits === 'canary' ? 'after its canary' : 'by an order';
  const message = `The rollout is paused ${why}, and ${whoKeeps(rollout)}; ${command(service, 'resume')} goes on.`;
  return { phase: 'held', reason: 'RolloutPaused', message };
}

/** A fault comes before a pause or a rollback, and neither leaves the service Ready. */
export function underRolloutOrders(
  service: Service,
  rollout: Rollout | undefined,
  own: ActiveCondition,
): ActiveCondition {
  const isAtRest = own.phase === 'ready' || own.phase === 'held';
  const pause =
    rollout?.state === 'paused' && rollout.awaits !== 'another ready instance'
      ? paused(service, rollout)
      : undefined;
  const present = pause && (isAtRest ? pause : { ...own, message: `${own.message} ${pause.message}` });
  return underRollback(service, rollout, present ?? own);
}

function underRollback(
  service: Service,
  rollout: Rollout | undefined,
  present: ActiveCondition,
): ActiveCondition {
  const pin = service.orders?.rollout?.pin;
  if (!pin || service.metadata.deletionTimestamp) return present;
  const declared = `revision ${declaredRevisionOf(service)}`;
  if (present.phase === 'reconciling' && rollout?.state === 'rolling')
    return {
      phase: 'reconciling',
      reason: 'RollingBack',
      message: `Rolling back from ${declared} to ${pin.revision}. ${present.message}`,
    };
  const why = pin.cause
    ? `, as ${declared} failed at ${pin.cause}`
    : ` by an order, in place of ${declared}.`;
  const stands = `Rolled back to revision ${pin.revision}${why} That stands until the spec changes.`;
  if (present.phase === 'stalled') return { ...present, message: `${present.message} ${stands}` };
  if (present.phase === 'reconciling') return present;
  return {
    phase: 'stalled',
    reason: 'RolledBack',
    message: present.phase === 'held' ? `${stands} ${present.message}` : stands,
  };
}
