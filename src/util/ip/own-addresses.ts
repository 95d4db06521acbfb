import { networkInterfaces } from 'node:os';
import { canonicalAddress, isV6 } from './address.js';

export const isLoopback = (address: string): boolean => address.startsWith('127.') || address === '::1';

/** The addresses of this host's running interfaces, but for those that need a scope. Starts no process. */
export function ownAddresses(): string[] {
  const entries = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  return [...new Set(entries.filter(({ scopeid }) => !scopeid).map(({ address }) => address))];
}

/** All of 127.0.0.0/8 is a host's own, though it lists only one such address. */
export function isOwnAddress(address: string, own: readonly string[] = ownAddresses()): boolean {
  return (isLoopback(address) && !isV6(address)) || own.includes(canonicalAddress(address) ?? '');
}
