import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { membershipKind } from '../../crds/membership.js';
import { ClusterNode } from '../cluster/cluster-node.js';
import { setEmbeddedStoreAside } from '../cluster/etcd/migration.js';
import { Stonith } from '../cluster/fencing/stonith.js';
import { readIdentity, vaultOf } from '../cluster/membership/identity.js';
import { leadWhenNamed } from '../cluster/membership/leadership.js';
import { MEMBERSHIP_KEY } from '../cluster/membership/store.js';
import { ClusterKeys } from '../cluster/pki/cluster-keys.js';
import { renewIfDue } from '../cluster/pki/renewal.js';
import { QuorumRecovery } from '../cluster/quorum/recovery.js';
import type { Catalog } from '../config/catalog.js';
import { LiveZone } from '../dns/live-zone.js';
import { EndpointIndex } from '../endpoints/endpoint-index.js';
import { StoreUnavailable } from '../errors.js';
import { type DaemonFlags, flagWords } from '../host/daemon-flags.js';
import type { Host } from '../host/host.js';
import { shieldOpenDescriptors } from '../host/process/spawn.js';
import { bootFolder, keyringFile, type Paths } from '../host/system/paths.js';
import type { Forecasts, OrderCheck, WriteServices } from '../operations/context.js';
import type { DaemonControl } from '../operations/daemon-control.js';
import type { NodeAgent } from '../operations/node-agent.js';
import {
  forgetSerial,
  MemberSerial,
  OlderState,
  openLoneSerial,
  type StateSerial,
} from '../recovery/state-serial.js';
import { sealingWrites } from '../rotation/resealing.js';
import { Rotator } from '../rotation/rotator.js';
import type { Controller } from '../runtime/controller.js';
import { EvalContextReader } from '../runtime/eval-context-reader.js';
import { EventRecorder } from '../runtime/events.js';
import { LastKnown } from '../runtime/last-known.js';
import { Mirror } from '../runtime/mirror.js';
import { Runtime } from '../runtime/runtime.js';
import { Vault } from '../secrets/vault.js';
import { compactPeriodically } from '../store/compactor.js';
import { keepBelowQuota } from '../store/etcd/space-keeper.js';
import { ensureFormat } from '../store/format.js';
import { assertStoreIntact } from '../store/lmdb-check.js';
import { LmdbStore } from '../store/lmdb-store.js';
import { storeFile } from '../store/lmdb-tables.js';
import type { Store } from '../store/store.js';
import { mergingWrites } from '../store/write-merger.js';
import { abortable, settlesWithin, sleep } from '../util/time.js';
import { startMemberUpkeep } from './member-upkeep.js';
import type { MetricsEndpoint } from './metrics/endpoint.js';
import { keepSerial } from './serial-keeper.js';
import { serve } from './serving.js';
import type { WebhookEndpoint } from './webhook/endpoint.js';

/** The API opens once statuses reflect the host, not the last daemon's memory of it, or after this long. */
const FIRST_LOOK_MS = 2000;
/** How long a stopping daemon waits for passes that cannot be interrupted. */
const STOP_WAIT_MS = 5000;
const STORE_RETRY_MS = 100;
/** How long a member waits for etcd before it repairs and fences from what the last daemon knew. */
const STORE_PATIENCE_MS = 1000;

export interface DaemonOptions extends DaemonFlags {
  paths: Paths;
  env: NodeJS.ProcessEnv;
  /** The path of the `kedge` program. */
  program: string;
  /** Whether to log to stderr as well. */
  echo: boolean;
}

export interface ControllerSetting {
  host: Host;
  evalContexts: EvalContextReader;
  writes: WriteServices;
  zone: LiveZone;
  endpoints: EndpointIndex;
  /** Absent on a lone node. */
  cluster: ClusterNode | undefined;
  stonith: Stonith | undefined;
  serial: StateSerial;
}

/** The parts that bin/ chooses. */
export interface DaemonParts {
  catalog: Catalog;
  nodeControllers(setting: ControllerSetting): { controllers: Controller[]; agent: NodeAgent };
  orderCheck(setting: ControllerSetting): OrderCheck;
  forecasts(setting: ControllerSetting): Forecasts;
  /** Those of which a cluster runs one set. They are made anew for each term. */
  leaderControllers(setting: ControllerSetting): Controller[];
}

/** What lasts for as long as the daemon does. */
export interface Foundation extends DaemonOptions, DaemonParts {
  host: Host;
  log: Logger;
  nodename: string;
  metrics: MetricsEndpoint | undefined;
  webhook: WebhookEndpoint | undefined;
}

interface OpenStore {
  store: Store;
  vault: Vault;
  serial: StateSerial;
  cluster?: ClusterNode;
}

async function openEmbeddedStore({ paths, host }: Foundation): Promise<OpenStore> {
  await assertStoreIntact(paths.store, host.processes);
  if (!existsSync(storeFile(paths.store))) forgetSerial(paths);
  const vault = await Vault.open(keyringFile(paths));
  const store = new LmdbStore(paths.store);
  try {
    return { store, vault, serial: await openLoneSerial(paths, store) };
  } catch (error) {
    await store.close();
    throw error;
  }
}

async function openStore(foundation: Foundation): Promise<OpenStore> {
  const { paths } = foundation;
  const identity = readIdentity(paths);
  if (!identity) return openEmbeddedStore(foundation);
  setEmbeddedStoreAside(paths);
  forgetSerial(paths);
  const serial = new MemberSerial(paths, identity);
  await renewIfDue({ ...foundation, identity });
  const restartArguments = ['daemon', 'start', ...flagWords(foundation)];
  const cluster = new ClusterNode({ ...foundation, identity, restartArguments });
  return {
    cluster,
    vault: vaultOf(paths, identity),
    store: cluster.store,
    serial: serial.use(cluster.store),
  };
}

/** A member starts while etcd is down, as after a power cut, and waits here for that to end. */
async function whenAvailable(work: () => Promise<void>, signal: AbortSignal): Promise<void> {
  for (; ; await sleep(STORE_RETRY_MS, signal)) {
    try {
      return await abortable(work(), signal);
    } catch (error) {
      if (!(error instanceof StoreUnavailable)) throw error;
    }
  }
}

/** Starts the node's controllers once the store has been read, and before that those that can do without it. */
async function startNodeControllers(
  { paths, log, metrics }: Foundation,
  { writes, cluster, serial }: ControllerSetting,
  { controllers, store, signal }: { controllers: Controller[]; store: Store; signal: AbortSignal },
): Promise<Runtime> {
  const early = controllers.find((controller) => controller.versionToKeep);
  const folder = join(bootFolder(paths), 'last-known');
  // What was kept as a member would be out of date by the time that the node is one again.
  if (!cluster) rmSync(folder, { recursive: true, force: true });
  const mirror = cluster
    ? new LastKnown(writes.mirror, folder, (object) => early?.versionToKeep?.(object))
    : writes.mirror;
  const runtime = new Runtime(controllers, { ...writes, mirror, store, log, meter: metrics?.meter });
  const startEarly = (): void => runtime.start((controller) => controller === early);
  const timer = cluster && setTimeout(startEarly, STORE_PATIENCE_MS);
  try {
    await whenAvailable(async () => {
      await ensureFormat(writes.store);
      await serial.checkAgainstStore();
      await mirror.load();
    }, signal);
  } catch (error) {
    await settlesWithin(runtime.stop(), STOP_WAIT_MS);
    throw error;
  } finally {
    clearTimeout(timer);
  }
  runtime.start();
  return runtime;
}

async function untilAborted(signal: AbortSignal): Promise<void> {
  await sleep(Number.POSITIVE_INFINITY, signal).catch(() => {});
}

/** Runs the controllers until the signal is aborted. `onSettled` is called after their first look. */
async function runControllers(
  foundation: Foundation,
  setting: ControllerSetting,
  controllers: Controller[],
  { signal, onSettled }: { signal: AbortSignal; onSettled(): void },
): Promise<void> {
  const { log, nodename: node } = foundation;
  const meter = foundation.metrics?.meter;
  const { writes, cluster } = setting;
  const { mirror } = writes;
  // The embedded store groups its commits by itself.
  const store = cluster ? mergingWrites(writes.store) : writes.store;
  const runtimes = [await startNodeControllers(foundation, setting, { controllers, store, signal })];
  const following = mirror.follow(signal);
  let latestTerm: AbortSignal | undefined;
  void compactPeriodically(store, { log, isLeading: () => latestTerm?.aborted === false }, signal);
  const lead = async (termStore: Store, term: AbortSignal): Promise<void> => {
    const asLeader = { ...writes, store: termStore };
    const runtime = new Runtime(foundation.leaderControllers({ ...setting, writes: asLeader }), {
      ...asLeader,
      log,
      meter,
    });
    runtimes[1] = runtime;
    runtime.start();
    latestTerm = term;
    if (cluster) void keepBelowQuota(cluster.store, log, term);
    await untilAborted(term);
    await settlesWithin(runtime.stop(), STOP_WAIT_MS);
  };
  const leading = cluster ? leadWhenNamed({ node, store, mirror, log }, lead, signal) : lead(store, signal);
  cluster?.markReady();
  // Twice, as each set gives the other work.
  for (const runtime of [...runtimes, ...runtimes]) await runtime.idle(signal).catch(() => {});
  onSettled();
  await untilAborted(signal);
  await Promise.all([settlesWithin(runtimes[0]?.stop() ?? following, STOP_WAIT_MS), leading, following]);
}

/** Opens the node's store, and runs the controllers and the API on it. Returns the way to close all that. */
export async function assemble(foundation: Foundation, daemon: DaemonControl): Promise<() => Promise<void>> {
  const { paths, host, log, nodename, program, catalog, listen } = foundation;
  const { store: bareStore, vault, serial, cluster } = await openStore(foundation);
  const store = sealingWrites(bareStore, vault);
  /** Run last to first, on a stop or on a start that fails. */
  const closers: (() => unknown)[] = [() => (cluster ?? store).close()];
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer();
  };
  try {
    shieldOpenDescriptors();
    const mirror = new Mirror(store, log);
    foundation.metrics?.follow(mirror, cluster);
    closers.push(keepSerial(serial, mirror, cluster?.identity.node));
    mirror.subscribe(
      ({ kind }) =>
        kind === membershipKind.name && cluster?.takeMembership(mirror.get(membershipKind, MEMBERSHIP_KEY)),
    );
    const evalContexts = new EvalContextReader(
      { nodename, etc: paths.etc, var: paths.var, program },
      catalog,
    );
    const events = new EventRecorder(cluster ? mergingWrites(store) : store, nodename, log);
    const keys = new ClusterKeys(store, vault);
    const writes: WriteServices = {
      store,
      mirror,
      events,
      vault,
      catalog,
      keys,
      evalContext: () => evalContexts.read(mirror),
    };
    if (foundation.webhook) closers.push(foundation.webhook.follow(writes));
    const zone = new LiveZone(mirror, evalContexts, log);
    const endpoints = new EndpointIndex(mirror);
    const stonith =
      cluster && new Stonith({ ...writes, host, evalContexts, membership: () => cluster.membership });
    const evalContext = () => (mirror.revision > 0 ? writes.evalContext() : undefined);
    const fencing = stonith &&
      cluster && { stonith, quorumRecovery: new QuorumRecovery({ cluster, stonith, evalContext, log }) };
    const setting = { host, evalContexts, writes, zone, endpoints, cluster, stonith, serial };
    const { controllers, agent } = foundation.nodeControllers(setting);
    foundation.metrics?.followServices({ ...writes, agent });

    const ending = new AbortController();
    let running: Promise<void> = Promise.resolve();
    const settled = new Promise<void>((onSettled, reject) => {
      running = runControllers(foundation, setting, controllers, { signal: ending.signal, onSettled }).catch(
        (error: unknown) => {
          if (ending.signal.aborted) return;
          log.error({ err: error }, 'cannot run the controllers');
          reject(error);
          // Its guard must not vote on from what it has forgotten, nor start another daemon.
          if (error instanceof OlderState) daemon.stop(async () => cluster?.stopCompanions());
        },
      );
    });
    const refresh = agent.refresh.bind(agent);
    const rotating = new Rotator({ ...writes, node: nodename, paths, cluster, refresh, log }).run(
      ending.signal,
    );
    closers.push(() => {
      ending.abort();
      return Promise.all([running, settlesWithin(rotating, STOP_WAIT_MS)]);
    });
    if (cluster) startMemberUpkeep({ ...writes, paths, cluster, daemon, log }, ending.signal);
    // The embedded store always answers, so its contents are waited for however many they are.
    if (!cluster) await Promise.race([settled, mirror.reached(1)]);
    await settlesWithin(settled, FIRST_LOOK_MS);
    closers.push(
      await serve(
        {
          ...writes,
          agent,
          objectionTo: foundation.orderCheck(setting),
          forecasts: foundation.forecasts(setting),
          host,
          evalContexts,
          zone,
          endpoints,
          logs: host.logs,
          cluster,
          fencing,
          daemon,
        },
        { socket: paths.socket, listen, log },
      ),
    );
  } catch (error) {
    await close();
    if (error instanceof OlderState) await cluster?.stopCompanions();
    throw error;
  }
  return close;
}
