import { runnableKind } from '../../crds/volume.js';
import { groupOf } from '../config/catalog.js';
import type { Evaluator } from '../config/evaluator.js';
import { isStonithSection } from '../config/keywords/stonith.js';
import { parseBoolean } from '../config/language/converters.js';
import { DEFAULT, splitScope, splitSectionId } from '../config/language/sections.js';

// What is valid, and yet would make a takeover unsafe. An apply warns of these, and so does `doctor`.

export interface TakeoverRisk {
  section: string;
  problem: string;
  remedy: string;
}

/** Saying `shared = false`, or copying the data with a sync or DRBD, shows that each node has a device of its own. */
function unsharedDevice(evaluator: Evaluator): TakeoverRisk[] {
  const { catalog, object } = evaluator;
  if (object.path.kind !== 'svc') return [];
  const isSet = (rid: string, key: string): boolean =>
    parseBoolean(evaluator.value(rid, key)?.text ?? '') === true;
  const rids = evaluator.resourceIds();
  // Of a replicated service, only what goes with the role is taken over.
  const isReplicated = evaluator.value(DEFAULT, 'topology')?.text === 'replicated';
  const devices = rids.filter(
    (rid) =>
      (!isReplicated || evaluator.value(rid, 'role')?.text === 'primary') &&
      catalog.driver(evaluator.driverId(rid))?.isOnBlockDevice &&
      !isSet(rid, 'disable') &&
      !isSet(rid, 'standby'),
  );
  const [section] = devices;
  const isDecided = (rid: string): boolean => evaluator.written(rid, 'shared') !== undefined;
  const copies = (rid: string): boolean =>
    groupOf(rid) === 'sync' || catalog.driver(evaluator.driverId(rid))?.isReplicatedDisk === true;
  if (!section || devices.some(isDecided) || rids.some(copies)) return [];
  const { topology, nodes, drpnodes } = evaluator.objectValues();
  if (topology === 'flex' || nodes.length + drpnodes.length < 2) return [];
  return [
    {
      section,
      problem:
        'its block device is not marked shared, so a takeover does not wait until the lost node is known to be off',
      remedy: 'set shared = true if the nodes see the same device, or shared = false if each has its own',
    },
  ];
}

/** A numbered section means "the other node", which is a different device for each of the two. */
function unscopedStonith({ object }: Evaluator): TakeoverRisk[] {
  if (!runnableKind(object.path.kind) && object.path.kind !== 'ccfg') return [];
  return [...object.sections]
    .filter(([section, keys]) => {
      const differsByNode = ([key, text]: [string, string]): boolean =>
        key === 'node' || splitScope(key).scope !== undefined || /\{|KEDGE_STONITH_NODE/.test(text);
      const isNumbered = isStonithSection(section) && /^\d+$/.test(splitSectionId(section).index ?? '');
      return isNumbered && keys.size > 0 && ![...keys].some(differsByNode);
    })
    .map(([section]) => ({
      section,
      problem:
        'it has no scoped keyword, so both nodes use the same device and one of them would power itself off',
      remedy: 'scope it, as in target@NODE, or name the section after the node that it powers off',
    }));
}

/** It reaches neither a volume nor a ZFS filesystem, and its author would think them protected. */
function idleReservation(evaluator: Evaluator): TakeoverRisk[] {
  const { catalog, object } = evaluator;
  if (!runnableKind(object.path.kind) || !parseBoolean(evaluator.written(DEFAULT, 'scsireserv') ?? ''))
    return [];
  const takesIt = (rid: string): boolean =>
    catalog.keywordsOf(evaluator.driverId(rid)).find('scsireserv') !== undefined;
  if (evaluator.resourceIds().some(takesIt)) return [];
  return [
    {
      section: DEFAULT,
      problem: 'scsireserv has no effect, as no resource here has a disk to reserve',
      remedy: 'for a volume, set it in the pool; for ZFS, declare the pool as a disk.zpool',
    },
  ];
}

function reservedStandby(evaluator: Evaluator): TakeoverRisk[] {
  if (!runnableKind(evaluator.object.path.kind)) return [];
  const isSet = (rid: string, key: string): boolean =>
    evaluator.keywordsOf(rid)?.find(key) !== undefined &&
    parseBoolean(evaluator.value(rid, key)?.text ?? '') === true;
  return evaluator
    .resourceIds()
    .filter((rid) => isSet(rid, 'scsireserv') && isSet(rid, 'standby'))
    .map((section) => ({
      section,
      problem: 'scsireserv has no effect, as a standby resource is up on every node',
      remedy: 'set one of the two to false',
    }));
}

/** Throws if the object's keywords do not evaluate. */
export const takeoverRisksOf = (evaluator: Evaluator): TakeoverRisk[] => [
  ...unsharedDevice(evaluator),
  ...unscopedStonith(evaluator),
  ...idleReservation(evaluator),
  ...reservedStandby(evaluator),
];
