import type { ResourceStatus } from '../../../crds/instance.js';
import { groupOf } from '../../../src/config/catalog.js';
import type { Evaluator } from '../../../src/config/evaluator.js';
import { boolean } from '../../../src/config/language/converters.js';
import { DEFAULT } from '../../../src/config/language/sections.js';
import { taskKeywords } from '../../../src/drivers/task/keywords.js';
import { mapValues } from '../../../src/util/records.js';
import { ifFinite } from '../../../src/util/time.js';
import type { Candidate } from '../scheduling/candidates.js';

// A node that is not heard cannot report that a task was changed or removed. Its last report would keep that task
// failed or overdue until it is back, so the leader applies the change for it.

function asConfigured(resource: ResourceStatus, rid: string, evaluator: Evaluator): ResourceStatus {
  const { runs } = resource;
  if (!runs || groupOf(rid) !== 'task') return resource;
  if (!evaluator.resourceIds().includes(rid)) return { ...resource, runs: undefined, log: undefined };
  const textOf = (key: string, section = rid): string | undefined => evaluator.value(section, key)?.text;
  const isSet = (key: string, section = rid): boolean => boolean.parse(textOf(key, section) || 'false');
  const schedule = textOf('schedule');
  const { type, default: usualDelay } = taskKeywords.max_delay;
  // One that had no delay may be on an earlier release.
  const isOwed = runs.maxDelayMs && !isSet('disable') && !isSet('disable', DEFAULT) && !isSet('confirmation');
  return {
    ...resource,
    disable: isSet('disable') || undefined,
    runs: {
      ...runs,
      schedule,
      nextAt: schedule === runs.schedule ? runs.nextAt : undefined,
      maxDelayMs: isOwed ? ifFinite(type.parse(textOf('max_delay') || usualDelay)) : undefined,
    },
  };
}

export function withTasksAsConfigured(candidate: Candidate, on: (node: string) => Evaluator): Candidate {
  const { instance, host, node } = candidate;
  if (host.state === 'working' || !instance?.status) return candidate;
  if (!Object.values(instance.status.resources).some(({ runs }) => runs)) return candidate;
  try {
    const evaluator = on(node);
    const resources = mapValues(instance.status.resources, (one, rid) => asConfigured(one, rid, evaluator));
    return { ...candidate, instance: { ...instance, status: { ...instance.status, resources } } };
  } catch {
    // The node would not take a configuration that is not valid either.
    return candidate;
  }
}
