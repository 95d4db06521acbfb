import { existsSync } from 'node:fs';
import { messageOf } from '../../errors.js';
import { findLink, type Link } from '../../host/net/links.js';
import { Neighbours } from '../../host/net/neighbours.js';
import {
  allowV6Inside,
  changeInside,
  entering,
  hasAddressInside,
  isPinned,
  linksInside,
  unpinNamespace,
} from '../../host/net/netns.js';
import { runTool } from '../../host/net/tools.js';
import { requireTool } from '../../host/system/tools.js';
import { isV6 } from '../../util/ip/address.js';
import { abortable, monotonicNow, sleep } from '../../util/time.js';
import type { Driver, Observation, Resource } from '../driver.js';
import { carrierFault, foreignUse, inferPrefix } from './assignment.js';
import {
  ATTACHED,
  type Attachment,
  attachAfresh,
  attachmentFault,
  attachmentId,
  enterContainer,
  infoFrom,
  leftToUndo,
  pinOf,
  portFault,
  watchLinks,
} from './attachment.js';
import {
  addressLines,
  creationWords,
  type Device,
  raisingLines,
  removalLines,
  silencingLines,
} from './netns-device.js';
import { keywords, validate } from './netns-keywords.js';
import { addressToStart, likelyAddress, nameFault } from './resolving.js';

/** A real card that has changed namespace negotiates its link anew. */
const CARRIER_WAIT_MS = 10_000;

type Memo = Attachment & { device: Device; link?: Link };
type Netns = Resource<typeof keywords, Memo>;

/** Throws if the host's device cannot serve. */
function deviceFor(resource: Netns, link: Link): Device {
  const { values } = resource;
  const { name, mac, mtu, isUp } = link;
  const mode = values.tags.includes('dedicated') ? 'dedicated' : values.mode;
  if (mode === 'ovs') throw new Error('the mode ovs is not supported; use bridge or macvlan');
  if (mode === 'dedicated' && (link.master || link.addresses.some(({ isGlobal }) => isGlobal)))
    throw new Error(`the host uses ${name}, and would lose it; dedicate another device, or use macvlan`);
  if (mode === 'bridge' && !existsSync(`/sys/class/net/${name}/bridge`))
    throw new Error(`${name} is not a bridge; name one in dev, or set mode = macvlan`);
  // A bridge has no carrier until it has a port.
  const fault = mode === 'dedicated' || (mode === 'bridge' && isUp) ? undefined : carrierFault(link, values);
  if (fault) throw new Error(`${fault}; to start regardless, set check_carrier = false`);
  const id = attachmentId(resource);
  return { mode, parent: { name, mac, mtu, isUp }, draft: `kgd${id}`, peer: `kgv${id}` };
}

async function raised(resource: Netns, nsdev: string): Promise<Link> {
  const giveUpAt = monotonicNow() + CARRIER_WAIT_MS;
  for (;;) {
    const link = findLink(await linksInside(resource, pinOf(resource)), nsdev);
    if (!link) throw new Error(`${nsdev} has gone from ${resource.values.netns}`);
    const fault = carrierFault({ ...link, name: resource.values.dev.name }, resource.values);
    if (!fault) return link;
    if (monotonicNow() > giveUpAt)
      throw new Error(`${fault}; to start regardless, set check_carrier = false`);
    await sleep(100, resource.signal);
  }
}

/** From inside, as the host's own packets do not reach the macvlans on its device. */
async function withNeighbours(
  resource: Netns,
  work: (neighbours: Neighbours) => Promise<void>,
): Promise<void> {
  const own = resource.memo.get();
  const links = async (): Promise<Link[]> =>
    own?.link && own.address && hasAddressInside(own.process.pid, own.link.name, own.address)
      ? [own.link]
      : [];
  const neighbours = new Neighbours({ links }, entering(pinOf(resource)));
  await work(neighbours).finally(() => neighbours.close());
}

function announce(resource: Netns): void {
  const { link, address } = resource.memo.get() ?? {};
  if (!link || !address) return;
  withNeighbours(resource, (neighbours) => neighbours.announce(link.index, address)).catch((error: unknown) =>
    resource.log(`cannot announce ${address}: ${messageOf(error)}`),
  );
}

async function attach(resource: Netns): Promise<void> {
  const { host, values, memo, signal } = resource;
  const address = await addressToStart(resource);
  // A dedicated device may have been handed back a moment ago.
  const links = await abortable(host.network.reread(), signal);
  const parent = findLink(links, values.dev.name);
  if (!parent) throw new Error(`there is no device ${values.dev.name}`);
  const foreign = foreignUse(links, address);
  if (foreign) throw new Error(foreign);
  const device = deviceFor(resource, parent);
  const prefix = values.netmask ?? inferPrefix(parent, address);
  if (!isV6(address) && prefix > 32) throw new Error(`netmask ${prefix} is too long for ${address}`);

  const own = await enterContainer(resource, { device });
  const [pin, { nsdev }] = [pinOf(resource), own];
  await runTool(resource, `join ${values.netns} to ${parent.name} in the mode ${device.mode}`, {
    argv: [requireTool('ip'), ...creationWords(device, pin)],
  });
  await changeInside(resource, pin, `bring ${nsdev} up`, raisingLines(device, nsdev, values));
  if (isV6(address)) await allowV6Inside(resource, pin, nsdev);
  const link = await raised(resource, nsdev);
  await withNeighbours(resource, async (neighbours) => {
    const holder = await neighbours.findHolder(link, address, signal);
    if (holder)
      throw new Error(`${address} is in use by ${holder.mac ?? 'another machine'} on ${parent.name}`);
  });
  await changeInside(resource, pin, `add ${address}`, addressLines(nsdev, address, prefix, values));
  await host.network.reread();
  const addresses = [{ address, prefix, isGlobal: true, isSecondary: false }];
  const port = device.mode === 'bridge' ? { name: device.peer, bridge: parent.name } : undefined;
  memo.set({ ...own, address, prefix, port, link: { ...link, addresses } });
  resource.log(`has ${address}/${prefix} on ${nsdev}, joined to ${parent.name} in the mode ${device.mode}`);
}

const namesOf = ({ device, nsdev }: Memo): string[] => (nsdev ? [device.draft, nsdev] : []);

async function detach(resource: Netns): Promise<void> {
  const own = await leftToUndo(resource);
  if (!own) return;
  const pin = pinOf(resource);
  const links = isPinned(pin) ? await linksInside(resource, pin) : [];
  const name = namesOf(own).find((candidate) => findLink(links, candidate));
  if (name) await changeInside(resource, pin, `remove ${name}`, removalLines(own.device, name, process.pid));
  await unpinNamespace(resource, pin);
}

function parentFault({ values }: Netns, { device }: Memo, links: readonly Link[]): string | undefined {
  const parent = findLink(links, device.parent.name);
  if (device.mode === 'dedicated') return undefined;
  return parent ? carrierFault(parent, values) : `there is no device ${device.parent.name}`;
}

async function status(resource: Netns): Promise<Observation> {
  const { host, values, memo, signal } = resource;
  const own = memo.get();
  const info = infoFrom({
    ipaddr: own?.address ?? (await likelyAddress(resource)),
    netmask: own?.prefix ?? values.netmask,
    dev: values.dev.name,
    nsdev: own?.nsdev,
    gateway: values.gateway,
    network: values.network,
    expose: values.expose?.join(' '),
    hostname: own?.hostname,
  });
  if (!own) return { status: 'down', info };
  const links = await abortable(host.network.links(), signal);
  const message = attachmentFault(own, values.netns, links);
  if (message) return { status: 'down', info, log: [{ level: 'error', message }] };
  const ofName = await nameFault(resource, own.address as string);
  const faults = [ofName?.message, parentFault(resource, own, links)];
  const log = faults.flatMap((fault) => (fault ? { level: 'warn' as const, message: fault } : []));
  return log.length > 0
    ? { status: 'warn', info, log, isBeyondRestart: !ofName?.hasMoved }
    : { status: 'up', info };
}

export const ipNetns: Driver<typeof keywords, Memo> = {
  ...ATTACHED,
  id: 'ip.netns',
  tools: ['ip', 'nsenter'],
  summary:
    "An address of the host's network inside a container. A start makes sure that no other machine has it, and announces it.",
  keywords,
  validate,
  label: ({ name, dev, mode, netns }) => [name, mode, dev?.name, 'in', netns].filter(Boolean).join(' '),
  status,
  announce,
  stop: detach,

  async start(resource) {
    await attachAfresh(resource, attach, detach);
    announce(resource);
  },

  watch(resource, onChange) {
    const own = resource.memo.get();
    const stateIn = (links: readonly Link[]) =>
      own && (portFault(own, links) ?? parentFault(resource, own, links));
    return watchLinks(resource, stateIn, onChange);
  },

  fence(resource) {
    const own = resource.memo.get();
    if (!own) return [];
    const argv = [...entering(pinOf(resource)), requireTool('ip'), '-force', '-batch', '-'];
    return namesOf(own)
      .flatMap((name) => silencingLines(own.device, name))
      .map((line) => ({ argv, line }));
  },
};

export const ipDocker: typeof ipNetns = {
  ...ipNetns,
  id: 'ip.docker',
  summary: 'An older name of ip.netns.',
};
