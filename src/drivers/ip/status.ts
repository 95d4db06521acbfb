import { findLink, type Link } from '../../host/net/links.js';
import { abortable } from '../../util/time.js';
import type { Observation } from '../driver.js';
import { type Assignment, carrierFault, findAssigned, foreignUse } from './assignment.js';
import type { AddressValues } from './keywords.js';
import { type Address, likelyAddress, nameFault } from './resolving.js';

function infoOf(values: AddressValues, known: Partial<Assignment>): Observation['info'] {
  const entries = Object.entries({
    ipaddr: known.address,
    netmask: known.prefix ?? values.netmask,
    dev: known.dev ?? values.dev.name,
    label: known.label,
    gateway: values.gateway,
    network: values.network,
    expose: values.expose?.join(' '),
  });
  return Object.fromEntries(entries.flatMap(([key, value]) => (value ? [[key, value]] : [])));
}

/** An address that the resource did not add is never up, or the lifecycle would stop it. */
async function observeUnstarted(resource: Address, links: readonly Link[]): Promise<Observation> {
  const { values, host } = resource;
  const address = await likelyAddress(resource);
  const link = findLink(links, values.dev.name);
  if (link?.mac) host.neighbours.prepare();
  const message = link ? address && foreignUse(links, address) : `there is no device ${values.dev.name}`;
  const log: Observation['log'] = message ? [{ level: 'info', message }] : undefined;
  return { status: 'down', log, info: infoOf(values, { address }) };
}

export async function observe(resource: Address): Promise<Observation> {
  const { host, values, signal } = resource;
  const links = await abortable(host.network.links(), signal);
  const own = resource.memo.get();
  if (!own) return observeUnstarted(resource, links);
  const info = infoOf(values, own);
  const found = findAssigned(links, own);
  if (!found)
    return {
      status: 'down',
      info,
      log: [{ level: 'error', message: `${own.address} is not on ${own.dev}` }],
    };
  const ofName = await nameFault(resource, own.address);
  const faults = [ofName?.message, carrierFault(found.link, values)];
  const log = faults.flatMap((message) => (message ? { level: 'warn' as const, message } : []));
  return log.length > 0
    ? { status: 'warn', info, log, isBeyondRestart: !ofName?.hasMoved }
    : { status: 'up', info };
}

/** Only for changes to this address: the lifecycle restarts what it sees as warn a few times in a row. */
export function watch({ host, memo }: Address, onChange: () => void): () => void {
  const own = memo.get();
  const stateIn = (links: readonly Link[]): boolean | undefined =>
    own && findAssigned(links, own)?.link.hasCarrier;
  let last = stateIn(host.network.lastLinks);
  return host.network.watch((links) => {
    const state = stateIn(links);
    if (state !== last) onChange();
    last = state;
  });
}
