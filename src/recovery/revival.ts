import { findKind, KINDS_WITH_A_HOME } from '../../crds/index.js';
import type { KedgeObject, OwnerReference } from '../../crds/meta.js';
import { networkKind } from '../../crds/network.js';
import type { Orders } from '../../crds/orders.js';
import type { Service, ServiceStatus } from '../../crds/service.js';
import { SOURCE_KINDS, type Source } from '../../crds/source.js';
import { type Credential, credentialKind } from '../../crds/user.js';
import { runnableKind, volumeKind } from '../../crds/volume.js';
import { formatPath, pathOf } from '../config/language/object-path.js';
import type { Backup } from './backup.js';
import { standingOrders } from './standing-orders.js';

// What an object of a backup becomes in a store that lacks it. Pure.

/** The node or cluster that is restored to. */
export interface Destination {
  node: string;
  isClustered: boolean;
  /** The nodes that may run services. */
  workers: readonly string[];
  /** Those of them that are out, or have no daemon, and so cannot say what they have. */
  absentees: readonly string[];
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
function memoryOf(saved: Service, setting: RevivalSetting): ServiceStatus | undefined {
  const { backup, destination } = setting;
  const status = saved.status as ServiceStatus;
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
    slices: slices && {
      names: slices.names,
      orders: revivedOrders(slices.orders, doubtAbout(saved, setting)),
    },
  };
}

function statusOf(saved: KedgeObject, setting: RevivalSetting): object | undefined {
  const { kind, status } = saved;
  if (!status) return undefined;
  // Its controller may have noted there what it made.
  if (!findKind(kind)) return { ...status, ...UNOBSERVED };
  if (runnableKind(kind)) return memoryOf(saved as Service, setting);
  if (kind === networkKind.name) return { ...status, ...UNOBSERVED, faults: undefined, isClosing: undefined };
  if (!SOURCE_KINDS.some(({ name }) => name === kind)) return undefined;
  // What was about to be pruned then must be judged again.
  const inventory = (status as NonNullable<Source['status']>).inventory.map(({ leaving: _, ...entry }) => ({
    ...entry,
    uid: setting.uidOf(entry.uid),
  }));
  return { ...UNOBSERVED, inventory };
}

/** With the uids that they have in the destination. */
export const ownersOf = (
  { metadata }: KedgeObject,
  { uidOf }: RevivalSetting,
): OwnerReference[] | undefined =>
  metadata.ownerReferences?.map((owner) => ({ ...owner, uid: uidOf(owner.uid ?? '') }));

function homeOf(
  { kind, metadata }: KedgeObject,
  { backup, destination }: RevivalSetting,
): string | undefined {
  if (!destination.isClustered || !KINDS_WITH_A_HOME.includes(kind)) return undefined;
  const { node, workers } = destination;
  return [metadata.homeNode ?? backup.node, node, ...workers].find((name) => workers.includes(name));
}

const nodesOf = (objects: readonly KedgeObject[]): string[] => [
  ...new Set(objects.flatMap((object) => Object.keys((object as Service).status?.instances ?? {}))),
];

/** The volumes among these objects, and those that they use. */
function volumesOf(objects: readonly KedgeObject[], { objects: all }: Backup): KedgeObject[] {
  const paths = objects.map((object) => formatPath(pathOf(object)));
  return all.filter(
    (one) =>
      one.kind === volumeKind.name &&
      [formatPath(pathOf(one)), ...(one.metadata.consumers ?? [])].some((path) => paths.includes(path)),
  );
}

/** Why it must not start by itself, if so. */
function doubtAbout(
  object: KedgeObject,
  { backup, destination, takeOver }: RevivalSetting,
): string | undefined {
  // A volume with consumers is up only where they are.
  if (!backup.isClustered || takeOver || !runnableKind(object.kind) || object.metadata.consumers?.length)
    return undefined;
  // A scaler runs through its slices, whose orders it replaces with its own.
  const { status, metadata } = object as Service;
  const slices = status?.slices
    ? backup.objects.filter((one) => one.metadata.scalerUid === metadata.uid)
    : [];
  const running = [object, ...slices];
  const strangers = nodesOf(running).filter((node) => !destination.workers.includes(node));
  if (strangers.length > 0)
    return `it may still run on ${strangers.join(' or ')}; \`unfreeze\` it once it surely does not`;
  if (destination.absentees.length === 0) return undefined;
  // Only a node's own disk tells whether it has used a volume since the backup.
  const unheard = nodesOf(volumesOf(running, backup)).filter((node) => destination.absentees.includes(node));
  return unheard.length > 0
    ? `newer data may be on ${unheard.join(' or ')}; \`unfreeze\` it once the daemon runs there`
    : undefined;
}

function revivedOrders(saved: KedgeObject['orders'], doubt: string | undefined): Orders | undefined {
  const orders = standingOrders(saved);
  return doubt ? { ...orders, frozen: true } : orders;
}

export function revived(saved: KedgeObject, setting: RevivalSetting): { object: KedgeObject; note?: string } {
  const { metadata, spec } = saved;
  const doubt = doubtAbout(saved, setting);
  const object = {
    ...saved,
    metadata: {
      ...metadata,
      resourceVersion: '0',
      homeNode: homeOf(saved, setting),
      ownerReferences: ownersOf(saved, setting),
      scalerUid: metadata.scalerUid && setting.uidOf(metadata.scalerUid),
    },
    spec:
      saved.kind === credentialKind.name
        ? { ...spec, userUid: setting.uidOf((saved as Credential).spec.userUid) }
        : spec,
    orders: revivedOrders(saved.orders, doubt),
    status: statusOf(saved, setting),
  };
  return { object, note: doubt && `frozen, as ${doubt}` };
}
