import { describeRef } from '../../config/in-use.js';
import {
  type Effect,
  Hold,
  type InstanceEffect,
  ResourceAction,
  type ResourceEffect,
  RollbackEffect,
} from '../../gen/kedge/v1/effect.js';
import { groupBy } from '../../util/records.js';

// The effects of a change, in words.

const MOST_SLICES_NAMED = 6;
const DISRUPTIONS: ResourceAction[] = [ResourceAction.START, ResourceAction.STOP, ResourceAction.RESTART];

const HOLDS: Record<Hold, string | undefined> = {
  [Hold.UNSPECIFIED]: undefined,
  [Hold.FROZEN]: 'it is frozen',
  [Hold.STOPPED]: 'it is stopped',
  [Hold.AWAITS_ORDER]: 'it waits for an order',
  [Hold.DISABLED]: 'it is disabled',
  [Hold.DRAINED]: 'the node is drained',
  [Hold.NODE_AWAY]: 'the node or its daemon is away',
  [Hold.CANNOT_START]: 'its configuration is not valid there, or lacks a driver',
};

function describeResource({ rid, action, keywords, data, rids, signal }: ResourceEffect): string {
  const changed = [...keywords, ...data].join(', ');
  switch (action) {
    case ResourceAction.START:
      return `${rid} starts`;
    case ResourceAction.STOP:
      return `${rid} stops`;
    case ResourceAction.RESTART:
      if (changed) return `${rid} restarts for the change to ${changed}`;
      return `${rid} restarts${rids.length > 0 ? ` because of ${rids.join(', ')}` : ''}`;
    case ResourceAction.UPDATE:
      return `${rid} takes the change to ${changed} without a restart`;
    case ResourceAction.INSTALL:
      return `${rid} replaces its files from ${changed}`;
    case ResourceAction.SIGNAL:
      return `${rid} gets ${signal}`;
    case ResourceAction.OUTDATE:
      return `${rid} runs on with an outdated ${changed}`;
    default:
      return `${rid} is affected`;
  }
}

function clausesOf({ resources, hold, switchesOver }: InstanceEffect): string[] {
  const held = HOLDS[hold];
  return [
    ...(held ? [`nothing starts or stops now, as ${held}`] : []),
    ...(switchesOver ? ['the primary switches over to a replica'] : []),
    ...resources.map(describeResource),
  ];
}

function describePlaces(instances: readonly InstanceEffect[]): string {
  const places = instances.map(({ node, slice }) => (slice ? `${slice} on ${node}` : node));
  if (!instances.some(({ slice }) => slice)) return `on ${places.join(', ')}`;
  const more = places.length - MOST_SLICES_NAMED;
  return places.slice(0, MOST_SLICES_NAMED).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

function remarksOn(effect: Effect): string[] {
  const { instances, isRolling, canaries, isPaused, isUnplaced, rollback, problem } = effect;
  const disrupts = instances.some(({ resources }) =>
    resources.some(({ action }) => DISRUPTIONS.includes(action)),
  );
  const isHeld = isPaused || isUnplaced || problem || instances.some(({ hold }) => HOLDS[hold]);
  const { startsOnPrimary } = effect;
  const order =
    instances.length > 1 && instances.some(({ isPrimary }) => isPrimary) ? ', the replicas first' : '';
  const pause = canaries > 0 ? `, and pauses after ${canaries} until \`kedge rollout resume\`` : '';
  return [
    startsOnPrimary.length > 0 && `the node that becomes the primary starts ${startsOnPrimary.join(', ')}`,
    !disrupts && !isHeld && 'nothing restarts',
    isRolling && (disrupts || pause) && `the change reaches its instances in turn${order}${pause}`,
    isPaused && 'its rollout is paused, so what runs does not get the change until `kedge rollout resume`',
    isUnplaced && 'no node can take it yet',
    rollback === RollbackEffect.ENDS && 'this ends the rollback',
    rollback === RollbackEffect.STANDS && 'the rollback stands, as the spec does not change',
    problem,
  ].flatMap((remark) => remark || []);
}

/** Nodes on which the same happens are told together. */
export function describeEffects(effects: readonly Effect[]): string[] {
  return effects.flatMap((effect) => {
    const alike = groupBy(effect.instances, (instance) => clausesOf(instance).join('\n'));
    const lines = [...alike].flatMap(([clauses, instances]) =>
      clauses.split('\n').map((clause) => `${describePlaces(instances)}: ${clause}`),
    );
    return [`${describeRef(effect.ref)}:`, ...[...lines, ...remarksOn(effect)].map((line) => `  ${line}`)];
  });
}
