import { isIP } from 'node:net';
import { type Answer, NAME_TRUST_MS } from '../../host/net/name-cache.js';
import { isV6 } from '../../util/ip/address.js';
import { compareText } from '../../util/text.js';
import { formatDuration } from '../../util/time.js';
import type { Resource } from '../driver.js';
import type { Assignment } from './assignment.js';
import type { keywords } from './keywords.js';

export type Address = Resource<typeof keywords, Assignment>;
type Named = Pick<Address, 'host' | 'signal' | 'log'> & {
  values: Pick<Address['values'], 'name' | 'netmask'>;
};

const LOOKUP_MS = 3000;
/** With a trusted answer at hand, a slow resolver is not worth a longer gap in a failover. */
const HURRIED_LOOKUP_MS = 250;

/** Every node must choose alike, whatever the order of the answer. */
function choose({ addresses }: Answer, { values }: Named): string | undefined {
  const wantsV6 = (values.netmask ?? 0) > 32;
  const sorted = [...addresses].sort(compareText);
  return sorted.find((address) => isV6(address) === wantsV6) ?? sorted[0];
}

function describeFailure(name: string, { failure, isTrusted }: Answer): string {
  const fallback = isTrusted
    ? 'its cached address is used'
    : `there is no answer from the last ${formatDuration(NAME_TRUST_MS)} to fall back on`;
  return `cannot resolve ${name} (${failure}), and ${fallback}`;
}

export async function addressToStart(resource: Named): Promise<string> {
  const { host, values, signal } = resource;
  const { name } = values;
  if (!name) throw new Error('name is unset; give it an address or a host name');
  if (isIP(name)) return name;
  const patienceMs = host.names.cached(name).isTrusted ? HURRIED_LOOKUP_MS : LOOKUP_MS;
  const answer = await host.names.resolve(name, patienceMs, signal);
  const address = choose(answer, resource);
  if (!address || !answer.isTrusted) throw new Error(describeFailure(name, answer));
  if (answer.failure) resource.log(describeFailure(name, answer));
  return address;
}

/** For a resource that is down. The lookup keeps the cache ready for a start, and holds up no stop. */
export async function likelyAddress(resource: Named): Promise<string | undefined> {
  const { host, values, signal } = resource;
  const { name } = values;
  if (!name || isIP(name)) return name;
  const patienceMs = host.names.cached(name).addresses.length > 0 ? 0 : HURRIED_LOOKUP_MS;
  return choose(await host.names.resolve(name, patienceMs, signal), resource);
}

/** What is wrong with the name of a started address, if anything. */
export async function nameFault(
  resource: Named,
  address: string,
): Promise<{ message: string; hasMoved?: true } | undefined> {
  const { host, values, signal } = resource;
  const { name } = values;
  if (!name || isIP(name)) return undefined;
  const answer = await host.names.resolve(name, LOOKUP_MS, signal);
  if (answer.failure) return { message: describeFailure(name, answer) };
  if (answer.addresses.includes(address)) return undefined;
  return {
    message: `${name} now resolves to ${choose(answer, resource)}, and not to ${address}`,
    hasMoved: true,
  };
}
