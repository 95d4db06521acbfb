import type { Availability } from '../../../crds/instance.js';
import { roleInBrief } from '../../../crds/role-status.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { own } from '../../util/records.js';

// OpenSVC's shorthand for statuses.

const MARKERS: Record<Availability, string> = {
  up: 'O',
  'stdby up': 'o',
  down: 'X',
  'stdby down': 'x',
  warn: '!!',
  'n/a': '/',
  undef: '/',
};

export function instanceMarkers(report: ServiceStatus['instances'][string]): string {
  const { avail, overall, frozen, provisioned, leader, state, role } = report;
  const flags = [
    overall === 'warn' && avail !== 'warn' && '!',
    frozen && '*',
    (provisioned === 'false' || provisioned === 'mixed') && 'P',
    leader && '^',
    role && ` ${roleInBrief(report)}`,
    state !== 'idle' && ` ${state}`,
  ];
  return MARKERS[avail] + flags.filter(Boolean).join('');
}

export function placementState({ status }: Service): 'optimal' | 'non-optimal' | 'n/a' {
  if (status?.avail !== 'up') return 'n/a';
  if (status.primary) return own(status.instances, status.primary)?.leader ? 'optimal' : 'non-optimal';
  const isMisplaced = Object.values(status.instances).some(({ avail, leader }) =>
    leader ? avail !== 'up' : avail === 'up' || avail === 'warn',
  );
  return isMisplaced ? 'non-optimal' : 'optimal';
}

export function serviceMarkers(service: Service): string {
  const { avail = 'undef', overall } = service.status ?? {};
  return `${avail}${overall === 'warn' ? '!' : ''}${placementState(service) === 'non-optimal' ? '^' : ''}`;
}
