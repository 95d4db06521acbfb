import { currentCondition } from '../../../crds/conditions.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { own } from '../../util/records.js';

export type ResourceState = 'local' | 'foreign' | 'all' | 'none' | 'transition';

type Report = ServiceStatus['instances'][string];

const runs = (report: Report | undefined): report is Report =>
  report?.avail === 'up' || report?.avail === 'warn';

/** One that was stopped on purpose is missing from no node. */
const isWanted = (service: Service): boolean =>
  currentCondition(service)?.phase === 'stalled' || Object.values(service.status?.instances ?? {}).some(runs);

/** Sums up which of the failover services a node runs. */
export function resourceStateOf(services: readonly Service[], node: string): ResourceState | undefined {
  if (services.length === 0) return undefined;
  if (services.some((service) => (currentCondition(service)?.phase ?? 'reconciling') === 'reconciling'))
    return 'transition';
  const wanted = services.filter(isWanted);
  const here = wanted.map(({ status }) => own(status?.instances, node)).filter(runs);
  if (here.length === 0) return 'none';
  if (here.length === wanted.length) return 'all';
  return here.some(({ standIn }) => standIn) ? 'foreign' : 'local';
}
