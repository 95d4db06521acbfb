import { conditionsFor, currentVerdict, type Verdict } from '../../crds/conditions.js';
import type { Instance, InstanceReport } from '../../crds/instance.js';
import type { RequestResult } from '../../crds/orders.js';
import type { Service, ServiceStatus } from '../../crds/service.js';
import { foldInstances, foldProvisioned } from '../availability.js';
import type { Placement } from './placement.js';

/** The instance with the earliest of these speaks for the service. */
const PHASE_ORDER: Verdict['phase'][] = ['stalled', 'reconciling', 'held', 'ready'];

function reportOf({ status }: Instance): InstanceReport {
  if (!status) return { avail: 'undef', overall: 'undef', state: 'init', message: '', resources: {} };
  const { observedGeneration: _generation, conditions: _conditions, ...report } = status;
  return report;
}

function verdictOf(instances: readonly Instance[]): Verdict | undefined {
  return instances
    .map((instance): Verdict => {
      const { node } = instance.spec;
      const verdict = currentVerdict(instance);
      if (!verdict && instance.metadata.deletionTimestamp)
        return { phase: 'reconciling', reason: 'Deleting', message: 'Being deleted.' };
      if (!verdict)
        return { phase: 'reconciling', reason: 'Pending', message: `Waiting for ${node} to take it up.` };
      return instances.length > 1 ? { ...verdict, message: `${node}: ${verdict.message}` } : verdict;
    })
    .sort((a, b) => PHASE_ORDER.indexOf(a.phase) - PHASE_ORDER.indexOf(b.phase))[0];
}

function foldFrozen(flags: readonly boolean[]): ServiceStatus['frozen'] {
  if (flags.length === 0) return 'n/a';
  if (flags.every(Boolean)) return 'frozen';
  return flags.some(Boolean) ? 'mixed' : 'unfrozen';
}

/** How the latest request went, once it has ended everywhere. */
function requestResult(
  { orders, status }: Service,
  instances: readonly Instance[],
  problem: Verdict | undefined,
): RequestResult | undefined {
  const request = orders?.request;
  if (!request || status?.request?.id === request.id) return status?.request;
  const { id, action } = request;
  // With no instance there is nothing to stop; all else needs one.
  if (problem && instances.length === 0)
    return ['stop', 'purge', 'clear'].includes(action) ? { id } : { id, error: problem.message };
  const results = instances.map((instance) => instance.status?.request);
  if (results.length === 0 || results.some((result) => result?.id !== id)) return status?.request;
  return results.find((result) => result?.error) ?? { id };
}

/** Folds a service's instances into its status. `problem` is what keeps it from being placed. */
export function serviceStatus(
  service: Service,
  instances: readonly Instance[],
  { placement, problem }: { placement?: Placement; problem?: Verdict },
  now: Date,
): ServiceStatus {
  const verdict = problem ??
    verdictOf(instances) ?? { phase: 'reconciling', reason: 'Pending', message: 'Being placed.' };
  const reports = instances.map((instance) => {
    const { node } = instance.spec;
    return [node, { ...reportOf(instance), leader: placement?.leaders.includes(node) || undefined }] as const;
  });
  const fold = (field: 'avail' | 'overall') =>
    foldInstances(
      reports.map(([, report]) => report[field]),
      placement?.least ?? 1,
      placement?.most ?? 1,
    );
  return {
    observedGeneration: service.metadata.generation,
    conditions: conditionsFor(verdict, service.status?.conditions, now),
    message: verdict.message,
    avail: fold('avail'),
    overall: fold('overall'),
    frozen: foldFrozen(reports.map(([, report]) => report.frozen === true)),
    provisioned: foldProvisioned(reports.map(([, report]) => report.provisioned ?? 'n/a')),
    request: requestResult(service, instances, problem),
    instances: Object.fromEntries(reports),
  };
}
