import type { CommonStatus, Condition, KedgeObject } from './meta.js';

/** Programs match on these, so a released one is never renamed. */
export type Reason =
  // Of any kind.
  | 'Pending'
  | 'Deleting'
  | 'InvalidConfig'
  | 'Failed'
  // Of an instance, and of the service that it speaks for.
  | 'Starting'
  | 'Stopping'
  | 'Provisioning'
  | 'Unprovisioning'
  | 'Running'
  | 'Syncing'
  | 'Waiting'
  | 'BackingOff'
  | 'Started'
  | 'Stopped'
  | 'Created'
  | 'Aborted'
  | 'StoppedByOrder'
  | 'ResourceOrders'
  | 'Frozen'
  | 'Disabled'
  | 'ShutDown'
  | 'Drained'
  | 'Fencing'
  | 'Fenced'
  | 'FenceFailed'
  | 'StartFailed'
  | 'StopFailed'
  | 'OrderFailed'
  | 'Blocked'
  | 'RestartsExhausted'
  | 'CheckFailing'
  | 'CrashLoop'
  | 'DownWhileFrozen'
  | 'NotReady'
  | 'OnTrial'
  | 'TrialFailed'
  | 'FilesRejected'
  | 'ChangeRejected'
  | 'DiskDegraded'
  | 'StillUp'
  | 'StatusUnknown'
  | 'UnsupportedDriver'
  | 'UnreadableLedger'
  | 'Electing'
  | 'Promoting'
  | 'Demoting'
  | 'Following'
  | 'Lagging'
  | 'RoleFailed'
  // Of a service or a volume.
  | 'NoNode'
  | 'NoCandidate'
  | 'NoPool'
  | 'NodeAway'
  | 'NodeLost'
  | 'TakeoverBlocked'
  | 'UpTwice'
  | 'VolumeBlocked'
  | 'CopiesDiverged'
  | 'Rolling'
  | 'RolloutHalted'
  | 'RolloutPaused'
  | 'RollingBack'
  | 'RolledBack'
  | 'CannotScale'
  | 'NoPrimary'
  | 'ReplicaLost'
  | 'Unreplicated'
  | 'TooFewReplicas'
  | 'Synchronizing'
  // Of a node.
  | 'Joining'
  | 'Evicted'
  | 'NoDaemon'
  | 'KeptOut'
  | 'AddressLost'
  // Of a source.
  | 'Applied'
  | 'Progressing'
  | 'Pruning'
  | 'Suspended'
  | 'FetchFailed'
  | 'AmbiguousRef'
  | 'InvalidRevision'
  | 'MassDeletion'
  | 'Conflict'
  | 'ApplyFailed'
  | 'ObjectStalled'
  // Of a pool, a network or a DNS backend.
  | 'Declared'
  | 'Allotted'
  | 'Overlap'
  | 'NoSubnet'
  | 'InUse'
  | 'Closing'
  | 'NodeFailed'
  | 'Opening'
  | 'NoAddress'
  | 'Listening'
  | 'ListenFailed'
  // Of a notifier.
  | 'Delivered'
  | 'Delivering'
  | 'DeliveryFailed';

/**
 * The condition that an object is in. At most one condition is true; none is while an operator's order
 * holds the object away from its spec.
 */
export interface ActiveCondition {
  phase: 'ready' | 'reconciling' | 'stalled' | 'held';
  reason: Reason;
  message: string;
}

const PHASES = { Ready: 'ready', Reconciling: 'reconciling', Stalled: 'stalled' } as const;

export function conditionsFor(
  condition: ActiveCondition,
  previous: Condition[] | undefined,
  now: Date,
): Condition[] {
  return (['Ready', 'Reconciling', 'Stalled'] as const).map((type) => {
    const status = PHASES[type] === condition.phase ? 'True' : 'False';
    const unchanged = previous?.find((old) => old.type === type && old.status === status);
    return {
      type,
      status,
      reason: condition.reason,
      message: type === 'Ready' || status === 'True' ? condition.message : '',
      lastTransitionTime: unchanged?.lastTransitionTime ?? now.toISOString(),
    };
  });
}

/** The condition of the object's status, or nothing while that status describes an older generation. */
export function currentCondition(object: KedgeObject): ActiveCondition | undefined {
  const status = object.status as CommonStatus | undefined;
  return status?.observedGeneration === object.metadata.generation ? conditionIn(status) : undefined;
}

/** Of whichever generation the status describes. */
export function conditionIn(status: CommonStatus): ActiveCondition {
  // A controller of a user's kind may add conditions of its own.
  const known = status.conditions.filter(({ type }) => Object.hasOwn(PHASES, type));
  const held = known.find((condition) => condition.status === 'True');
  return {
    phase: held ? PHASES[held.type] : 'held',
    reason: (known[0]?.reason ?? '') as Reason,
    message: status.message,
  };
}

/** The first release's names, which the package still exports. */
export type Verdict = Omit<ActiveCondition, 'reason'> & { reason: string };
export const currentVerdict: (object: KedgeObject) => Verdict | undefined = currentCondition;

export function readyCell(object: KedgeObject): string {
  return currentCondition(object)?.phase === 'ready' ? 'True' : 'False';
}
