import { messageOf, ShuttingDown } from '../../errors.js';
import type { Link } from '../../host/net/links.js';
import { ChangeRefused } from '../../host/net/network.js';
import { promoteSecondaries } from '../../host/net/sysctl.js';
import { requireTool } from '../../host/system/tools.js';
import { isV6 } from '../../util/ip/address.js';
import { abortable } from '../../util/time.js';
import type { Driver } from '../driver.js';
import { type Assignment, addLine, assign, deleteLine, findAssigned, subnetMates } from './assignment.js';
import { keywords, validate } from './keywords.js';
import { type Address, addressToStart } from './resolving.js';
import { observe, watch } from './status.js';

async function assertUnused({ host, signal }: Address, link: Link, address: string): Promise<void> {
  const holder = await host.neighbours.findHolder(link, address, signal).catch((cause: unknown) => {
    signal.throwIfAborted();
    throw new Error(`cannot probe for ${address} on ${link.name}: ${messageOf(cause)}`, { cause });
  });
  if (holder) throw new Error(`${address} is in use by ${holder.mac ?? 'another machine'} on ${link.name}`);
}

async function add(resource: Address, address: string): Promise<void> {
  const { host, values, memo, signal } = resource;
  let own: Assignment | undefined;
  try {
    await host.network.change((links) => {
      const { link, assignment } = assign(links, address, values);
      const isSecondary = subnetMates(link, assignment).length > 0;
      // Now, as a fence only deletes.
      if (!isV6(address) && !isSecondary) promoteSecondaries(link.name);
      signal.throwIfAborted();
      own = assignment;
      memo.set(own);
      link.addresses.push({ ...own, isGlobal: true, isSecondary });
      return addLine(own);
    });
    // A fence that ran meanwhile may have come before the address did.
    signal.throwIfAborted();
  } catch (error) {
    if (own && !(error instanceof ChangeRefused || error instanceof ShuttingDown))
      await remove(resource, own);
    throw error;
  }
  if (own) resource.log(`ip ${addLine(own)}`);
}

async function remove({ host }: Address, own: Assignment): Promise<void> {
  const removal = host.network.change((links) => {
    const found = findAssigned(links, own);
    if (!found) return undefined;
    host.neighbours.silence(own.address);
    const { link } = found;
    // An earlier line of the same batch may make a secondary address the first.
    const isFirst = !isV6(own.address) && !subnetMates(link, own).some(({ isSecondary }) => !isSecondary);
    if (isFirst && !promoteSecondaries(link.name) && subnetMates(link, own).length > 0) {
      throw new Error(
        `removing ${own.address} would take other addresses with it; set net.ipv4.conf.${link.name}.promote_secondaries = 1`,
      );
    }
    link.addresses = link.addresses.filter((entry) => entry !== found.entry);
    return deleteLine({ ...own, dev: link.name });
  });
  await removal.catch(async (error: unknown) => {
    if (findAssigned(await host.network.links(), own)) throw error;
  });
}

function announce(resource: Address): void {
  const own = resource.memo.get();
  if (!own) return;
  resource.host.neighbours
    .announce(own.linkIndex, own.address)
    .catch((error: unknown) => resource.log(`cannot announce ${own.address}: ${messageOf(error)}`));
}

export const ipHost: Driver<typeof keywords, Assignment> = {
  id: 'ip.host',
  tools: ['ip', 'perl'],
  summary:
    'An IPv4 or IPv6 address on a network device of the host. A start makes sure that no other machine has it, and announces it.',
  keywords,
  validate,
  isFoundation: true,
  isOnBlockDevice: false,
  label: ({ name, dev }) => [name, dev?.label ?? dev?.name].filter(Boolean).join(' '),
  status: observe,
  watch,
  announce,

  async start(resource) {
    const { host, values, memo, signal } = resource;
    const earlier = memo.get();
    if (!earlier || !findAssigned(await host.network.links(), earlier)) {
      const address = await addressToStart(resource);
      const { link } = assign(await abortable(host.network.links(), signal), address, values);
      await assertUnused(resource, link, address);
      await add(resource, address);
    }
    announce(resource);
  },

  async stop(resource) {
    const own = resource.memo.get();
    if (own) await remove(resource, own);
  },

  fence({ memo }) {
    const own = memo.get();
    return own ? [{ argv: [requireTool('ip'), '-force', '-batch', '-'], line: deleteLine(own) }] : [];
  },
};
