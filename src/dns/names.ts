import { bytesOf, isV6 } from '../util/ip/address.js';

// Names are in lower case and end in a dot.

const VALID_NAME = /^(?=.{1,254}$)([a-z0-9_-]{1,63}\.)+$/;
/** The /24 or the /64 that a name lies in. */
const REVERSE_ZONE = /(?:^|\.)((?:\d+\.){3}in-addr\.arpa\.|(?:[0-9a-f]\.){16}ip6\.arpa\.)$/;

export const isValidName = (name: string): boolean => VALID_NAME.test(name);

export function canonicalName(text: string): string {
  return `${text.toLowerCase().split('.').filter(Boolean).join('.')}.`;
}

/** Empty above a top-level name. */
export const parentOf = (name: string): string => name.slice(name.indexOf('.') + 1);

export const isWithin = (name: string, zone: string): boolean =>
  name.endsWith(zone) && (name.length === zone.length || name[name.length - zone.length - 1] === '.');

export function reverseName(address: string): string {
  if (!isV6(address)) return `${address.split('.').reverse().join('.')}.in-addr.arpa.`;
  return `${[...bytesOf(address).toString('hex')].reverse().join('.')}.ip6.arpa.`;
}

export const reverseZoneOf = (name: string): string | undefined => REVERSE_ZONE.exec(name)?.[1];
