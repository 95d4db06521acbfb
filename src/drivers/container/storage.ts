import { existsSync, mkdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { splitOnSpace } from '../../config/language/words.js';
import type { Device } from '../../host/containers/api.js';
import { isWithin } from '../../host/system/mounts.js';
import { inFolder } from '../contents/inside.js';
import type { Observation } from '../driver.js';
import type { Contained } from './keywords.js';

// `volume_mounts` and `devices`, as paths on the host.

const AS_CREATED = { ownership: { uid: -1, gid: -1, mode: undefined }, isOurs: false };

/** What a volume or a sibling exposes. The place of one that is down would be an empty directory. */
function exposedBy({ sibling, siblingIds }: Contained, source: string): NonNullable<Observation['info']> {
  if (source.includes('#')) {
    const seen = sibling(source);
    if (!seen) throw new Error(`there is no resource ${source}`);
    if (seen.status === 'up' || seen.status === 'n/a') return seen.info ?? {};
    throw new Error(`${source} is ${seen.status}; start it first`);
  }
  // Only a resource of the service keeps the volume up, and from being purged.
  const seen = siblingIds()
    .map(sibling)
    .find((one) => one?.status === 'up' && one.info?.volume === source);
  if (seen?.info) return seen.info;
  throw new Error(
    `vol/${source} is not up for this service; give the service a volume resource with name = ${source}, and start it`,
  );
}

/** `{volume#1.mnt}` gives a plain path, which must not be used while the volume is away either. */
function assertAtHand({ siblingIds, sibling }: Contained, path: string): void {
  for (const rid of siblingIds()) {
    const { status, info } = sibling(rid) ?? {};
    const isAway = status === 'down' || (status === 'warn' && info?.volume !== undefined);
    if (isAway && info?.mnt && isWithin(path, String(info.mnt)))
      throw new Error(`${path} lies on ${rid}, which is ${status}; start it first`);
  }
}

function hostPath(resource: Contained, path: string): string {
  assertAtHand(resource, path);
  if (!existsSync(path)) mkdirSync(path, { recursive: true });
  return path;
}

/** The engine follows links, and a container may have left one in the volume. */
async function pathBelow(head: string, relative: string, source: string): Promise<string> {
  const path = join(head, relative);
  if (isWithin(path, head) && !existsSync(path)) await inFolder(head, relative, AS_CREATED, async () => {});
  if (!isWithin(path, head) || !isWithin(realpathSync(path), realpathSync(head)))
    throw new Error(`${source} leads out of its volume; mount a host path by its own name`);
  return realpathSync(path);
}

export async function bindsOf(resource: Contained): Promise<string[]> {
  const { Binds = [], Mounts = [] } = resource.values.run_args?.host ?? {};
  for (const source of [...Binds.map((bind) => bind.split(':')[0]), ...Mounts.map(({ Source }) => Source)])
    assertAtHand(resource, source ?? '');
  const binds: string[] = [];
  for (const { source, target, options } of resource.values.volume_mounts ?? []) {
    const [owner = '', ...below] = source.split('/');
    const { mnt, access } = owner ? exposedBy(resource, owner) : {};
    if (owner && !mnt)
      throw new Error(`${owner} has no filesystem to mount; a raw volume goes in \`devices\``);
    const path = owner ? await pathBelow(String(mnt), below.join('/'), source) : hostPath(resource, source);
    const hasMode = options.includes('ro') || options.includes('rw');
    const mode = hasMode ? [] : [String(access).startsWith('ro') ? 'ro' : 'rw'];
    binds.push(`${path}:${target}:${[...mode, ...options].join(',')}`);
  }
  return binds;
}

export function devicesOf(resource: Contained): Device[] {
  return (resource.values.devices ?? []).map((device) => {
    const source = device.PathOnHost;
    if (source.startsWith('/')) return device;
    const [path] = splitOnSpace(String(exposedBy(resource, source).exposed_devs ?? ''));
    if (!path) throw new Error(`${source} exposes no device; a volume needs format = false and a block pool`);
    return { ...device, PathOnHost: path };
  });
}
