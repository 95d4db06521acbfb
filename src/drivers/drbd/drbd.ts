import { rmSync } from 'node:fs';
import type { DrbdReport } from '../../../crds/drbd-resource.js';
import { blockDevice, sizeOf } from '../../host/storage/block-devices.js';
import { ask, awaitEarlierTools } from '../../host/storage/tools.js';
import { findTool, requireTool } from '../../host/system/tools.js';
import { Listeners } from '../../util/listeners.js';
import { getOrAdd } from '../../util/records.js';
import type { Driver, Observation } from '../driver.js';
import { CopyKeeper } from './keeper.js';
import { drbdKeywords } from './keywords.js';
import { destroyCopy } from './own-disk.js';
import { demote, promote } from './promotion.js';
import type { DrbdState } from './state.js';
import {
  type Attached,
  configurationFile,
  type Drbd,
  drbdadmCall,
  loadModule,
  type Made,
  peersOf,
  readState,
} from './tools.js';

// A DRBD disk is two resources: the copy, which is up on every node, and the primary role on the owner.

type DrbdDriver = Driver<typeof drbdKeywords, Attached, Made>;

/** By the resource's name, which the kernel too has only once. */
const keepers = new Map<string, { owner: string; keeper: CopyKeeper }>();
const changes = new Map<string, Listeners<void>>();

const changesOf = ({ values }: Drbd): Listeners<void> => getOrAdd(changes, values.res, () => new Listeners());

function keeperOf(drbd: Drbd): CopyKeeper | undefined {
  const known = keepers.get(drbd.values.res);
  return known?.owner === drbd.peerAccess?.owner ? known?.keeper : undefined;
}

function startKeeper(drbd: Drbd, { disk }: Attached): CopyKeeper {
  const keeper = keeperOf(drbd) ?? new CopyKeeper(drbd, disk, () => changesOf(drbd).call());
  keepers.set(drbd.values.res, { owner: peersOf(drbd).owner, keeper });
  return keeper;
}

/** Another object may name the same resource by mistake, and must not act on it. */
const isOfAnother = (drbd: Drbd): boolean => keepers.has(drbd.values.res) && !keeperOf(drbd);

async function takeDown(drbd: Drbd): Promise<void> {
  if (!drbd.memo.get()) return;
  await keeperOf(drbd)?.end();
  keepers.delete(drbd.values.res);
  if (await readState(drbd)) await ask(drbd, ['drbdsetup', 'down', drbd.values.res]);
  rmSync(configurationFile(drbd), { force: true });
}

function reportOf(drbd: Drbd, state: DrbdState | undefined): DrbdReport {
  const { fault, refusal = 'apart' } = keeperOf(drbd)?.trouble ?? {};
  return {
    name: drbd.values.res,
    fault,
    ...(state && {
      isPrimary: state.isPrimary || undefined,
      disk: state.disk,
      peerDisk: state.peer?.disk,
      connection: state.peer ? 'connected' : refusal,
      resyncPercent: state.resyncPercent,
    }),
  };
}

function describe({
  isPrimary,
  disk,
  peerDisk,
  connection,
  resyncPercent,
  fault,
}: DrbdReport): Observation['log'] {
  if (!disk)
    return [fault ? { level: 'warn', message: fault } : { level: 'info', message: 'this node has no copy' }];
  const peer =
    connection === 'connected'
      ? `the peer is ${peerDisk}`
      : connection === 'apart'
        ? 'not connected'
        : connection;
  const resync = resyncPercent === undefined ? '' : `, resync at ${resyncPercent}%`;
  const level = disk === 'UpToDate' && peerDisk === 'UpToDate' ? 'info' : 'warn';
  const summary = {
    level,
    message: `${isPrimary ? 'Primary' : 'Secondary'}, ${disk}, ${peer}${resync}`,
  } as const;
  return fault ? [summary, { level: 'warn', message: fault }] : [summary];
}

const common = {
  id: 'disk.drbd',
  summary:
    'A device that DRBD keeps alike on two nodes. It exposes /dev/drbdN on the owner, and the other node stays connected as the secondary.',
  keywords: drbdKeywords,
  feature: 'drbd',
  tools: ['drbdadm', 'drbdsetup'],
  isFoundation: true,
  // A lost node's writes reach no other copy, so a takeover needs no proof that it is off.
  isOnBlockDevice: false,
} as const satisfies Partial<DrbdDriver>;

const copy: DrbdDriver = {
  ...common,
  label: ({ res }) => `copy of ${res}`,

  /** Its keeper mends it, and a restart would take the device from under the primary. */
  async status(drbd) {
    if (!drbd.memo.get()) return { status: 'down', drbd: { name: drbd.values.res } };
    const report = reportOf(drbd, await readState(drbd));
    return { status: 'up', drbd: report, log: describe(report) };
  },

  async start(drbd) {
    const { res, disk } = drbd.values;
    peersOf(drbd);
    const former = drbd.provisionMemo.get()?.res ?? res;
    if (former !== res) throw new Error(`its copy was made as ${former}, and res cannot change; set it back`);
    await loadModule(drbd);
    if (isOfAnother(drbd))
      throw new Error(`the DRBD resource ${res} belongs to ${keepers.get(res)?.owner}; choose another res`);
    if (!drbd.provisionMemo.get() && (await readState(drbd)))
      throw new Error(
        `DRBD has a resource ${res} up that Kedge did not set up; take that down, and remove its file from /etc/drbd.d`,
      );
    const device = blockDevice(disk);
    const attached = { disk, knownSize: device && sizeOf(device) };
    drbd.memo.set(attached);
    const keeper = startKeeper(drbd, attached);
    keeper.wake();
    await keeper.rounds.next(drbd.signal);
    const { fault } = keeper.trouble;
    if (!fault) return;
    await takeDown(drbd);
    throw new Error(fault);
  },

  stop: takeDown,

  async provision() {
    // Whether this node is to have a copy is known only once the record has been read, and may change later.
  },
  unprovision: destroyCopy,

  watch(drbd, onChange) {
    const attached = drbd.memo.get();
    if (attached) startKeeper(drbd, attached).follow(drbd);
    return changesOf(drbd).add(onChange);
  },
};

export const diskDrbd: DrbdDriver = {
  ...common,
  isReplicatedDisk: true,
  copy,
  label: ({ res }) => res,

  async status(drbd) {
    const state = keeperOf(drbd) || drbd.memo.get() ? await readState(drbd) : undefined;
    if (!state?.isPrimary) return { status: 'down' };
    const hasData = state.disk === 'UpToDate' || state.peer?.disk === 'UpToDate';
    const hindrance = state.isSuspended
      ? 'its writes wait until the store has recorded the loss of its peer'
      : hasData
        ? undefined
        : 'no good copy is in reach';
    return { status: 'up', hindrance, info: { exposed_devs: `/dev/drbd${state.minor}` } };
  },

  async start(drbd) {
    const keeper = keeperOf(drbd);
    if (!keeper) throw new Error("this node's copy is not started");
    await awaitEarlierTools(drbd);
    drbd.memo.set({ disk: drbd.values.disk });
    await promote(drbd, keeper).catch(async (error: unknown) => {
      if (!drbd.shutdown.aborted) await demote({ ...drbd, signal: drbd.shutdown });
      throw error;
    });
  },

  async stop(drbd) {
    await awaitEarlierTools(drbd);
    if (isOfAnother(drbd)) return;
    await demote(drbd);
    if (drbd.memo.get() && !drbd.peerAccess?.isOwner()) await keeperOf(drbd)?.noteFence(drbd.signal);
    keeperOf(drbd)?.wake();
  },

  /**
   * Writes that are held back would keep the filesystem mounted, so they are let through, and all later ones fail.
   * The former end as if they had succeeded, which is why this waits for the processes' kill and the addresses.
   */
  fence(drbd) {
    if (!drbd.memo.get() || !findTool('drbdadm')) return [];
    const command = (...args: string[]): string[] => [
      requireTool('drbdadm'),
      ...drbdadmCall(drbd, ...args).slice(1),
    ];
    return [
      { release: [command('disconnect', '--force'), command('detach', '--force'), command('resume-io')] },
      { afterwards: command('secondary') },
    ];
  },

  watch: (drbd, onChange) => changesOf(drbd).add(onChange),
};
