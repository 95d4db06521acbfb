import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import { formatPath } from '../../../src/config/language/object-path.js';
import type { DataPath, ReplicaSet, Resource } from '../../../src/drivers/driver.js';
import type { PeerAccess } from '../../../src/drivers/peer-access.js';
import type { VolumeAccess } from '../../../src/drivers/volume-access.js';
import { isExitRecorder } from '../../../src/host/process/exit-record.js';
import { signalProcess } from '../../../src/host/system/procfs.js';
import { objectKey } from '../../../src/store/objects.js';
import { dataPathsOf } from '../model/data-layout.js';
import { type BoundResource, containerOf } from '../model/declared.js';
import { isSync, targetsOf } from '../model/jobs.js';
import { holdsRole } from '../model/role.js';
import type { LocalInstance } from './local-instance.js';
import { reservationAccessOf } from './reservations.js';

// What a driver sees of a resource and of its instance.

export interface Signals {
  /** Aborted when the work is no longer wanted, or the daemon ends. */
  signal: AbortSignal;
  shutdown: AbortSignal;
}

/** What differs from one driver call to the next. */
interface DriverCall
  extends Signals,
    Partial<Pick<Resource, 'isFoundationUp' | 'isSelected' | 'isResumed' | 'runId'>> {
  action?: ResourceAction;
  /** When `signal` times out. */
  limitMs?: number;
}

const NEVER_ABORTED = new AbortController().signal;

export function driverView(local: LocalInstance, resource: BoundResource, call: DriverCall): Resource {
  const { ledger, dataLedger, path } = local;
  const { config, values, driver } = resource;
  const { rid } = config;
  const {
    signal,
    shutdown,
    action,
    runId,
    isFoundationUp = true,
    isSelected = false,
    isResumed = false,
  } = call;
  return {
    signal,
    shutdown,
    isFoundationUp,
    isSelected,
    isResumed,
    isExclusive: local.isExclusive(resource),
    runId,
    exitFile: runId && local.history.exitFileOf(runId),
    rid,
    values,
    processes: local.family(rid, runId),
    commands: local.commands.of(rid, {
      action,
      limitMs: call.limitMs ?? values.timeout,
      // What a fence itself runs needs no lease.
      assertLease: local.isFenced(resource) ? undefined : local.leaseCheckFor(resource),
    }),
    limits: config.limits ?? [],
    task: driver?.run && { running: local.jobs.countOf(rid), last: dataLedger.state.lastRuns[rid] },
    sync: isSync(resource)
      ? {
          record: dataLedger.state.syncs[rid],
          isUnresolved: config.late?.some((name) => !(name in values)) ?? false,
          targets: local.declared && ledger.started[rid] ? targetsOf(local.declared, resource) : [],
        }
      : undefined,
    replicaSet: config.inReplicaSet === 'replicates' ? replicaSetOf(local, rid) : undefined,
    peerAccess: driver?.copy || config.copyOf ? peerAccessOf(local, config.copyOf ?? rid) : undefined,
    reservation: reservationAccessOf(local, resource),
    pathsOfOthers: () =>
      local.node.neighbours().flatMap((other) => (other === local ? [] : pathsInUse(other))),
    othersOnTop: () => othersOnTop(local, resource),
    data: (kind, name) => local.readData(rid, { namespace: path.namespace, kind, name }),
    hasData: (kind, name) => local.link?.readData({ namespace: path.namespace, kind, name }) !== undefined,
    volumes: local.link?.volumesFor(rid) as VolumeAccess,
    network: (name) => local.link?.network(name) ?? { refusal: 'the store is not read yet', isPassing: true },
    array: (name) => local.link?.readArray(name) ?? {},
    endpoints: {
      of: (name) => local.node.endpoints.endpointsOf(objectKey({ namespace: path.namespace, name })),
      watch: (name, onChange) =>
        local.node.endpoints.watchEndpoints(objectKey({ namespace: path.namespace, name }), onChange),
    },
    peers: () => {
      const { nodes = [], drpnodes = [] } = local.declared?.object ?? {};
      return [...nodes, ...drpnodes].filter((node) => node !== local.spec?.node);
    },
    siblingIds: () => local.resources().map((other) => other.config.rid),
    sibling: (sibling) => local.observations.find(sibling),
    residentsOf: (container) =>
      local
        .resources()
        .flatMap(
          (other) => (containerOf(other) === container && local.observations.find(other.config.rid)) || [],
        ),
    withoutSecrets: (text, others) => local.withoutSecrets(text, others),
    resolver: () => local.link?.resolver() ?? { servers: [], search: [] },
    signalSibling: (sibling, name) => signalResource(local, sibling, name, call),
    object: { ...path, id: config.objectId },
    host: local.host,
    output: runId && driver?.run ? local.history.logOf({ id: runId, rid }) : local.output(rid),
    hasFormerSecrets: () => local.dataVersions.outdated(resource).some((used) => used.startsWith('sec/')),
    reportCheck: (failure) => local.awaitedChecks.note(rid, local.withoutSecrets(failure)),
    log: (message) => local.log(rid, local.withoutSecrets(message)),
    memo: { get: () => ledger.started[rid]?.memo, set: (memo) => ledger.setMemo(rid, memo) },
    provisionMemo: {
      get: () => dataLedger.provisionOf(config)?.memo,
      set: (memo) => dataLedger.amendProvision(config, { memo }),
    },
  };
}

function replicaSetOf(
  { replica: { record }, spec, link, ledger }: LocalInstance,
  rid: string,
): ReplicaSet | undefined {
  if (!record || !spec || !link) return undefined;
  return {
    node: spec.node,
    record,
    isPromoted: holdsRole(ledger.started[rid]?.role),
    key: link.objectKey,
    loginKeys: link.loginKeys,
  };
}

function peerAccessOf(local: LocalInstance, rid: string): PeerAccess | undefined {
  if (!local.node.cluster) return undefined;
  const { node, records, key, lease } = local.node.cluster;
  const isStarted = (): boolean => local.ledger.started[rid] !== undefined;
  return {
    isStarted,
    node,
    records,
    key,
    owner: formatPath(local.path),
    nodes: () => [...(local.declared?.object.nodes ?? []), ...(local.declared?.object.drpnodes ?? [])],
    sparesLastCopy: () => {
      const request = local.spec?.orders?.request;
      return request?.node !== undefined && !request.force;
    },
    // A claim that is revoked still counts, as the stop has writes to finish.
    isOwner: () => {
      const claim = local.spec?.claim;
      return isStarted() && claim !== undefined && lease.covers(claim.epoch);
    },
  };
}

/** For a call that does no work of its own. */
export const idleView = (local: LocalInstance, resource: BoundResource): Resource =>
  driverView(local, resource, { signal: NEVER_ABORTED, shutdown: NEVER_ABORTED });

/** Has each started resource tell the network again that it is here. */
export function announce(local: LocalInstance): void {
  for (const [rid, { phase }] of Object.entries(local.ledger.started)) {
    const resource = phase === 'started' ? local.running(rid) : undefined;
    resource?.driver?.announce?.(idleView(local, resource));
  }
}

export function ownedPaths({ path: owner }: LocalInstance, resources: readonly BoundResource[]): DataPath[] {
  return resources.flatMap((resource) =>
    dataPathsOf(resource).map((path) => ({
      path,
      owner: `${resource.config.rid} of ${formatPath(owner)}`,
      ...(resource.driver?.usesBareDevices && owner.kind === 'svc' && { isBare: true }),
    })),
  );
}

function othersOnTop(
  local: LocalInstance,
  { driver, values }: BoundResource,
): ReturnType<Resource['othersOnTop']> {
  return local.node.neighbours().flatMap((other) =>
    (other === local ? [] : other.resources())
      .filter(({ config }) => driver?.isBeneath?.(values, config.texts))
      .map(({ config: { rid } }) => ({
        owner: `${rid} of ${formatPath(other.path)}`,
        isStarted: other.running(rid) !== undefined,
      })),
  );
}

function pathsInUse(local: LocalInstance): DataPath[] {
  const hasData = ({ config: { rid }, values }: BoundResource): boolean =>
    Boolean(local.dataLedger.state.provisioned[rid] || local.running(rid) || !values.unprovision);
  return ownedPaths(local, local.resources().filter(hasData));
}

async function signalResource(
  local: LocalInstance,
  rid: string,
  signal: NodeJS.Signals,
  call: DriverCall,
): Promise<void> {
  const resource = local.running(rid);
  if (!resource && !local.declared?.resources.has(rid))
    throw new Error(`there is no resource ${rid} to signal`);
  if (!resource) return;
  if (resource.driver?.signal) await resource.driver.signal(driverView(local, resource, call), signal);
  else {
    const oldest = (await local.family(rid).members()).find(({ pid }) => !isExitRecorder(pid));
    if (oldest) signalProcess(oldest, signal);
  }
  local.log(rid, `was sent ${signal}`);
}
