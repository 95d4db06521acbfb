import type { Availability } from '../crds/instance.js';

/** Folds the statuses of an instance's resources. The order does not matter. */
export function foldResources(statuses: readonly Availability[]): Availability {
  const has = (status: Availability): boolean => statuses.includes(status);
  if (has('warn')) return 'warn';
  if (has('up')) return has('down') || has('stdby down') ? 'warn' : 'up';
  if (has('stdby up')) return has('stdby down') ? 'warn' : 'stdby up';
  if (has('stdby down')) return 'stdby down';
  if (has('down')) return 'down';
  return has('undef') && !has('n/a') ? 'undef' : 'n/a';
}

/** Folds the statuses of an object's instances, of which between `least` and `most` should be up. */
export function foldInstances(statuses: readonly Availability[], least: number, most: number): Availability {
  if (statuses.length > 0 && statuses.every((status) => status === 'undef')) return 'undef';
  if (statuses.every((status) => status === 'n/a' || status === 'undef')) return 'n/a';
  if (statuses.includes('warn')) return 'warn';
  const up = statuses.filter((status) => status === 'up').length;
  if (up === 0) return 'down';
  return up >= least && up <= most ? 'up' : 'warn';
}

export type Provisioned = 'true' | 'false' | 'mixed' | 'n/a';

export function foldProvisioned(states: readonly Provisioned[]): Provisioned {
  const [first = 'n/a', ...others] = new Set(states.filter((state) => state !== 'n/a'));
  return others.length > 0 ? 'mixed' : first;
}
