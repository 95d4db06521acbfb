import { Interrupted } from '../../errors.js';
import { attempt, awaitEarlierTools, change } from '../../host/storage/tools.js';
import { guidOf, type PoolState, stateFile, stateOfPool } from '../../host/storage/zpool.js';
import { requireTool } from '../../host/system/tools.js';
import { assertSoleHolder } from '../disk/members.js';
import { sparingHostsOwn } from '../disk/optional.js';
import { degraded, failed, rebuilding } from '../disk/redundancy.js';
import type { Observation } from '../driver.js';
import { poolsNamedBy } from './zfs.js';
import {
  findExported,
  type Imported,
  isNamesake,
  type MadePool,
  type PoolDisk,
  release,
  takeOver,
} from './zpool-import.js';
import { zpoolKeywords } from './zpool-keywords.js';
import { provision, unprovision } from './zpool-provision.js';

const POLL_MS = 5000;

export function healthOf({ health, troubled, scan, errors }: PoolState): Observation {
  const which = troubled.length > 0 ? `: ${troubled.join(', ')}` : '';
  if (health !== 'ONLINE' && health !== 'DEGRADED') return failed(`it is ${health.toLowerCase()}${which}`);
  if (errors) return degraded(`it has ${errors}, which \`zpool status -v\` lists`);
  if (scan?.action === 'resilver') return rebuilding(`it is resilvering, at ${scan.percent}%`);
  if (health === 'DEGRADED') return degraded(`it is degraded${which}`);
  // A cache or a spare that has failed leaves the pool online.
  const log: Observation['log'] = troubled.map((message) => ({ level: 'warn', message }));
  if (scan) log.push({ level: 'info', message: `scrub at ${scan.percent}%` });
  return { status: 'up', log };
}

async function setMultihost(disk: PoolDisk): Promise<void> {
  const { name, multihost } = disk.values;
  if (multihost !== undefined)
    await change(disk, ['zpool', 'set', `multihost=${multihost ? 'on' : 'off'}`, name]);
  disk.memo.set({ multihost });
}

async function requireExported(disk: PoolDisk): Promise<string> {
  const { name } = disk.values;
  const guids = await findExported(disk, name);
  const guid = guids.length === 1 ? guids[0] : guids.find((one) => one === disk.provisionMemo.get()?.guid);
  if (guid) return guid;
  throw new Error(
    guids.length > 1
      ? `${guids.length} pools are named ${name}; import the right one by its id`
      : `the pool ${name} is not found, and only provisioning makes one`,
  );
}

/** A pool that Kedge has not started may only share the name. */
async function isSomeoneElses(disk: PoolDisk): Promise<boolean> {
  const guid = disk.memo.get() ? undefined : await guidOf(disk, disk.values.name);
  return guid !== undefined && isNamesake(disk, guid);
}

async function start(disk: PoolDisk): Promise<void> {
  const { name, shared, zone } = disk.values;
  if (zone) throw new Error('zone is not supported');
  assertSoleHolder(disk);
  await awaitEarlierTools(disk);
  const imported = await guidOf(disk, name);
  const guid = imported ? undefined : await requireExported(disk);
  if (await isNamesake(disk, imported ?? guid ?? ''))
    throw new Error(
      `the pool ${name} that is here lies on none of the devices of vdev; choose another name, or mend vdev`,
    );
  disk.memo.set({});
  try {
    if (guid) await takeOver(disk, guid);
    else if (shared) await change(disk, ['zpool', 'set', 'cachefile=none', name]);
    await setMultihost(disk);
  } catch (error) {
    if (guid && !(error instanceof Interrupted))
      await release({ ...disk, signal: disk.shutdown }, 'export', name);
    throw error;
  }
}

export const diskZpool = sparingHostsOwn<typeof zpoolKeywords, Imported, MadePool>({
  id: 'disk.zpool',
  feature: 'disks',
  tools: ['zpool'],
  summary: 'A ZFS pool. A start imports it, and a stop exports it.',
  keywords: zpoolKeywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ name }) => name,
  dataPaths: ({ vdev = [] }) => vdev.filter((word) => word.startsWith('/')),
  /** An imported pool may have members that `vdev` does not list. */
  async devices(disk) {
    const { stdout } = await attempt(disk, ['zpool', 'status', '-P', disk.values.name]);
    return [...(disk.values.vdev ?? []), ...stdout.split(/\s+/)].filter((word) => word.startsWith('/'));
  },
  isBeneath: ({ name }, upper) => poolsNamedBy(upper).includes(name),
  provision,
  unprovision,
  start,

  async status(disk) {
    const state = await stateOfPool(disk, disk.values.name);
    return state && !(await isSomeoneElses(disk)) ? healthOf(state) : { status: 'down' };
  },
  pollMs: () => POLL_MS,
  watch: ({ host, values }, onChange) => host.tables.watch(stateFile(values.name), onChange),

  async stop(disk) {
    await awaitEarlierTools(disk);
    const { name } = disk.values;
    if (!name || (await isSomeoneElses(disk))) return;
    const user = disk.othersOnTop().find(({ isStarted }) => isStarted);
    if (user) throw new Error(`${name} is also used by ${user.owner}; stop that first`);
    await release(disk, 'export', name);
  },

  async upkeep(disk) {
    const imported = disk.memo.get();
    if (imported && imported.multihost !== disk.values.multihost) await setMultihost(disk);
    return false;
  },

  fence: ({ values, memo }) =>
    memo.get() ? [{ afterwards: [requireTool('zpool'), 'export', '-f', values.name] }] : [],
});
