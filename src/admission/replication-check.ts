import { groupOf } from '../config/catalog.js';
import type { Evaluator } from '../config/evaluator.js';
import { replicationKeywords } from '../config/keywords/replication.js';
import { parseBoolean } from '../config/language/converters.js';
import { DEFAULT } from '../config/language/sections.js';

// What `topology: replicated` demands of a service as a whole.

export interface ReplicationFault {
  section: string;
  keyword?: string;
  message: string;
  isWarning?: boolean;
}

const NO_EFFECT = 'has no effect without topology = replicated';

const isSet = (evaluator: Evaluator, rid: string, keyword: string): boolean =>
  parseBoolean(evaluator.value(rid, keyword)?.text ?? '') === true;

function replicatingIn(evaluator: Evaluator) {
  return evaluator.resourceIds().flatMap((rid) => {
    const driver = evaluator.catalog.driver(evaluator.driverId(rid));
    if (!driver?.replicates?.takesPart(evaluator.texts(rid, driver.keywords).texts)) return [];
    return { rid, id: driver.id, ...driver.replicates };
  });
}

function inOtherTopology(evaluator: Evaluator): ReplicationFault[] {
  const written = [
    ...Object.keys(replicationKeywords).map((keyword) => ({ section: DEFAULT, keyword })),
    ...evaluator.resourceIds().map((section) => ({ section, keyword: 'role' })),
  ].filter(({ section, keyword }) => evaluator.written(section, keyword) !== undefined);
  return [
    ...written.map((place) => ({ ...place, message: NO_EFFECT, isWarning: true })),
    ...replicatingIn(evaluator)
      .filter(({ isOnlyUse }) => isOnlyUse)
      .map(({ rid, id }) => ({
        section: rid,
        message: `${id} needs topology = replicated in its service, also on one node`,
      })),
  ];
}

function faultsOfResource(evaluator: Evaluator, section: string, replicates: boolean): ReplicationFault[] {
  const role = evaluator.value(section, 'role')?.text;
  const fault = (applies: unknown, keyword: string | undefined, message: string) =>
    applies ? { section, keyword, message } : [];
  const isOwnVolume = groupOf(section) === 'volume' && !role;
  return [
    fault(
      replicates && role,
      'role',
      'cannot be set on the resource that replicates, which takes either role',
    ),
    ...['optional', 'standby'].map((keyword) =>
      fault(
        replicates && isSet(evaluator, section, keyword),
        keyword,
        'cannot be true for the resource that replicates',
      ),
    ),
    fault(
      role && isSet(evaluator, section, 'standby'),
      'standby',
      'cannot be true for a resource with a role',
    ),
    fault(
      groupOf(section) === 'sync',
      undefined,
      'a replicated service copies its data itself, and takes no sync',
    ),
    fault(
      isOwnVolume && !evaluator.value(section, 'access')?.text.endsWith('x'),
      'access',
      'must be rwx, as every node of a replicated service uses a volume of its own',
    ),
    fault(
      !role && isSet(evaluator, section, 'shared'),
      'shared',
      'needs role = primary, or every node would use the same storage at once',
    ),
  ].flat();
}

/** An address that is the same everywhere can be up on one node only. */
function sharedAddresses(evaluator: Evaluator, nodes: readonly string[]): ReplicationFault[] {
  const [first, second] = nodes;
  if (!first || !second) return [];
  const nameOn = (node: string, rid: string) => evaluator.as(node).value(rid, 'name')?.text;
  return evaluator
    .resourceIds()
    .filter((rid) => evaluator.driverId(rid) === 'ip.host' && !isSet(evaluator, rid, 'disable'))
    .filter(
      (rid) => evaluator.value(rid, 'role')?.text !== 'primary' && nameOn(first, rid) === nameOn(second, rid),
    )
    .map((section) => ({ section, message: 'several nodes would take this address; add role = primary' }));
}

/** Throws if the service's keywords do not evaluate. */
export function replicationFaultsOf(evaluator: Evaluator): ReplicationFault[] {
  const { topology, scale, nodes, drpnodes, sync_replicas, min_replicas } = evaluator.objectValues();
  if (topology !== 'replicated') return inOtherTopology(evaluator);
  const [app, rival] = replicatingIn(evaluator);
  const fault = (applies: unknown, keyword: string, message: string) =>
    applies ? { section: DEFAULT, keyword, message } : [];
  const ways = 'an app.postgres, an app.ocf with promotable = true, or an app with a promote command';
  const asksForSync = (keyword: 'sync_replicas' | 'min_replicas', value: number) =>
    fault(
      app && !app.canSync && value > 0 && evaluator.written(DEFAULT, keyword) !== undefined,
      keyword,
      `cannot be honoured, as ${app?.id} replicates asynchronously`,
    );
  return [
    fault(evaluator.object.path.kind !== 'svc', 'topology', 'only a service can be replicated'),
    fault(!app, 'topology', `a replicated service needs a resource that replicates: ${ways}`),
    rival ? { section: rival.rid, message: `only one resource can replicate, and ${app?.rid} does` } : [],
    fault(
      scale !== undefined,
      'scale',
      'a replicated service cannot be scaled; it runs on each of its nodes',
    ),
    fault(drpnodes.length > 0, 'drpnodes', 'a replicated service has no recovery nodes; list them in nodes'),
    fault(
      min_replicas > sync_replicas,
      'min_replicas',
      `cannot exceed sync_replicas, which is ${sync_replicas}`,
    ),
    asksForSync('sync_replicas', sync_replicas),
    asksForSync('min_replicas', min_replicas),
    ...evaluator.resourceIds().map((rid) => faultsOfResource(evaluator, rid, rid === app?.rid)),
    sharedAddresses(evaluator, nodes),
  ].flat();
}
