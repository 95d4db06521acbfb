import { readFileSync, writeFileSync } from 'node:fs';

function isOn(path: string): boolean {
  try {
    return readFileSync(path, 'latin1').trim() !== '0';
  } catch {
    return false;
  }
}

/**
 * Without `promote_secondaries`, the first IPv4 address of a subnet takes all the others with it when
 * it is removed. Returns whether the setting is now on.
 */
export function promoteSecondaries(dev: string): boolean {
  const path = (name: string): string => `/proc/sys/net/ipv4/conf/${name}/promote_secondaries`;
  if (isOn(path(dev))) return true;
  try {
    writeFileSync(path(dev), '1');
    return true;
  } catch {
    return isOn(path('all'));
  }
}

export function isV6Router(dev: string): boolean {
  return isOn(`/proc/sys/net/ipv6/conf/${dev}/forwarding`);
}
