import { conditionsFor, currentVerdict, type Verdict } from '../../crds/conditions.js';
import type { Instance, InstanceReport } from '../../crds/instance.js';
import type { Service, ServiceStatus } from '../../crds/service.js';
import { foldInstances } from '../availability.js';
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
      if (!verdict)
        return { phase: 'reconciling', reason: 'Pending', message: `Waiting for ${node} to take it up.` };
      return instances.length > 1 ? { ...verdict, message: `${node}: ${verdict.message}` } : verdict;
    })
    .sort((a, b) => PHASE_ORDER.indexOf(a.phase) - PHASE_ORDER.indexOf(b.phase))[0];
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
  const reports = instances.map((instance) => [instance.spec.node, reportOf(instance)] as const);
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
    instances: Object.fromEntries(reports),
  };
}
