import { setMaxListeners } from 'node:events';
import { dnsBackendKind } from '../../crds/dns-backend.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import type { KedgeObject } from '../../crds/meta.js';
import { networkKind } from '../../crds/network.js';
import { nodeKind } from '../../crds/node.js';
import { poolKind } from '../../crds/pool.js';
import { retainedVolumeKind } from '../../crds/retained-volume.js';
import { serviceKind } from '../../crds/service.js';
import { RUNNABLE_KINDS, volumeKind } from '../../crds/volume.js';
import type { Lease } from '../../src/cluster/membership/lease.js';
import type { Catalog } from '../../src/config/catalog.js';
import { nodeKeywords, SYSLOG_FACILITIES, syslogKeywords } from '../../src/config/keywords/settings.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { formatPath, type ObjectPath, ownerPath } from '../../src/config/language/object-path.js';
import type { LiveZone } from '../../src/dns/live-zone.js';
import type { Driver } from '../../src/drivers/driver.js';
import type { Link } from '../../src/drivers/sync-link.js';
import type { EndpointIndex } from '../../src/endpoints/endpoint-index.js';
import { KedgeError, messageOf, ShuttingDown } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { DrainScope, NodeAgent, ProcessUsage, SyncRequest } from '../../src/operations/node-agent.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  retry,
  type Wake,
} from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { DATA_KINDS } from '../../src/secrets/data-reader.js';
import type { Vault } from '../../src/secrets/vault.js';
import { objectKey } from '../../src/store/objects.js';
import { Notifier } from '../../src/util/notifier.js';
import { isEmpty } from '../../src/util/records.js';
import { instanceKey } from '../instance-facts.js';
import { ActionSlots } from './actions/slots.js';
import { runOnRequest } from './jobs/run-request.js';
import { syncOnRequest } from './jobs/sync-request.js';
import { runTask } from './jobs/tasks.js';
import { announce, driverView } from './local/driver-view.js';
import { planFence } from './local/fence-plan.js';
import { LocalInstance, type NodeServices } from './local/local-instance.js';
import type { NodeFacts } from './model/desired.js';
import { isSync, type SyncPeers } from './model/jobs.js';
import { ghostOf, placeholderOf } from './model/stand-ins.js';
import { InstancePass } from './pass.js';
import { SyncReceiver } from './replication/receiver.js';
import { copyTimesOf } from './replication/records.js';
import { runScheduledSync } from './replication/sender.js';
import { DepartedObjects } from './state/departed.js';
import { runLedgersIn } from './state/ledger-files.js';
import { RunHistory } from './state/run-history.js';
import { reportUnreadableLedger } from './status/unreadable-ledger.js';
import { storeLink } from './store-link.js';
import { LocalVolumes } from './volumes/local-volumes.js';

const STORE_POLL_MS = 1000;

interface Entry {
  local: LocalInstance;
  /** The pass that is under way. */
  current?: InstancePass;
  passesBegun: number;
}

/** Makes this node's resources match its Instance objects. */
export class InstanceController implements Controller, NodeAgent {
  readonly name = 'instance';
  readonly kind = instanceKind;
  readonly reads = [
    ...RUNNABLE_KINDS,
    retainedVolumeKind,
    poolKind,
    networkKind,
    dnsBackendKind,
    ...DATA_KINDS,
    ...EVAL_CONTEXT_KINDS,
  ];
  readonly writes = [
    { kind: instanceKind, part: 'status' },
    // Only its orders, for a monitor action.
    { kind: serviceKind, part: 'object' },
    // For a `volume` resource.
    { kind: volumeKind, part: 'object' },
  ] as const;
  /** Every action and every observation has a deadline of its own, which the user chooses. */
  readonly passTimeoutMs = Number.POSITIVE_INFINITY;
  readonly #entries = new Map<string, Entry>();
  /** In a cluster, the objects that had a ledger when this controller started. */
  readonly #onRecord = new Map<string, ObjectPath>();
  readonly #unsubscribes: (() => void)[] = [];
  readonly #passEnded = new Notifier();
  readonly #volumes = new LocalVolumes({
    find: (path) => {
      const entry = this.#entries.get(this.#keyOf(path));
      return entry && { ...entry, isBusy: entry.current !== undefined };
    },
    interrupt: (path) => {
      this.#entries.get(this.#keyOf(path))?.current?.interrupt();
      this.#wakeNow(this.#keyOf(path));
    },
  });
  readonly #slots = new ActionSlots();
  readonly #stopping = new AbortController();
  readonly #receiver: SyncReceiver;
  readonly #departed: DepartedObjects;
  readonly #node: NodeServices;
  private readonly lease: Lease | undefined;
  #wake: Wake = () => {};
  #isStarted = false;
  #passesUnderWay = 0;
  #drainScope: DrainScope | undefined;
  #configuredFor: EvalContext | undefined;

  constructor(
    private readonly host: Host,
    catalog: Catalog<Driver>,
    private readonly evalContexts: EvalContextReader,
    private readonly vault: Vault,
    peers: SyncPeers,
    private readonly indexes: { zone: LiveZone; endpoints: EndpointIndex },
    cluster?: NodeServices['cluster'],
  ) {
    this.lease = cluster?.lease;
    this.#node = {
      host,
      catalog,
      peers,
      endpoints: indexes.endpoints,
      cluster,
      planFence,
      viewForProbe: (local, resource, signal) =>
        driverView(local, resource, { signal, shutdown: this.#stopping.signal }),
      shutdown: this.#stopping.signal,
      neighbours: () => [...this.#entries.values()].map(({ local }) => local),
      runScheduled: (local, job, plannedAt) =>
        isSync(job) ? runScheduledSync(local, job, plannedAt) : runTask(local, job, { plannedAt }),
    };
    setMaxListeners(0, this.#stopping.signal);
    this.#receiver = new SyncReceiver(this.#node);
    this.#departed = new DepartedObjects(host);
  }

  start(wake: Wake): void {
    [this.#wake, this.#isStarted] = [wake, true];
    if (!this.lease) return;
    this.#unsubscribes.push(
      this.lease.changes.add(() => this.#onLeaseChange()),
      this.lease.reunions.add(() => {
        for (const { local } of this.#entries.values()) if (!this.lease?.isFenced) announce(local);
      }),
    );
    for (const path of runLedgersIn(this.host.paths)) {
      this.#onRecord.set(this.#keyOf(path), path);
      wake(this.#keyOf(path));
    }
  }

  stop(): void {
    this.#stopping.abort(new ShuttingDown());
    this.#departed.close();
    for (const unsubscribe of this.#unsubscribes) unsubscribe();
    for (const { local } of this.#entries.values()) local.close();
  }

  handles(instance: Instance): boolean {
    return instance.spec.node === this.evalContexts.local.nodename;
  }

  /** What a daemon without the store needs to repair this node's instances. Their statuses are of no use to it. */
  versionToKeep(object: KedgeObject): string | undefined {
    const { uid, generation, resourceVersion } = object.metadata;
    if (object.kind === instanceKind.name)
      return this.handles(object as Instance) ? `${uid}.${generation}` : undefined;
    const isNeeded = object.kind !== serviceKind.name && this.reads.some(({ name }) => name === object.kind);
    return isNeeded ? resourceVersion : undefined;
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const stored = pass.get(instanceKind, key);
    const path = stored ? ownerPath(stored) : this.#pathWithoutObject(key);
    if (!path || (stored && !this.handles(stored))) return done;
    let entry: Entry;
    try {
      entry = this.#track(key, path);
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      return stored
        ? reportUnreadableLedger(stored, error, pass, this.lease !== undefined)
        : retry(error.message);
    }
    const { local } = entry;
    const instance = this.#instanceFor(local, stored, pass);
    const evalContext = this.evalContexts.read(pass);
    this.#configure(evalContext, pass);
    const node: NodeFacts = {
      ...pass.get(nodeKind, objectKey({ name: evalContext.nodename }))?.orders,
      isShuttingDown: this.#isDraining(local),
      isFenced: this.lease?.isFenced ?? false,
    };
    const waitsForChildren = !node.isShuttingDown || this.#drainScope === 'all';
    // A takeover that was called off may have left the neighbours in doubt.
    if (local.spec?.claim?.isRevoked && instance.spec.target === 'started') announce(local);
    const {
      vault,
      evalContexts,
      indexes: { zone },
    } = this;
    local.update(
      instance,
      evalContext,
      node,
      storeLink(local, instance, pass, { vault, evalContexts, zone, volumes: this.#volumes }),
    );
    const current = new InstancePass({
      pass,
      instance,
      evalContext,
      local,
      node,
      waitsForChildren,
      slots: this.#slots,
      receiver: this.#receiver,
      otherPasses: () => this.#passesUnderWay - 1,
    });
    Object.assign(entry, { current, passesBegun: entry.passesBegun + 1 });
    this.#passesUnderWay += 1;
    try {
      const outcome = await current.run();
      // Only the store can tell whether an instance that was not kept still exists.
      return stored || pass.isStoreRead ? outcome : again(STORE_POLL_MS);
    } finally {
      this.#passesUnderWay -= 1;
      entry.current = undefined;
      if (current.isReleased) {
        local.close();
        this.#departed.noteDeparture(local.path);
        this.#entries.delete(key);
        this.#onRecord.delete(key);
      }
      this.#passEnded.notify();
      if (local.path.kind === volumeKind.short) this.#volumes.notePass(local.path);
    }
  }

  async drain(scope: DrainScope, signal: AbortSignal): Promise<string[]> {
    if (!this.#isStarted && runLedgersIn(this.host.paths).length > 0)
      return ['the daemon has yet to read the store, and so cannot stop the services'];
    this.#drainScope = scope;
    const draining = () => [...this.#entries].filter(([, { local }]) => this.#isDraining(local));
    for (const [key, { local, current }] of draining()) {
      local.ledger.resetBackoffs();
      current?.interrupt();
      this.#wakeNow(key);
    }
    const failures = (): string[] => draining().flatMap(([, { local }]) => stopFailures(local));
    const isAtRest = ({ local, current }: Entry): boolean =>
      !current && local.jobs.isIdle && isEmpty(local.ledger.started);
    let isDrained = false;
    try {
      await this.#passEnded.until(
        () => draining().every(([, entry]) => isAtRest(entry)) || failures().length > 0,
        signal,
      );
      isDrained = failures().length === 0;
      return failures();
    } finally {
      // A daemon that stays must go back to work.
      if (!isDrained) this.#drainScope = undefined;
      if (!isDrained) for (const key of this.#entries.keys()) this.#wake(key);
    }
  }

  async refresh(path: ObjectPath, signal: AbortSignal): Promise<void> {
    const key = this.#keyOf(path);
    const entry = this.#entries.get(key);
    if (!entry) return;
    const { passesBegun } = entry;
    entry.local.observations.invalidate();
    this.#wake(key);
    await this.#passEnded.until(
      () => !this.#entries.has(key) || entry.passesBegun > passesBegun + (entry.current ? 1 : 0),
      signal,
    );
  }

  async runTasks(path: ObjectPath, options: Parameters<NodeAgent['runTasks']>[1]): Promise<void> {
    const local = this.#localAt(path);
    if (this.#isDraining(local)) throw new KedgeError('precondition', 'the daemon is shutting down');
    await runOnRequest(local, options);
  }

  runHistory(path: ObjectPath): RunHistory {
    return this.#entries.get(this.#keyOf(path))?.local.history ?? new RunHistory(this.host, path);
  }

  async runSyncs(path: ObjectPath, request: SyncRequest): Promise<void> {
    await syncOnRequest(this.#localAt(path), request);
  }

  receiveSync(from: string, link: Link): Promise<void> {
    return this.#receiver.receive(from, link);
  }

  processes(): Promise<ProcessUsage[]> {
    const usages = [...this.#entries.values()].map(async ({ local }) => ({
      path: local.path,
      pids: await local.pids(),
    }));
    return Promise.all(usages);
  }

  syncTimes(): number[] {
    return [...this.#entries.values()].flatMap(({ local }) => copyTimesOf(local));
  }

  #keyOf(path: ObjectPath): string {
    return instanceKey(path, this.evalContexts.local.nodename);
  }

  #localAt(path: ObjectPath): LocalInstance {
    const local = this.#entries.get(this.#keyOf(path))?.local;
    if (!local) throw new KedgeError('precondition', `${formatPath(path)} has no instance on this node`);
    return local;
  }

  #pathWithoutObject(key: string): ObjectPath | undefined {
    return this.lease && (this.#entries.get(key)?.local.path ?? this.#onRecord.get(key));
  }

  /** Until the store has been read, what ran is kept running and can be fenced, and nothing else is begun. */
  #instanceFor(local: LocalInstance, stored: Instance | undefined, pass: Pass): Instance {
    const { nodename } = this.evalContexts.local;
    if (stored && (pass.isStoreRead || local.isAdopted)) return stored;
    const isExclusive = local.ledger.fencePlan !== undefined;
    return (pass.isStoreRead ? ghostOf : placeholderOf)(local.path, nodename, isExclusive);
  }

  #onLeaseChange(): void {
    for (const [key, { local, current }] of this.#entries) {
      if (!local.spec?.isExclusive) continue;
      if (this.lease?.isFenced) current?.interrupt();
      this.#wakeNow(key);
    }
  }

  #wakeNow(key: string): void {
    const entry = this.#entries.get(key);
    entry?.current?.hurry();
    // Another node starts it once the margin is over, whatever backlog this one has.
    this.#wake(key, { isImmediate: this.lease?.isFenced && entry?.local.spec?.isExclusive });
  }

  #isDraining(local: LocalInstance): boolean {
    return this.#drainScope === 'all' || (this.#drainScope === 'own' && !local.isAdopted);
  }

  #track(key: string, path: ObjectPath): Entry {
    const known = this.#entries.get(key);
    if (known) return known;
    this.#departed.noteArrival(path);
    const entry = { local: new LocalInstance(path, this.#node, () => this.#wakeNow(key)), passesBegun: 0 };
    this.#entries.set(key, entry);
    return entry;
  }

  /** Takes in the node's own settings. If they do not evaluate, the last ones stay. */
  #configure(evalContext: EvalContext, pass: Pass): void {
    if (evalContext === this.#configuredFor) return;
    this.#configuredFor = evalContext;
    try {
      const node = parseKeywords(nodeKeywords, evalContext.section('node'));
      this.#slots.limit = node.max_parallel;
      this.host.engines.settings = node;
      const texts = evalContext.section('syslog');
      const { facility, level, host, port } = parseKeywords(syslogKeywords, texts);
      const server = host || port ? { host: host ?? 'localhost', port: port ?? 514 } : undefined;
      const settings = {
        facility: SYSLOG_FACILITIES[facility] ?? 0,
        level,
        server,
        nodename: evalContext.nodename,
      };
      this.host.syslog.settings = isEmpty(texts) ? undefined : settings;
    } catch (error) {
      pass.log.warn(`the node's settings are not valid: ${messageOf(error)}`);
    }
  }
}

function stopFailures({ path, ledger }: LocalInstance): string[] {
  return Object.entries(ledger.backoffs)
    .filter(([rid, { kind }]) => kind === 'stop' && ledger.started[rid])
    .map(([rid, { failure }]) => `${formatPath(path)}: ${rid} failed to stop: ${failure?.message}`);
}
