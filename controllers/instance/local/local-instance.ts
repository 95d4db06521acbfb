import { type DataSpec, dataKeys, REDACTED } from '../../../crds/data.js';
import type { Instance, InstanceSpec } from '../../../crds/instance.js';
import type { AppFence } from '../../../src/cluster/fencing/app-fence.js';
import type { Holding } from '../../../src/cluster/fencing/fence-plans.js';
import type { Tenure } from '../../../src/cluster/membership/lease.js';
import type { Catalog } from '../../../src/config/catalog.js';
import { Evaluator } from '../../../src/config/evaluator.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import { valueOfKey } from '../../../src/config/language/data.js';
import type { KeywordTexts } from '../../../src/config/language/keyword.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import { sectionsOf } from '../../../src/config/language/sections.js';
import type { Site } from '../../../src/config/language/site.js';
import { splitOnSpace } from '../../../src/config/language/words.js';
import { type LateSources, lateLookupFor, SAFE } from '../../../src/config/late.js';
import type { DataPath, Driver, Observation, Resource } from '../../../src/drivers/driver.js';
import type { VolumeAccess } from '../../../src/drivers/volume-access.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import type { Host } from '../../../src/host/host.js';
import { ACTION_LOG } from '../../../src/host/logs/log-directory.js';
import type { LogFile } from '../../../src/host/logs/log-file.js';
import type { Severity } from '../../../src/host/logs/syslog.js';
import type { ProcessFamily } from '../../../src/host/process/family.js';
import { signalProcess } from '../../../src/host/system/procfs.js';
import type { EventNote } from '../../../src/runtime/controller.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import { dataPathsOf } from '../model/data-layout.js';
import {
  type BoundResource,
  bind,
  type Declared,
  declare,
  needsRestart,
  resolve,
  withHandlingOf,
} from '../model/declared.js';
import { FamilyNames, isWorkload } from '../model/family-names.js';
import { isSync, targetsOf } from '../model/sync-targets.js';
import { Ledger } from '../state/ledger.js';
import { AppFencing } from './app-fencing.js';
import { Commands } from './commands.js';
import { Limiter } from './limiter.js';

/** What differs from one driver call to the next. */
export type CallContext = Pick<Resource, 'signal' | 'shutdown' | 'isFoundationUp' | 'isSelected'> & {
  /** Each run of a task has a process family of its own. */
  runId?: string;
  isResumed?: boolean;
  action?: ResourceAction;
  /** When `signal` times out. */
  limitMs?: number;
};

/** The little that an instance needs of the store. */
export interface StoreLink {
  readData(path: ObjectPath): DataSpec | undefined;
  readArray(name: string): KeywordTexts;
  volumesFor(rid: string): VolumeAccess;
  resolver: Resource['resolver'];
  volumes: {
    observe(path: ObjectPath): Observation | undefined;
    noteCopy(path: ObjectPath, node: string, stoppedWriter: string | undefined): Promise<void>;
  };
  isInDns(rid: string, address: string): boolean;
  /** Whether its hard affinity is with a service that has an address, or that is not known. */
  followsAddress(): boolean;
  network: Resource['network'];
  record(note: EventNote): void;
}

/** What an instance has of its node. */
export interface NodeSetting {
  host: Host;
  catalog: Catalog<Driver>;
  /** All the instances on this node. */
  neighbours(): LocalInstance[];
  describeHolding(local: LocalInstance): Holding | undefined;
  /** Absent on a lone node. */
  cluster: { tenure: Tenure; appFence: AppFence } | undefined;
}

const NEVER_ABORTED = new AbortController().signal;

/** One instance on this node: what is declared of it, what was done for it, and its drivers' view. */
export class LocalInstance {
  readonly ledger: Ledger;
  readonly limiter: Limiter;
  readonly host: Host;
  readonly names: FamilyNames;
  readonly commands: Commands;
  /** Absent on a lone node. */
  readonly appFencing: AppFencing | undefined;
  /** Some of it was running before this daemon started. */
  readonly isAdopted: boolean;
  /** Absent while the configuration cannot be evaluated, and `configError` says why. */
  declared: Declared | undefined;
  configError: string | undefined;
  link: StoreLink | undefined;
  /** Set by its observer. */
  sightingOf: Resource['sibling'] = () => undefined;
  /** By resource, why its last upkeep failed. */
  upkeepFaults: ReadonlyMap<string, string> = new Map();
  /** As of the latest pass: its spec, whether it is headed for being down, and why it cannot start. */
  spec: InstanceSpec | undefined;
  isStopping = false;
  obstacle: string | undefined;
  /** What was last read of each Config and Secret, so that deleting one keeps nothing from stopping. */
  readonly #lastData = new Map<string, DataSpec>();
  #declaredFor: { intent: string; site: Site } | undefined;
  readonly #bound = new WeakMap<object, BoundResource>();
  readonly #families = new Map<string, ProcessFamily>();

  constructor(
    readonly path: ObjectPath,
    readonly node: NodeSetting,
  ) {
    const { host, cluster } = node;
    this.host = host;
    this.names = new FamilyNames(path);
    this.ledger = new Ledger(host.paths, path, () =>
      this.spec?.isExclusive ? node.describeHolding(this) : undefined,
    );
    this.commands = new Commands(this, host.processes);
    this.appFencing = cluster && new AppFencing(this, cluster.appFence);
    this.limiter = new Limiter(this, host.cgroups);
    this.isAdopted = !isEmpty(this.ledger.run.started);
    // The first release told the guard nothing of apps' own commands.
    const { holding } = this.ledger.run;
    this.ledger.isUnsaved = holding !== undefined && !holding.apps;
    for (const rid of Object.keys(this.ledger.run.started)) host.logs.keepRotated(this.output(rid));
  }

  evaluate(instance: Instance, site: Site): Declared {
    const object = {
      path: this.path,
      uid: instance.spec.owner.uid,
      sections: sectionsOf(instance.spec.config),
    };
    return declare(new Evaluator(object, site, this.node.catalog), this.node.catalog);
  }

  /** Takes in the instance's present spec. Returns whether that is news. */
  refresh(instance: Instance, site: Site): boolean {
    const intent = `${instance.metadata.uid}/${instance.metadata.generation}`;
    if (this.#declaredFor?.intent === intent && this.#declaredFor.site === site) return false;
    this.#declaredFor = { intent, site };
    this.#takeSpec(instance.spec);
    try {
      [this.declared, this.configError] = [this.evaluate(instance, site), undefined];
    } catch (error) {
      [this.declared, this.configError] = [undefined, messageOf(error)];
    }
    this.takeLiveChanges();
    const { run } = this.ledger;
    // What failed under the old intent says nothing about the new one.
    if (run.intent !== intent) Object.assign(run, { intent, setbacks: {} });
    return true;
  }

  #takeSpec(spec: InstanceSpec): void {
    const { run, lastRuns } = this.ledger;
    this.spec = spec;
    this.ledger.isUnsaved ||= !isEmpty(run.started) && Boolean(spec.isExclusive) !== Boolean(run.holding);
    // A task that another node has just run is not due here.
    for (const [rid, time] of Object.entries(spec.lastRuns ?? {})) {
      const at = Date.parse(time);
      if (at > (lastRuns[rid]?.at ?? 0)) lastRuns[rid] = { at, plannedAt: at };
    }
  }

  /** The resource as it was started, if it was. */
  running(rid: string): BoundResource | undefined {
    const config = this.ledger.run.started[rid]?.config;
    if (!config) return undefined;
    const declared = this.declared?.resources.get(rid);
    if (declared?.config === config) return declared;
    const bound = this.#bound.get(config) ?? bind(config, this.node.catalog);
    this.#bound.set(config, bound);
    return bound;
  }

  /** Every resource that is declared or still runs, each as it was started if it was. */
  resources(): BoundResource[] {
    const rids = new Set([
      ...(this.declared?.resources.keys() ?? []),
      ...Object.keys(this.ledger.run.started),
    ]);
    return [...rids].flatMap((rid) => this.running(rid) ?? this.declared?.resources.get(rid) ?? []);
  }

  output(rid: string): LogFile {
    return this.host.logs.of(this.path, rid);
  }

  log(rid: string | undefined, message: string, severity: Severity = 'info'): void {
    const line = `${rid ? `${rid}: ` : ''}${message}`;
    this.output(ACTION_LOG).append(`${new Date().toISOString()} ${line}\n`);
    this.host.syslog.send(severity, `${formatPath(this.path)} ${line}`);
  }

  /** Of a Volume: the objects that keep it up here. */
  get holders(): string[] {
    return [...new Set(this.ledger.run.heldBy?.map((holder) => holder.split(' ')[0] ?? ''))];
  }

  /** Another node waits to take over, and can only once all that runs here is down. */
  get isHandingOver(): boolean {
    return this.spec?.isExclusive === true && this.spec.claim?.isRevoked === true;
  }

  /** Whether only the node with the claim and the lease may run the resource. */
  isExclusive(resource: BoundResource | undefined): boolean {
    return this.spec?.isExclusive === true && !resource?.values.standby;
  }

  /** Whether the resource is to be down by force, as this node has lost its lease. */
  isFenced(resource: BoundResource | undefined): boolean {
    return this.isExclusive(resource) && this.node.cluster?.tenure.isFenced === true;
  }

  /** For a command of a resource that this node has the claim on: throws once the node may have been fenced. */
  leaseCheckFor(resource: BoundResource | undefined): (() => void) | undefined {
    const tenure = this.node.cluster?.tenure;
    if (!tenure || !this.isExclusive(resource) || !this.spec?.claim) return undefined;
    return () => {
      if (tenure.isFenced || tenure.isInDoubt) throw new Interrupted('the lease of this node has ended');
    };
  }

  get isSnoozed(): boolean {
    return Date.now() < (this.ledger.run.snoozedUntil ?? 0);
  }

  record(note: EventNote): void {
    this.link?.record(this.isSnoozed ? { ...note, type: 'Normal' } : note);
  }

  runsOf(rid: string): number {
    return Object.values(this.ledger.run.runs).filter((run) => run.rid === rid).length;
  }

  async pids(): Promise<number[]> {
    const { started, runs } = this.ledger.run;
    const families = [
      ...Object.keys(started).map((rid) => this.family(rid)),
      ...Object.entries(runs).map(([id, { rid }]) => this.family(rid, id)),
    ];
    const members = await Promise.all(families.map((family) => family.members()));
    return [...new Set(members.flat().map(({ pid }) => pid))];
  }

  /** Throws if a late reference cannot be resolved yet. */
  resolved(resource: BoundResource, sighting: LateSources['sighting']): BoundResource {
    const { rid, late } = resource.config;
    const evaluator = late && this.declared?.evaluator;
    if (!evaluator) return resource;
    const safeKey = (id: string): Buffer | undefined => valueOfKey(this.#data(rid, SAFE) ?? {}, id);
    return resolve(resource, evaluator.withLate(lateLookupFor(this.path, { safeKey, sighting })));
  }

  /** Hides the values of `{safe://...}` in a message that may quote a resolved keyword. */
  withoutSecrets(message: string): string {
    const safe = this.#lastData.get(formatPath(SAFE)) ?? {};
    const secrets = dataKeys(safe).flatMap((key) => splitOnSpace(valueOfKey(safe, key)?.toString() ?? ''));
    return secrets.reduce(
      (text, secret) => (secret.length > 3 ? text.replaceAll(secret, REDACTED) : text),
      message,
    );
  }

  /** The resource as its driver is to see it. */
  forDriver(resource: BoundResource, context: CallContext): Resource {
    const { config, values, driver } = resource;
    const { rid } = config;
    const { ledger } = this;
    const provisioned = () =>
      ledger.provisioned[rid]?.driver === config.driver ? ledger.provisioned[rid] : undefined;
    return {
      signal: context.signal,
      shutdown: context.shutdown,
      isFoundationUp: context.isFoundationUp,
      isSelected: context.isSelected,
      rid,
      values,
      processes: this.family(rid, context.runId),
      commands: this.commands.of(rid, {
        action: context.action,
        limitMs: context.limitMs ?? values.timeout,
        // What a fence itself runs needs no lease.
        assertLease: this.isFenced(resource) ? undefined : this.leaseCheckFor(resource),
      }),
      runId: context.runId,
      limits: config.limits ?? [],
      isResumed: context.isResumed ?? false,
      task: driver?.run && { running: this.runsOf(rid), last: ledger.lastRuns[rid] },
      sync: isSync(resource)
        ? {
            record: ledger.syncs[rid],
            targets: this.declared && ledger.run.started[rid] ? targetsOf(this.declared, resource) : [],
          }
        : undefined,
      pathsOfOthers: () =>
        this.node.neighbours().flatMap((other) => (other === this ? [] : other.#dataPaths())),
      data: (kind, name) => this.#data(rid, { namespace: this.path.namespace, kind, name }),
      volumes: this.link?.volumesFor(rid) as VolumeAccess,
      network: (name) =>
        this.link?.network(name) ?? { refusal: 'the store is not read yet', isPassing: true },
      array: (name) => this.link?.readArray(name) ?? {},
      siblingIds: () => this.resources().map((other) => other.config.rid),
      sibling: (sibling) => this.sightingOf(sibling),
      resolver: () => this.link?.resolver() ?? { servers: [], search: [] },
      signalSibling: (sibling, signal) => this.#signal(sibling, signal, context),
      object: { ...this.path, id: config.objectId },
      host: this.host,
      output: this.output(rid),
      log: (message) => this.log(rid, this.withoutSecrets(message)),
      memo: {
        get: () => ledger.run.started[rid]?.memo,
        set(memo) {
          const record = ledger.run.started[rid];
          if (!record || sameJson(record.memo, memo)) return;
          record.memo = memo;
          ledger.trySave();
        },
      },
      provisionMemo: {
        get: () => provisioned()?.memo,
        set(memo) {
          ledger.provisioned[rid] = {
            driver: config.driver,
            isComplete: provisioned()?.isComplete ?? false,
            paths: provisioned()?.paths,
            memo,
          };
          return ledger.saveDurable();
        },
      },
    };
  }

  /** The driver's view, for a call that does no work of its own. */
  atRest(resource: BoundResource): Resource {
    return this.forDriver(resource, {
      signal: NEVER_ABORTED,
      shutdown: NEVER_ABORTED,
      isFoundationUp: true,
      isSelected: false,
    });
  }

  announce(): void {
    for (const [rid, { phase }] of Object.entries(this.ledger.run.started)) {
      const resource = phase === 'started' ? this.running(rid) : undefined;
      resource?.driver?.announce?.(this.atRest(resource));
    }
  }

  family(rid: string, runId?: string): ProcessFamily {
    const known = runId ? undefined : this.#families.get(rid);
    if (known) return known;
    const { name, cgroup } = this.names.of(rid, runId);
    const family = this.host.processes.family(name, isWorkload(rid) ? cgroup : undefined);
    family.enclose = () => this.limiter.enclose(rid);
    family.mayDelegate = () => isWorkload(rid) && !this.spec?.isExclusive;
    if (!runId) this.#families.set(rid, family);
    return family;
  }

  dataPathsOf(resources: readonly BoundResource[]): DataPath[] {
    return resources.flatMap((resource) =>
      dataPathsOf(resource).map((path) => ({
        path,
        owner: `${resource.config.rid} of ${formatPath(this.path)}`,
      })),
    );
  }

  async #signal(rid: string, signal: NodeJS.Signals, context: CallContext): Promise<void> {
    const resource = this.running(rid);
    if (!resource && !this.declared?.resources.has(rid))
      throw new Error(`there is no resource ${rid} to signal`);
    if (!resource) return;
    if (resource.driver?.signal) await resource.driver.signal(this.forDriver(resource, context), signal);
    else for (const oldest of (await this.family(rid).members()).slice(0, 1)) signalProcess(oldest, signal);
    this.log(rid, `was sent ${signal}`);
  }

  #dataPaths(): DataPath[] {
    return this.dataPathsOf(
      this.resources().filter(
        ({ config, values }) =>
          this.ledger.provisioned[config.rid] || this.running(config.rid) || !values.unprovision,
      ),
    );
  }

  #data(rid: string, path: ObjectPath): DataSpec | undefined {
    const spec = this.link?.readData(path);
    if (spec) this.#lastData.set(formatPath(path), spec);
    const hasStarted = this.ledger.run.started[rid]?.since !== undefined && !this.running(rid)?.driver?.run;
    return spec ?? (hasStarted ? this.#lastData.get(formatPath(path)) : undefined);
  }

  /** A running resource takes on at once the changes that need no restart, such as a timeout. */
  takeLiveChanges(): void {
    const { started, setbacks } = this.ledger.run;
    for (const [rid, record] of Object.entries(started)) {
      const [running, declared] = [this.running(rid), this.declared?.resources.get(rid)];
      if (!running || !declared) continue;
      let { config } = declared;
      if (needsRestart(running, declared)) {
        // The old way of stopping it has failed, and the same edit may well be mending that.
        if (setbacks[rid]?.kind !== 'stop' || running.config.driver !== config.driver) continue;
        config = withHandlingOf(declared, running, this.node.catalog);
      }
      this.ledger.isUnsaved ||= !sameJson(record.config, config);
      record.config = config;
    }
  }
}
