import { type ActiveCondition, conditionIn, currentCondition, type Reason } from '../../crds/conditions.js';
import { describeJobFailure, jobOutcomesOf, overdueTasksOf } from '../../crds/job-outcomes.js';
import type { CommonStatus, KedgeObject } from '../../crds/meta.js';
import type { AlertReason, Notice, Topic } from '../../crds/notifier.js';
import type { Service } from '../../crds/service.js';
import { SOURCE_KINDS } from '../../crds/source.js';
import { runnableKind } from '../../crds/volume.js';

// When an object is in trouble, and when that is over. Pure. Events may be lost with the daemon that was about to
// record them, so alerts are read from statuses.

export interface Alert extends Pick<Topic, 'object' | 'resource' | 'message'> {
  reason: AlertReason;
  occurrence: string;
  labels: Record<string, string> | undefined;
}

const BY_CONDITION: Partial<Record<Reason, AlertReason>> = {
  Evicted: 'NodeLost',
  KeptOut: 'NodeLost',
  NoDaemon: 'NodeLost',
  CrashLoop: 'CrashLoop',
  RolloutHalted: 'RolloutFailed',
  RolledBack: 'RolloutFailed',
};

export const subjectOf = ({ kind, metadata: { namespace, name } }: KedgeObject): Notice['object'] => ({
  kind,
  namespace,
  name,
});

const instancesOf = (object: KedgeObject) =>
  (runnableKind(object.kind) && (object as Service).status?.instances) || {};

function reasonOf({ kind }: KedgeObject, { phase, reason }: ActiveCondition): AlertReason | undefined {
  if (phase !== 'stalled') return undefined;
  if (SOURCE_KINDS.some(({ name }) => name === kind))
    return reason === 'ObjectStalled' ? 'Stalled' : 'SyncFailed';
  return BY_CONDITION[reason] ?? 'Stalled';
}

export function alertsOf(object: KedgeObject): Alert[] {
  const status = object.status as CommonStatus | undefined;
  if (!status?.conditions) return [];
  const about = { object: subjectOf(object), labels: object.metadata.labels };
  const instances = instancesOf(object);
  const alerts = jobOutcomesOf(instances).flatMap((outcome): Alert[] => {
    const { rid, failure } = outcome;
    if (!failure) return [];
    const reason = rid.startsWith('sync#') ? 'SyncFailed' : 'TaskFailed';
    return [
      { ...about, reason, resource: rid, message: describeJobFailure(outcome) ?? '', occurrence: failure.at },
    ];
  });
  for (const { rid, dueAt, message } of runnableKind(object.kind)
    ? overdueTasksOf((object as Service).status)
    : [])
    alerts.push({ ...about, reason: 'TaskOverdue', resource: rid, message, occurrence: dueAt });
  const condition = conditionIn(status);
  const reason = reasonOf(object, condition);
  if (reason && !Object.values(instances).some(({ snoozedUntil }) => snoozedUntil))
    alerts.push({ ...about, reason, message: condition.message, occurrence: condition.reason });
  return alerts;
}

/** For a topic that is no longer among its object's alerts: what to say if it is over. A retry is not an end. */
export function endOf(
  { reason, resource, revision = 0 }: Topic,
  object: KedgeObject | undefined,
): string | undefined {
  if (!object) return 'It has been deleted.';
  if (reason === 'TaskOverdue') return `${resource} is no longer overdue.`;
  if (resource) {
    const outcome = jobOutcomesOf(instancesOf(object)).find(({ rid }) => rid === resource);
    return outcome?.succeededAt
      ? `${resource} has succeeded.`
      : `No node reports ${resource} as failed any more.`;
  }
  const condition = currentCondition(object);
  const isAtRest = condition?.phase === 'ready' || condition?.phase === 'held';
  if (!isAtRest || Number(object.metadata.resourceVersion) < revision) return undefined;
  const nodes = runnableKind(object.kind) && (object as Service).status?.replicas?.nodes.join(', ');
  return `${condition.message}${nodes ? ` It runs on ${nodes}.` : ''}`;
}
