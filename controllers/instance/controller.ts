import { setMaxListeners } from 'node:events';
import { conditionsFor } from '../../crds/conditions.js';
import { dnsBackendKind } from '../../crds/dns-backend.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import type { KedgeObject } from '../../crds/meta.js';
import { networkKind } from '../../crds/network.js';
import { nodeKind } from '../../crds/node.js';
import { poolKind } from '../../crds/pool.js';
import { retainedVolumeKind } from '../../crds/retained-volume.js';
import { serviceKind } from '../../crds/service.js';
import { RUNNABLE_KINDS, volumeKind } from '../../crds/volume.js';
import type { Tenure } from '../../src/cluster/membership/lease.js';
import type { Catalog } from '../../src/config/catalog.js';
import { nodeKeywords, SYSLOG_FACILITIES, syslogKeywords } from '../../src/config/keywords/settings.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { formatPath, type ObjectPath, ownerPath } from '../../src/config/language/object-path.js';
import type { Site } from '../../src/config/language/site.js';
import type { LiveZone } from '../../src/dns/live-zone.js';
import type { Driver } from '../../src/drivers/driver.js';
import type { Link } from '../../src/drivers/sync-link.js';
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
import { SITE_KINDS, type SiteReader } from '../../src/runtime/site-reader.js';
import { DATA_KINDS } from '../../src/secrets/data-reader.js';
import type { Vault } from '../../src/secrets/vault.js';
import { objectKey } from '../../src/store/objects.js';
import { Notifier } from '../../src/util/notifier.js';
import { isEmpty } from '../../src/util/records.js';
import { instanceKey } from '../instance-facts.js';
import { ActionSlots } from './actions/slots.js';
import { runOnRequest } from './jobs/run-request.js';
import { holdingOf } from './local/fence-plan.js';
import { LocalInstance, type NodeSetting } from './local/local-instance.js';
import type { NodeCondition } from './model/desired.js';
import { ghostOf, pathsOnRecord, placeholderOf } from './model/stand-ins.js';
import type { SyncPeers } from './model/sync-targets.js';
import { Convergence } from './pass.js';
import { Receipts } from './replication/receiver.js';
import { copyTimesOf } from './replication/records.js';
import { syncOnRequest } from './replication/request.js';
import { Remains } from './state/departed.js';
import { storeLink } from './store-link.js';
import { TrackedInstance } from './tracked.js';
import { LocalVolumes } from './volumes/local-volumes.js';

const STORE_POLL_MS = 1000;

interface Entry {
  tracked: TrackedInstance;
  /** The pass that is under way. */
  convergence?: Convergence;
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
    ...SITE_KINDS,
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
      return entry && { ...entry, isBusy: entry.convergence !== undefined };
    },
    report: (path) => this.#wake(this.#keyOf(path)),
    wake: (path) => {
      this.#entries.get(this.#keyOf(path))?.convergence?.interrupt();
      this.#wakeNow(this.#keyOf(path));
    },
  });
  readonly #slots = new ActionSlots();
  readonly #stopping = new AbortController();
  readonly #receipts: Receipts;
  readonly #remains: Remains;
  readonly #node: NodeSetting;
  private readonly tenure: Tenure | undefined;
  #wake: Wake = () => {};
  #isStarted = false;
  #passesUnderWay = 0;
  #drainScope: DrainScope | undefined;
  #configuredFor: Site | undefined;

  constructor(
    private readonly host: Host,
    catalog: Catalog<Driver>,
    private readonly sites: SiteReader,
    private readonly vault: Vault,
    private readonly peers: SyncPeers,
    private readonly zone: LiveZone,
    cluster?: NodeSetting['cluster'],
  ) {
    this.tenure = cluster?.tenure;
    const neighbours = (): LocalInstance[] => [...this.#entries.values()].map(({ tracked }) => tracked.local);
    this.#node = { host, catalog, neighbours, describeHolding: holdingOf, cluster };
    setMaxListeners(0, this.#stopping.signal);
    const receivers = () => [...this.#entries.values()].map(({ tracked }) => tracked);
    this.#receipts = new Receipts(peers, receivers, this.#stopping.signal);
    this.#remains = new Remains(host);
  }

  start(wake: Wake): void {
    [this.#wake, this.#isStarted] = [wake, true];
    if (!this.tenure) return;
    this.#unsubscribes.push(
      this.tenure.changes.add(() => this.#onTenureChange()),
      this.tenure.reunions.add(() => {
        for (const { tracked } of this.#entries.values())
          if (!this.tenure?.isFenced) tracked.local.announce();
      }),
    );
    for (const path of pathsOnRecord(this.host.paths)) {
      this.#onRecord.set(this.#keyOf(path), path);
      wake(this.#keyOf(path));
    }
  }

  stop(): void {
    this.#stopping.abort(new ShuttingDown());
    this.#remains.close();
    for (const unsubscribe of this.#unsubscribes) unsubscribe();
    for (const { tracked } of this.#entries.values()) tracked.close();
  }

  handles(instance: Instance): boolean {
    return instance.spec.node === this.sites.local.nodename;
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
        ? reportUnreadableLedger(stored, error, pass, this.tenure !== undefined)
        : retry(error.message);
    }
    const { tracked } = entry;
    const { local } = tracked;
    const instance = this.#instanceFor(local, stored, pass);
    local.link = storeLink(local, instance, pass, {
      vault: this.vault,
      sites: this.sites,
      volumes: this.#volumes,
      zone: this.zone,
    });
    const site = this.sites.read(pass);
    this.#configure(site, pass);
    const node: NodeCondition = {
      ...pass.get(nodeKind, objectKey({ name: site.nodename }))?.orders,
      isShuttingDown: this.#isDraining(local),
      isFenced: this.tenure?.isFenced ?? false,
    };
    const waitsForChildren = !node.isShuttingDown || this.#drainScope === 'all';
    // A takeover that was called off may have left the neighbours in doubt.
    if (local.spec?.claim?.isRevoked && instance.spec.target === 'started') local.announce();
    const convergence = new Convergence({
      pass,
      instance,
      site,
      tracked,
      node,
      waitsForChildren,
      tenure: this.tenure,
      slots: this.#slots,
      receipts: this.#receipts,
      otherPasses: () => this.#passesUnderWay - 1,
    });
    Object.assign(entry, { convergence, passesBegun: entry.passesBegun + 1 });
    this.#passesUnderWay += 1;
    try {
      const outcome = await convergence.run();
      // Only the store can tell whether an instance that was not kept still exists.
      return stored || pass.isStoreRead ? outcome : again(STORE_POLL_MS);
    } finally {
      this.#passesUnderWay -= 1;
      entry.convergence = undefined;
      if (convergence.isReleased) {
        tracked.close();
        this.#remains.noteDeparture(local.path);
        this.#entries.delete(key);
        this.#onRecord.delete(key);
      }
      this.#passEnded.notify();
      if (local.path.kind === volumeKind.short) this.#volumes.notePass(local.path);
    }
  }

  async drain(scope: DrainScope, signal: AbortSignal): Promise<string[]> {
    if (!this.#isStarted && pathsOnRecord(this.host.paths).length > 0)
      return ['the daemon has yet to read the store, and so cannot stop the services'];
    this.#drainScope = scope;
    const draining = () => [...this.#entries].filter(([, { tracked }]) => this.#isDraining(tracked.local));
    for (const [key, { tracked, convergence }] of draining()) {
      tracked.local.ledger.run.setbacks = {};
      convergence?.interrupt();
      this.#wakeNow(key);
    }
    const failures = (): string[] => draining().flatMap(([, { tracked }]) => stopFailures(tracked.local));
    const isAtRest = ({ tracked, convergence }: Entry): boolean =>
      !convergence && tracked.tasks.isIdle && isEmpty(tracked.local.ledger.run.started);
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
    entry.tracked.observer.markAllStale();
    this.#wake(key);
    await this.#passEnded.until(
      () => !this.#entries.has(key) || entry.passesBegun > passesBegun + (entry.convergence ? 1 : 0),
      signal,
    );
  }

  async runTasks(path: ObjectPath, options: Parameters<NodeAgent['runTasks']>[1]): Promise<void> {
    const tracked = this.#entries.get(this.#keyOf(path))?.tracked;
    if (!tracked) throw new KedgeError('precondition', `${formatPath(path)} has no instance on this node`);
    if (this.#isDraining(tracked.local)) throw new KedgeError('precondition', 'the daemon is shutting down');
    await runOnRequest(tracked, options);
  }

  async runSyncs(path: ObjectPath, request: SyncRequest): Promise<void> {
    const tracked = this.#entries.get(this.#keyOf(path))?.tracked;
    if (!tracked) throw new KedgeError('precondition', `${formatPath(path)} has no instance on this node`);
    await syncOnRequest(tracked.syncs, request);
  }

  receiveSync(from: string, link: Link): Promise<void> {
    return this.#receipts.receive(from, link);
  }

  processes(): Promise<ProcessUsage[]> {
    const usages = [...this.#entries.values()].map(async ({ tracked: { local } }) => ({
      path: local.path,
      pids: await local.pids(),
    }));
    return Promise.all(usages);
  }

  syncTimes(): number[] {
    return [...this.#entries.values()].flatMap(({ tracked }) => copyTimesOf(tracked.local));
  }

  #keyOf(path: ObjectPath): string {
    return instanceKey(path, this.sites.local.nodename);
  }

  #pathWithoutObject(key: string): ObjectPath | undefined {
    return this.tenure && (this.#entries.get(key)?.tracked.local.path ?? this.#onRecord.get(key));
  }

  /** Until the store has been read, what ran is kept running and can be fenced, and nothing else is begun. */
  #instanceFor(local: LocalInstance, stored: Instance | undefined, pass: Pass): Instance {
    const { nodename } = this.sites.local;
    if (stored && (pass.isStoreRead || local.isAdopted)) return stored;
    const isExclusive = local.ledger.run.holding !== undefined;
    return (pass.isStoreRead ? ghostOf : placeholderOf)(local.path, nodename, isExclusive);
  }

  #onTenureChange(): void {
    for (const [key, { tracked, convergence }] of this.#entries) {
      if (!tracked.local.spec?.isExclusive) continue;
      if (this.tenure?.isFenced) convergence?.interrupt();
      this.#wakeNow(key);
    }
  }

  #wakeNow(key: string): void {
    const entry = this.#entries.get(key);
    entry?.convergence?.hurry();
    // Another node starts it once the margin is over, whatever backlog this one has.
    this.#wake(key, { isImmediate: this.tenure?.isFenced && entry?.tracked.local.spec?.isExclusive });
  }

  #isDraining(local: LocalInstance): boolean {
    return this.#drainScope === 'all' || (this.#drainScope === 'own' && !local.isAdopted);
  }

  #track(key: string, path: ObjectPath): Entry {
    const known = this.#entries.get(key);
    if (known) return known;
    this.#remains.noteArrival(path);
    const local = new LocalInstance(path, this.#node);
    const entry = {
      tracked: new TrackedInstance(local, () => this.#wakeNow(key), this.#stopping.signal, this.peers),
      passesBegun: 0,
    };
    this.#entries.set(key, entry);
    return entry;
  }

  /** Takes in the node's own settings. If they do not evaluate, the last ones stay. */
  #configure(site: Site, pass: Pass): void {
    if (site === this.#configuredFor) return;
    this.#configuredFor = site;
    try {
      const node = parseKeywords(nodeKeywords, site.section('node'));
      this.#slots.limit = node.max_parallel;
      this.host.engines.settings = node;
      const texts = site.section('syslog');
      const { facility, level, host, port } = parseKeywords(syslogKeywords, texts);
      const server = host || port ? { host: host ?? 'localhost', port: port ?? 514 } : undefined;
      const settings = { facility: SYSLOG_FACILITIES[facility] ?? 0, level, server, nodename: site.nodename };
      this.host.syslog.settings = isEmpty(texts) ? undefined : settings;
    } catch (error) {
      pass.log.warn(`the node's settings are not valid: ${messageOf(error)}`);
    }
  }
}

function stopFailures({ path, ledger }: LocalInstance): string[] {
  return Object.entries(ledger.run.setbacks)
    .filter(([rid, { kind }]) => kind === 'stop' && ledger.run.started[rid])
    .map(([rid, { failure }]) => `${formatPath(path)}: ${rid} failed to stop: ${failure?.message}`);
}

/** Without its ledger nothing is known of an instance, so nothing is done to it. */
async function reportUnreadableLedger(
  instance: Instance,
  error: KedgeError,
  pass: Pass,
  isClustered: boolean,
): Promise<Outcome> {
  const message = `Nothing is done, as Kedge ${error.message}.`;
  const verdict = { phase: 'stalled', reason: 'UnreadableLedger', message } as const;
  await pass.writeStatus(instance, {
    observedGeneration: instance.metadata.generation,
    conditions: conditionsFor(verdict, instance.status?.conditions, new Date()),
    message,
    avail: 'undef',
    overall: 'undef',
    state: 'init',
    resources: {},
    holding: isClustered ? 'unfenced' : undefined,
  });
  return retry(message);
}
