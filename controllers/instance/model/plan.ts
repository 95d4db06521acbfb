import { compareText } from '../../../src/util/text.js';
import { type Backoff, isWaiting } from './backoff.js';
import type { Phase } from './records.js';

// What to stop and start next. A pure function of a snapshot and a time.

export type DesiredResourceState = 'started' | 'stopped' | 'ignored';

export interface ResourceState {
  rid: string;
  desired: DesiredResourceState;
  rank: string;
  isOptional: boolean;
  isFoundation: boolean;
  /** Present if this node has started the resource. */
  running?: { phase: Phase; rank: string; isChanged: boolean };
  /** It is up although this node did not start it. */
  isFoundUp?: boolean;
  backoff?: Backoff;
}

export interface Plan {
  /** First, in this order. */
  stop: string[];
  /** Then, in this order. A broken resource is cleaned up as part of its start. */
  start: string[];
}

export function isEmptyPlan({ stop, start }: Plan): boolean {
  return stop.length === 0 && start.length === 0;
}

export function planFor(resources: readonly ResourceState[], now: number): Plan {
  const toStop = resourcesToStop(resources);
  const stopWaits = ({ backoff }: ResourceState): boolean =>
    backoff?.kind === 'stop' && isWaiting(backoff, now);
  // Nothing below a resource that would not stop may be stopped, and nothing new may start beside it.
  if (toStop.some((resource) => stopWaits(resource) && !resource.isOptional)) {
    const repairable = resources.filter(
      (resource) => resource.backoff?.isRepair && !toStop.includes(resource),
    );
    return {
      stop: [],
      start: toStop.some(({ isFoundation }) => isFoundation)
        ? []
        : resourcesToStart(repairable, new Set(), now),
    };
  }
  const stopping = toStop.filter((resource) => !stopWaits(resource));
  return { stop: stopping.map(({ rid }) => rid), start: resourcesToStart(resources, new Set(stopping), now) };
}

/** The resources whose stop has failed and is no longer wanted, or no longer needed. */
export function mootStopFailures(resources: readonly ResourceState[]): string[] {
  const failed = resources.filter(
    ({ backoff, desired, running }) =>
      backoff?.kind === 'stop' && desired !== 'ignored' && running?.phase !== 'broken',
  );
  const toStop = failed.length > 0 ? resourcesToStop(resources) : [];
  return failed.filter((resource) => !toStop.includes(resource)).map(({ rid }) => rid);
}

function resourcesToStop(resources: readonly ResourceState[]): ResourceState[] {
  const [firstChange] = resources
    .filter(({ desired, running }) => desired === 'started' && running?.isChanged)
    .flatMap(({ rank, running }) => [rank, running?.rank ?? rank])
    .sort();
  const mustStop = ({ desired, running, isFoundUp }: ResourceState): boolean => {
    if (desired === 'stopped') return running !== undefined || isFoundUp === true;
    if (desired === 'ignored' || !running) return false;
    return running.phase === 'stopping' || (firstChange !== undefined && running.rank >= firstChange);
  };
  return resources
    .filter(mustStop)
    .sort((a, b) => compareText(b.running?.rank ?? b.rank, a.running?.rank ?? a.rank));
}

function resourcesToStart(
  resources: readonly ResourceState[],
  stopping: Set<ResourceState>,
  now: number,
): string[] {
  const wanted = resources
    .filter(({ desired }) => desired === 'started')
    .sort((a, b) => compareText(a.rank, b.rank));
  const blockers = wanted.filter(({ isOptional, backoff }) => !isOptional && isWaiting(backoff, now));

  const isHeldBack = (resource: ResourceState): boolean => {
    const earlier = blockers.filter(({ rank }) => rank < resource.rank);
    // A resource that was up is repaired whatever ails its siblings, as long as it has its footing.
    if (resource.backoff?.isRepair || stopping.has(resource))
      return earlier.some(({ isFoundation }) => isFoundation);
    // A start that failed was rolled back, and must not be redone piecemeal before its retry.
    return earlier.length > 0 || blockers.some(({ backoff }) => !backoff?.isRepair);
  };
  return wanted
    .filter((resource) => resource.running?.phase !== 'started' || stopping.has(resource))
    .filter((resource) => !isWaiting(resource.backoff, now) && !isHeldBack(resource))
    .map(({ rid }) => rid);
}
