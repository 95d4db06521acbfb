import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { expected } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { messageOf, ShuttingDown } from '../../errors.js';
import { mainProcessOf } from '../../host/containers/container-files.js';
import { findLink, type Link } from '../../host/net/links.js';
import { hasAddressInside, isSameNamespace, linksInside, pinNamespace } from '../../host/net/netns.js';
import { awaitEarlierTools } from '../../host/storage/tools.js';
import { bootFolder } from '../../host/system/paths.js';
import { isAlive, type ProcessIdentity } from '../../host/system/procfs.js';
import { withDeadline } from '../../util/time.js';
import type { Driver, Observation, Resource } from '../driver.js';
import { LONGEST_LABEL } from './keywords.js';

// What ip.netns and ip.cni share: a device of their own in the network namespace of a container.

const CLEAN_UP_MS = 30_000;
/** No event tells of a change inside a container, and looking starts no process. */
const LOOK_MS = 5000;

const containerId: KeywordType<string> = {
  name: 'resource id',
  parse(text) {
    if (!/^container#\S+$/.test(text)) throw expected('the id of a container, such as container#0', text);
    return text;
  },
};

const deviceName: KeywordType<string> = {
  name: 'device',
  parse(text) {
    if (!/^\w[\w.-]*$/.test(text) || text.length > LONGEST_LABEL)
      throw expected(`a device name of at most ${LONGEST_LABEL} characters`, text);
    return text;
  },
};

export const attachmentKeywords = {
  netns: {
    type: containerId,
    required: true,
    aliases: ['container_rid'],
    inherit: 'never',
    example: 'container#0',
    text: 'The container whose network namespace gets the address. The address starts right after it, and stops just before it.',
  },
  nsdev: {
    type: deviceName,
    inherit: 'never',
    example: 'front',
    text: 'The name of the device in the container. Unset, it is the first free of eth0, eth1 and so on.',
  },
} as const satisfies Keywords;

/** What a start has made, or was about to. Each part is noted before it is made. */
export interface Attachment {
  /** Of the container. */
  process: ProcessIdentity;
  hostname?: string;
  nsdev?: string;
  /** Set once the start is complete. */
  address?: string;
  prefix?: number;
  /** The host's end of the device, where it is one of a pair. */
  port?: { name: string; bridge: string };
}

export type Attached<Memo extends Attachment = Attachment> = Omit<
  Resource<typeof attachmentKeywords, Memo>,
  'provisionMemo'
>;
type Identified = Pick<Resource, 'host' | 'object' | 'rid'>;

/** The same for every start of the resource, and for no other on the host. */
export function attachmentId({ host, object, rid }: Identified): string {
  const name = [host.paths.var, formatPath(object), rid].join('\n');
  return createHash('sha256').update(name).digest('hex').slice(0, 12);
}

export function pinOf(resource: Identified): string {
  return join(bootFolder(resource.host.paths), 'netns', attachmentId(resource));
}

/** Pins the container's namespace, and chooses the name of the device. `more` goes into the memo. */
export async function enterContainer<More extends object>(
  resource: Attached<Attachment & More>,
  more: More,
): Promise<Attachment & More & { nsdev: string }> {
  const { values, memo } = resource;
  const { pid, netns, container_id, hostname } = resource.sibling(values.netns)?.info ?? {};
  const process = netns && container_id ? mainProcessOf(String(container_id), Number(pid)) : undefined;
  const notRunning = new Error(`${values.netns} is not running; start it first`);
  if (!process) throw notRunning;
  if (isSameNamespace(String(netns), '/proc/self/ns/net'))
    throw new Error(`${values.netns} is on the host's network; unset its netns, or use ip.host`);
  // A name that the engine has made up is of no use in DNS.
  const isMadeUp = hostname === String(container_id).slice(0, 12);
  const begun = { ...more, process, hostname: isMadeUp ? undefined : hostname?.toString() };
  memo.set(begun);
  const pin = pinOf(resource);
  await pinNamespace(resource, String(netns), pin);
  // Only a process that is still the same proves that its pid led to the container's namespace.
  if (!isSameNamespace(pin, `/proc/${pid}/ns/net`) || !isAlive(process)) throw notRunning;

  const links = await linksInside(resource, pin);
  let index = 0;
  while (findLink(links, `eth${index}`)) index++;
  const nsdev = values.nsdev ?? `eth${index}`;
  if (findLink(links, nsdev)) throw new Error(`${values.netns} has a device ${nsdev} already; change nsdev`);
  memo.set({ ...begun, nsdev });
  return { ...begun, nsdev };
}

/** Undoes what an earlier start left, and what this one leaves if it fails. */
export async function attachAfresh<R extends Attached>(
  resource: R,
  attach: (resource: R) => Promise<void>,
  detach: (resource: R) => Promise<void>,
): Promise<void> {
  await detach(resource);
  try {
    await attach(resource);
    // A fence that ran meanwhile may have come before the address did.
    resource.signal.throwIfAborted();
  } catch (error) {
    if (error instanceof ShuttingDown) throw error;
    await withDeadline(CLEAN_UP_MS, resource.shutdown, (signal) => detach({ ...resource, signal })).catch(
      (failure: unknown) => resource.log(`cannot clean up: ${messageOf(failure)}`),
    );
    throw error;
  }
}

/** What there is to undo, once the tools of an earlier daemon have ended. */
export async function leftToUndo<Memo extends Attachment>(
  resource: Attached<Memo>,
): Promise<Memo | undefined> {
  const own = resource.memo.get();
  if (own) await awaitEarlierTools(resource);
  return own;
}

export function portFault({ port }: Attachment, links: readonly Link[]): string | undefined {
  const link = port && findLink(links, port.name);
  if (!port || (link?.isUp && link.master === port.bridge)) return undefined;
  return `${port.name}, its end on the host, is down or not on the bridge ${port.bridge}`;
}

/** Why a started address is down, if it is. It does not ask the engine, which may be down itself. */
export function attachmentFault(
  own: Attachment,
  container: string,
  links: readonly Link[],
): string | undefined {
  const { process, nsdev, address } = own;
  if (!nsdev || !address) return 'its start was cut short';
  const isThere = hasAddressInside(process.pid, nsdev, address);
  if (!isAlive(process)) return `${container} has ended, and its network with it`;
  return isThere ? portFault(own, links) : `${address} is not up on ${nsdev} in ${container}`;
}

export function infoFrom(entries: Record<string, string | number | undefined>): Observation['info'] {
  return Object.fromEntries(Object.entries(entries).flatMap(([key, value]) => (value ? [[key, value]] : [])));
}

/** Calls back only when what `stateIn` gives has changed. */
export function watchLinks(
  { host }: Pick<Resource, 'host'>,
  stateIn: (links: readonly Link[]) => string | undefined,
  onChange: () => void,
): () => void {
  let last = stateIn(host.network.lastLinks);
  return host.network.watch((links) => {
    const state = stateIn(links);
    if (state !== last) onChange();
    last = state;
  });
}

export const ATTACHED = {
  isFoundation: true,
  isOnBlockDevice: false,
  startsAfter: (texts) => texts.netns,
  pollMs: () => LOOK_MS,
} satisfies Partial<Driver>;
