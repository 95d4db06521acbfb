import { currentCondition } from '../../../crds/conditions.js';
import { isReplicated, type Service, type ServiceStatus } from '../../../crds/service.js';
import { own } from '../../util/records.js';

export type ResourceState = 'local' | 'foreign' | 'all' | 'none' | 'transition';

type Report = ServiceStatus['instances'][string];

const runs = (report: Report | undefined): report is Report =>
  report?.avail === 'up' || report?.avail === 'warn';

/** One that was stopped on purpose is missing from no node. */
const isWanted = (service: Service): boolean =>
  currentCondition(service)?.phase === 'stalled' || Object.values(service.status?.instances ?? {}).some(runs);

/** Replicas that are catching up move nothing. */
function isInTransition(service: Service): boolean {
  const { status } = service;
  const phase = currentCondition(service)?.phase;
  const primary = status?.primary ? own(status.instances, status.primary) : undefined;
  return !phase || (phase === 'reconciling' && primary?.state !== 'idle');
}

/** Of a replicated service, only the primary counts. */
const reportOn = (service: Service, node: string): Report | undefined =>
  isReplicated(service) && service.status?.primary !== node
    ? undefined
    : own(service.status?.instances, node);

/** Sums up which of the failover and replicated services a node runs. */
export function resourceStateOf(services: readonly Service[], node: string): ResourceState | undefined {
  if (services.length === 0) return undefined;
  if (services.some(isInTransition)) return 'transition';
  const wanted = services.filter(isWanted);
  const here = wanted.map((service) => reportOn(service, node)).filter(runs);
  if (here.length === 0) return 'none';
  if (here.length === wanted.length) return 'all';
  return here.some(({ standIn }) => standIn) ? 'foreign' : 'local';
}
