import { KINDS_WITH_A_HOME } from '../../crds/index.js';
import type { KedgeObject } from '../../crds/meta.js';
import { networkKind } from '../../crds/network.js';
import type { Service, ServiceStatus } from '../../crds/service.js';
import { SOURCE_KINDS, type Source } from '../../crds/source.js';
import { type Credential, credentialKind } from '../../crds/user.js';
import { runnableKind } from '../../crds/volume.js';
import type { Backup } from './backup.js';
import { standingOrders } from './standing-orders.js';

// What an object of a backup becomes in a store that lacks it. Pure.

/** The node or cluster that is restored to. */
export interface Destination {
  node: string;
  isClustered: boolean;
  /** The nodes that may run services. */
  workers: readonly string[];
}

export interface RevivalSetting {
  backup: Backup;
  destination: Destination;
  takeOver: boolean;
  /** The uid that an object of the backup has here. It differs if the object was made again since. */
  uidOf(uid: string): string;
}

const UNOBSERVED = { observedGeneration: 0, conditions: [], message: 'Restored, and not yet looked at.' };

/** What the hosts cannot tell again, such as how a volume was laid out. */
function memoryOf(status: ServiceStatus, { backup, destination }: RevivalSetting): ServiceStatus | undefined {
  const { layout, sharedBy, slices } = status;
  // A lone node's volumes are wherever its backup is restored.
  const lastUse =
    backup.isClustered || destination.workers.includes(backup.node) ? status.lastUse : undefined;
  if (!layout && !sharedBy && !slices && !lastUse) return undefined;
  return {
    ...UNOBSERVED,
    avail: 'undef',
    overall: 'undef',
    frozen: 'n/a',
    provisioned: 'n/a',
    instances: {},
    layout,
    sharedBy,
    lastUse,
    slices: slices && { names: slices.names, orders: standingOrders(slices.orders) },
  };
}

function statusOf({ kind, status }: KedgeObject, setting: RevivalSetting): object | undefined {
  if (!status) return undefined;
  if (runnableKind(kind)) return memoryOf(status as ServiceStatus, setting);
  if (kind === networkKind.name) return { ...status, ...UNOBSERVED, faults: undefined, isClosing: undefined };
  if (!SOURCE_KINDS.some(({ name }) => name === kind)) return undefined;
  // What was about to be pruned then must be judged again.
  const inventory = (status as NonNullable<Source['status']>).inventory.map(({ leaving: _, ...entry }) => ({
    ...entry,
    uid: setting.uidOf(entry.uid),
  }));
  return { ...UNOBSERVED, inventory };
}

function homeOf(
  { kind, metadata }: KedgeObject,
  { backup, destination }: RevivalSetting,
): string | undefined {
  if (!destination.isClustered || !KINDS_WITH_A_HOME.includes(kind)) return undefined;
  const { node, workers } = destination;
  return [metadata.homeNode ?? backup.node, node, ...workers].find((name) => workers.includes(name));
}

/** The nodes on which it may still be running, and that nothing here would hear of. */
function strangersOf(object: KedgeObject, { backup, destination, takeOver }: RevivalSetting): string[] {
  // A volume with consumers is up only where they are.
  if (!backup.isClustered || takeOver || !runnableKind(object.kind) || object.metadata.consumers?.length)
    return [];
  const nodes = Object.keys((object as Service).status?.instances ?? {});
  return nodes.filter((node) => !destination.workers.includes(node));
}

export function revived(saved: KedgeObject, setting: RevivalSetting): { object: KedgeObject; note?: string } {
  const { metadata, spec } = saved;
  const strangers = strangersOf(saved, setting);
  const orders = standingOrders(saved.orders);
  const object = {
    ...saved,
    metadata: {
      ...metadata,
      resourceVersion: '0',
      homeNode: homeOf(saved, setting),
      scalerUid: metadata.scalerUid && setting.uidOf(metadata.scalerUid),
    },
    spec:
      saved.kind === credentialKind.name
        ? { ...spec, userUid: setting.uidOf((saved as Credential).spec.userUid) }
        : spec,
    orders: strangers.length > 0 ? { ...orders, frozen: true } : orders,
    status: statusOf(saved, setting),
  };
  const note = `frozen, as it may still run on ${strangers.join(' or ')}; \`unfreeze\` it once it surely does not`;
  return { object, note: strangers.length > 0 ? note : undefined };
}
