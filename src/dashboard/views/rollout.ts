import { currentCondition } from '../../../crds/conditions.js';
import type { Revision } from '../../../crds/revision.js';
import {
  declaredRevisionOf,
  type RolloutStatus,
  revisionInForce,
  type Service,
} from '../../../crds/service.js';
import type { RevisionView, RolloutView, State, Tone } from '../protocol.js';

const TONES: Record<RolloutStatus['state'], Tone> = {
  rolling: 'busy',
  paused: 'idle',
  halted: 'bad',
  complete: 'good',
};

/** Later entries take the place of earlier ones. */
function outcomesOf(service: Service, { proven = [], failed = [] }: RolloutStatus): Record<number, State> {
  return {
    ...Object.fromEntries(proven.map((number) => [number, { word: 'ran well', tone: 'idle' }])),
    ...Object.fromEntries(failed.map((number) => [number, { word: 'failed', tone: 'bad' }])),
    [declaredRevisionOf(service)]: { word: 'rolled back', tone: 'warn' },
    [revisionInForce(service)]: { word: 'in force', tone: 'good' },
  };
}

/** A Volume has none, and a slice goes by its scaler's. */
export function rolloutView(service: Service): RolloutView | undefined {
  const { status, orders } = service;
  if (service.kind !== 'Service' || status?.rollout?.revision === undefined) return undefined;
  const { state, awaits, outdated = [] } = status.rollout;
  const members = status.slices?.names ?? Object.keys(status.instances);
  // A status from before the change would call it complete.
  const isCurrent = currentCondition(service) !== undefined;
  const word = isCurrent ? state : 'rolling';
  return {
    state: { word, tone: TONES[word] },
    revision: revisionInForce(service),
    declaredRevision: declaredRevisionOf(service),
    unit: status.slices ? 'slice' : 'node',
    total: members.length,
    outdated: isCurrent ? outdated : members,
    awaits: orders?.rollout?.paused ? 'resume' : awaits,
    outcomes: outcomesOf(service, status.rollout),
  };
}

/** The names of what changed, and never the values. */
export function revisionView({ metadata, spec }: Revision): RevisionView {
  const { owner, number, by, commit, changed, config } = spec;
  return {
    ownerUid: owner.uid,
    number,
    // Without an author, it was recorded later than it was made.
    time: by && metadata.creationTimestamp,
    by,
    commit,
    changed,
    hasSpec: config !== undefined,
  };
}
