import { type DataSpec, dataKeys, REDACTED } from '../../../crds/data.js';
import type { Instance, InstanceSpec } from '../../../crds/instance.js';
import type { AppFence } from '../../../src/cluster/fencing/app-fence.js';
import type { FencePlan } from '../../../src/cluster/fencing/fence-plans.js';
import type { Lease } from '../../../src/cluster/membership/lease.js';
import type { Catalog } from '../../../src/config/catalog.js';
import { Evaluator } from '../../../src/config/evaluator.js';
import { valueOfKey } from '../../../src/config/language/data.js';
import type { EvalContext } from '../../../src/config/language/eval-context.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import { sectionsOf } from '../../../src/config/language/sections.js';
import { splitOnSpace } from '../../../src/config/language/words.js';
import { lateLookupFor, SAFE } from '../../../src/config/late.js';
import type { Driver, Resource } from '../../../src/drivers/driver.js';
import type { PeerAccess } from '../../../src/drivers/peer-access.js';
import type { EndpointIndex } from '../../../src/endpoints/endpoint-index.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import type { Host } from '../../../src/host/host.js';
import { ACTION_LOG } from '../../../src/host/logs/log-directory.js';
import type { OutputLog } from '../../../src/host/logs/output-log.js';
import type { Severity } from '../../../src/host/logs/syslog.js';
import type { ProcessFamily } from '../../../src/host/process/family.js';
import type { EventNote } from '../../../src/runtime/controller.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import {
  type BoundResource,
  bind,
  type Declared,
  declare,
  isBelowApps,
  isOptional,
  mayBeBelowApps,
  needsRestart,
  resolve,
  roleOf,
  withHandlingOf,
} from '../model/declared.js';
import { type Desired, desiredOfInstance, type NodeFacts } from '../model/desired.js';
import { FamilyNames, isWorkload } from '../model/family-names.js';
import type { Job, SyncPeers } from '../model/jobs.js';
import { holdsRole } from '../model/role.js';
import { advance, type Trial, type TrialFacts, trialOf } from '../model/trial.js';
import { DataLedger } from '../state/data-ledger.js';
import { Ledger } from '../state/ledger.js';
import { RunHistory } from '../state/run-history.js';
import { AppFencing } from './app-fencing.js';
import { AwaitedChecks } from './awaited-checks.js';
import { Commands } from './commands.js';
import { DataVersions } from './data-versions.js';
import { Departure } from './departure.js';
import { Health } from './health.js';
import { JobRuns } from './job-runs.js';
import { JobScheduler } from './job-scheduler.js';
import { Limiter } from './limiter.js';
import { Observations } from './observations.js';
import { Replica } from './replica.js';
import type { StoreLink } from './store-link.js';

/** What the instances on a node share. */
export interface NodeServices {
  host: Host;
  catalog: Catalog<Driver>;
  /** Aborted when the daemon ends. */
  shutdown: AbortSignal;
  peers: SyncPeers;
  endpoints: EndpointIndex;
  /** Absent on a lone node. */
  cluster: ({ lease: Lease; appFence: AppFence } & Pick<PeerAccess, 'node' | 'records' | 'key'>) | undefined;
  /** All the instances on this node. */
  neighbours(): LocalInstance[];
  planFence(local: LocalInstance): FencePlan | undefined;
  viewForProbe(local: LocalInstance, resource: BoundResource, signal: AbortSignal): Resource;
  runScheduled(local: LocalInstance, job: Job, plannedAt: number): Promise<void>;
}

/** All that the node keeps of one instance from pass to pass. Only `update` changes what it is headed for. */
export class LocalInstance {
  readonly host: Host;
  readonly names: FamilyNames;
  readonly ledger: Ledger;
  readonly dataLedger: DataLedger;
  readonly history: RunHistory;
  readonly observations: Observations;
  readonly health: Health;
  readonly awaitedChecks = new AwaitedChecks();
  readonly dataVersions: DataVersions;
  readonly departure: Departure;
  readonly replica = new Replica(this);
  readonly commands: Commands;
  readonly limiter: Limiter;
  readonly jobs: JobRuns;
  readonly scheduler: JobScheduler;
  /** Absent on a lone node. */
  readonly appFencing: AppFencing | undefined;
  /** Some of it was running before this daemon started. */
  readonly isAdopted: boolean;
  #spec: InstanceSpec | undefined;
  #link: StoreLink | undefined;
  #trial: Trial | undefined;
  #desired: Desired = { state: 'paused' };
  #evaluation:
    | { generation: string; evalContext: EvalContext; declared?: Declared; error?: string }
    | undefined;
  /** What was last read of each Config and Secret, so that deleting one keeps nothing from stopping. */
  readonly #lastData = new Map<string, DataSpec>();
  readonly #bound = new WeakMap<object, BoundResource>();
  readonly #families = new Map<string, ProcessFamily>();

  constructor(
    readonly path: ObjectPath,
    readonly node: NodeServices,
    /** Asks for a pass. */
    readonly wake: () => void,
  ) {
    const { host, cluster } = node;
    this.host = host;
    this.names = new FamilyNames(path);
    this.ledger = new Ledger(host.paths, path, () =>
      this.#spec?.isExclusive ? node.planFence(this) : undefined,
    );
    this.dataLedger = new DataLedger(host.paths, path);
    this.history = new RunHistory(host, path);
    this.observations = new Observations(wake);
    this.health = new Health(this, (resource, signal) => node.viewForProbe(this, resource, signal));
    this.dataVersions = new DataVersions(this);
    this.departure = new Departure(node.endpoints, wake, (message) =>
      this.record({ type: 'Warning', reason: 'DrainTimedOut', message }),
    );
    this.commands = new Commands(this, host.processes);
    this.limiter = new Limiter(this, host.cgroups);
    this.jobs = new JobRuns(node.shutdown, (rid) => this.observations.markStale(rid));
    this.scheduler = new JobScheduler(this, (job, plannedAt) => node.runScheduled(this, job, plannedAt));
    this.appFencing = cluster && new AppFencing(this, cluster.appFence);
    this.isAdopted = !isEmpty(this.ledger.started);
    host.logs.adopt(this.path, Object.keys(this.ledger.started));
  }

  get spec(): InstanceSpec | undefined {
    return this.#spec;
  }

  get link(): StoreLink | undefined {
    return this.#link;
  }

  get desired(): Desired {
    return this.#desired;
  }

  /** Absent while the configuration cannot be evaluated, and `configError` says why. */
  get declared(): Declared | undefined {
    return this.#evaluation?.declared;
  }

  get configError(): string | undefined {
    return this.#evaluation?.error;
  }

  get trial(): Readonly<Trial> | undefined {
    return this.#trial;
  }

  advanceTrial(facts: TrialFacts): void {
    if (this.#trial && this.declared) this.#trial = advance(this.#trial, facts, this.declared.object);
  }

  /** Each pass begins with this. */
  update(instance: Instance, evalContext: EvalContext, node: NodeFacts, link: StoreLink): void {
    this.#link = link;
    const generation = `${instance.metadata.uid}/${instance.metadata.generation}`;
    if (this.#evaluation?.generation !== generation || this.#evaluation.evalContext !== evalContext) {
      // A change may be the cure, and is judged by itself.
      const hasNewConfig = !sameJson(this.#spec?.config, instance.spec.config);
      if (this.#spec?.owner.uid && hasNewConfig) this.ledger.forgetCrashes();
      if (hasNewConfig) this.replica.forgetFailure();
      else if (!sameJson(this.#spec?.orders, instance.spec.orders)) this.replica.retryNow();
      this.#spec = instance.spec;
      try {
        this.#evaluation = { generation, evalContext, declared: this.evaluate(instance, evalContext) };
      } catch (error) {
        this.#evaluation = { generation, evalContext, error: messageOf(error) };
      }
      // The collector is then up before a failover needs it.
      if ([...(this.declared?.resources.keys() ?? [])].some(isWorkload)) this.host.logs.collector?.start();
      this.#trial = trialOf(instance, this.#trial);
      this.takeLiveChanges();
      this.ledger.enterGeneration(generation, instance.spec.isExclusive ?? false);
      this.dataLedger.adoptLastRuns(instance.spec.lastRuns);
      this.observations.invalidate();
    }
    if (link.isStoreRead) this.ledger.noteReplication(instance.spec.replication);
    this.#desired = this.desiredFor(instance, this.declared, node);
  }

  evaluate({ spec }: Instance, evalContext: EvalContext): Declared {
    const object = { path: this.path, uid: spec.owner.uid, sections: sectionsOf(spec.config) };
    return declare(new Evaluator(object, evalContext, this.node.catalog), this.node.catalog);
  }

  desiredFor(instance: Instance, declared: Declared | undefined, node: NodeFacts): Desired {
    const isDisabled = declared?.object.disable ?? false;
    return desiredOfInstance(instance, node, { isDisabled, hasConsumers: this.ledger.consumers.length > 0 });
  }

  /** A running resource takes on at once the changes that need no restart, such as a timeout. */
  takeLiveChanges(): void {
    const configs = Object.keys(this.ledger.started).flatMap((rid) => {
      const [running, declared] = [this.running(rid), this.declared?.resources.get(rid)];
      if (!running || !declared) return [];
      if (!needsRestart(running, declared)) return declared.config;
      // The old way of stopping it has failed, and the same edit may well be mending that.
      const mayMendStop =
        this.ledger.backoffs[rid]?.kind === 'stop' && running.config.driver === declared.config.driver;
      return mayMendStop ? withHandlingOf(declared, running, this.node.catalog) : [];
    });
    this.ledger.reconfigure(configs);
  }

  /** The resource as it was started, if it was. */
  running(rid: string): BoundResource | undefined {
    const config = this.ledger.started[rid]?.config;
    if (!config) return undefined;
    const declared = this.declared?.resources.get(rid);
    if (declared?.config === config) return declared;
    const bound = this.#bound.get(config) ?? bind(config, this.node.catalog);
    this.#bound.set(config, bound);
    return bound;
  }

  /** Every resource that is declared or still runs, each as it was started if it was. */
  resources(isWanted: (rid: string) => boolean = () => true): BoundResource[] {
    const rids = new Set(
      [...(this.declared?.resources.keys() ?? []), ...Object.keys(this.ledger.started)].filter(isWanted),
    );
    return [...rids].flatMap((rid) => this.running(rid) ?? this.declared?.resources.get(rid) ?? []);
  }

  output(rid: string): OutputLog {
    return this.host.logs.of(this.path, rid);
  }

  log(rid: string | undefined, message: string, severity: Severity = 'info'): void {
    const line = `${rid ? `${rid}: ` : ''}${message}`;
    this.output(ACTION_LOG).append(`${line}\n`);
    this.host.syslog.send(severity, `${formatPath(this.path)} ${line}`);
  }

  /** Another node waits to take over, and can only once all that runs here is down. */
  get isHandingOver(): boolean {
    return this.spec?.isExclusive === true && this.spec.claim?.isRevoked === true;
  }

  /** Whether only the node with the claim and the lease may run the resource. */
  isExclusive(resource: BoundResource | undefined): boolean {
    return this.spec?.isExclusive === true && this.isOwnersAlone(resource);
  }

  /** Whether the resource would be exclusive if the service had other nodes. */
  isOwnersAlone(resource: BoundResource | undefined): boolean {
    if (!resource?.config.inReplicaSet) return !resource?.values.standby;
    return roleOf(resource) === 'primary' || holdsRole(this.ledger.started[resource.config.rid]?.role);
  }

  /** Whether the resource is to be down by force, as this node has lost its lease. */
  isFenced(resource: BoundResource | undefined): boolean {
    return this.isExclusive(resource) && this.node.cluster?.lease.isFenced === true;
  }

  /** For a command of a resource that this node has the claim on: throws once the node may have been fenced. */
  leaseCheckFor(resource: BoundResource | undefined): (() => void) | undefined {
    const lease = this.node.cluster?.lease;
    if (!lease || !this.isExclusive(resource) || !this.spec?.claim) return undefined;
    return () => {
      if (lease.isFenced || lease.isInDoubt) throw new Interrupted('the lease of this node has ended');
    };
  }

  /** Whether the addresses, disks and filesystems that an app needs are all up, as last observed. */
  isFoundationUpFor(app: BoundResource): boolean {
    return this.resources(mayBeBelowApps).every(
      (resource) =>
        !isBelowApps(resource) ||
        (roleOf(resource) ?? roleOf(app)) !== roleOf(app) ||
        isOptional(resource) ||
        this.observations.of(resource.config.rid).status !== 'down',
    );
  }

  record(note: EventNote): void {
    this.#link?.record(this.ledger.snoozedUntil ? { ...note, type: 'Normal' } : note);
  }

  async pids(): Promise<number[]> {
    const families = [
      ...Object.keys(this.ledger.started).map((rid) => this.family(rid)),
      ...Object.entries(this.ledger.taskRuns).map(([id, { rid }]) => this.family(rid, id)),
    ];
    const members = await Promise.all(families.map((family) => family.members()));
    return [...new Set(members.flat().map(({ pid }) => pid))];
  }

  family(rid: string, runId?: string): ProcessFamily {
    const known = runId ? undefined : this.#families.get(rid);
    if (known) return known;
    const { name, cgroup } = this.names.of(rid, runId);
    const family = this.host.processes.family(name, isWorkload(rid) ? cgroup : undefined);
    family.prepareLimits = () => this.limiter.prepareLimits(rid);
    if (!runId) this.#families.set(rid, family);
    return family;
  }

  /** A Config or Secret, for one of its resources. */
  readData(rid: string, path: ObjectPath): DataSpec | undefined {
    const spec = this.#link?.readData(path);
    if (spec) this.#lastData.set(formatPath(path), spec);
    const hasStarted = this.ledger.started[rid]?.since !== undefined && !this.running(rid)?.driver?.run;
    return spec ?? (hasStarted ? this.#lastData.get(formatPath(path)) : undefined);
  }

  /** Throws if a late reference cannot be resolved yet. */
  resolved(resource: BoundResource): BoundResource {
    const { rid, late } = resource.config;
    const evaluator = late && this.declared?.evaluator;
    if (!evaluator) return resource;
    const safeKey = (id: string): Buffer | undefined => valueOfKey(this.readData(rid, SAFE) ?? {}, id);
    const observationOf = (other: string) => this.observations.find(other);
    return resolve(resource, evaluator.withLate(lateLookupFor(this.path, { safeKey, observationOf })));
  }

  /** Hides the values of `{safe://...}` in a message that may quote a resolved keyword, and any `others`. */
  withoutSecrets(message: string, others: readonly string[] = []): string {
    const safe = this.#lastData.get(formatPath(SAFE)) ?? {};
    const secrets = [
      ...dataKeys(safe).map((key) => valueOfKey(safe, key)?.toString() ?? ''),
      ...others,
    ].flatMap((value) => splitOnSpace(value));
    return secrets.reduce(
      (text, secret) => (secret.length > 3 ? text.replaceAll(secret, REDACTED) : text),
      message,
    );
  }

  close(): void {
    this.observations.close();
    this.health.close();
    this.departure.end();
    this.scheduler.close();
  }
}
