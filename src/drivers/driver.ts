import type { DataSpec } from '../../crds/data.js';
import type { Endpoint } from '../../crds/instance.js';
import type { Copy, ReplicationRecord } from '../../crds/replication.js';
import type { DriverDeclaration } from '../config/catalog.js';
import type { PgLimits } from '../config/keywords/pg.js';
import type { ResourceValues } from '../config/keywords/resource.js';
import type { Keywords, KeywordTexts, Values } from '../config/language/keyword.js';
import type { ObjectPath } from '../config/language/object-path.js';
import type { FenceCommands, FenceStep } from '../host/fence.js';
import type { Host } from '../host/host.js';
import type { OutputLog } from '../host/logs/output-log.js';
import type { RecordedEnd } from '../host/process/exit-record.js';
import type { ProcessFamily } from '../host/process/family.js';
import type { Captured } from '../host/process/processes.js';
import type { Command, Exit } from '../host/process/spawn.js';
import type { Probe, ProbeResult } from '../probes/probe.js';
import type { SegmentOffer } from './network-segment.js';
import type { Observation } from './observation.js';
import type { PeerAccess } from './peer-access.js';
import type { Receiving, Sending, SyncState } from './replication.js';
import type { VolumeAccess } from './volume-access.js';

/**
 * A driver knows its keywords and the host. Order, triggers, timeouts, restarts and rollback are the
 * lifecycle's job. The daemon may be killed at any moment, after which an action is run again, so
 * each must cope with finding its work done or half done. To fail, throw an error whose message
 * names the cause.
 */
export interface Driver<K extends Keywords = Keywords, Memo = unknown, ProvisionMemo = unknown>
  extends DriverDeclaration {
  keywords: K;
  /** Whether later resources may stand on this one, so that adding or removing it restarts them. */
  isFoundation: boolean;
  /** Shown during a start, if the resource got this driver only because it names no `type`. */
  hintAsDefault?: string;
  /** Its `user` and `cwd` are not the host's, so they do not apply to `on_error`. */
  isContained?: boolean;
  /** Time that a start or a run gets on top of its timeout, for work with a limit of its own. */
  allowanceMs?(values: Values<K>): number;
  label(values: Values<K>): string;
  /** Where on the host the resource keeps data. */
  dataPaths?(values: Values<K>): string[];
  /** Its `dataPaths`, which may be globs, are devices whose data has no signature. Nothing else initialises them. */
  usesBareDevices?: boolean;
  /** Whether a resource with these keywords lies on this one, where no path shows that. */
  isBeneath?(values: Values<K>, upper: KeywordTexts): boolean;
  /** Its `unprovision` refuses while others have data inside its own. */
  sparesNestedData?: boolean;
  /** What to sort by within the group, in place of the resource's id. */
  startRank?(texts: KeywordTexts): string | undefined;

  /** Looks, and changes nothing. `n/a` means that the driver cannot tell. */
  status(resource: Resource<K, Memo, ProvisionMemo>): Promise<Observation>;
  /** Leaves nothing running if it fails. If it is interrupted, `stop` or another `start` follows. */
  start(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;
  /** Resolves only once the resource is seen down. Destroys no data. */
  stop(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;

  /** Creates what the resource needs to start, and notes in `provisionMemo` what it created. */
  provision?(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;
  /** Destroys what `provision` created, and nothing else. */
  unprovision?(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;

  /**
   * Brings a started resource in line with its live keywords and its data, as by growing it. It is called in
   * every pass, so it must cost nothing when there is nothing to do. Returns true if its status may be new.
   */
  upkeep?(resource: Resource<K, Memo, ProvisionMemo>): Promise<boolean | undefined>;
  /** Its upkeep checks each change first, and fails to refuse one. The instance is then not Ready, and goes on serving. */
  vetsChanges?: boolean;
  /** Sends a signal to a started resource. Without this, its oldest process gets it. */
  signal?(resource: Resource<K, Memo, ProvisionMemo>, signal: NodeJS.Signals): Promise<void>;

  /** Makes the resource a task: runs it once, with more variables. If the signal is aborted, it ends the run. */
  run?(resource: Resource<K, Memo, ProvisionMemo>, environment: Record<string, string>): Promise<Exit>;
  /** Waits for the end of a run that an earlier daemon began. */
  awaitRun?(resource: Resource<K, Memo, ProvisionMemo>): Promise<RecordedEnd>;

  /** Makes the resource a sync. */
  replication?: Replication<K>;

  /** Of a replicated disk: the driver of each node's copy. The lifecycle adds that as a standby resource, just before. */
  copy?: Driver<K, Memo, ProvisionMemo>;

  /**
   * The devices that the resource writes to, apart from those that it exposes. It is asked before the start too.
   * A driver that has this takes `scsireserv`, and is given `reservation`, which the lifecycle adds as a resource.
   */
  devices?(resource: DeviceUser<K>): Promise<string[]>;
  reservation?: Driver;
  /** Its start brings the device to the host, so the reservation comes just after it, and not before. */
  attachesDevice?: boolean;

  /** For a driver that declares `replicates`. */
  roles?: Roles<K, Memo, ProvisionMemo>;

  /**
   * What takes the resource down by force, beyond killing its processes, when its node loses its
   * lease. It is plain data, which the guard carries out without the daemon. It is asked for again
   * whenever `memo` is set.
   */
  fence?(resource: Resource<K, Memo, ProvisionMemo>): FenceStep[];
  /** For an app that may live outside the processes that Kedge sees. A fence uses this in place of `stop`. */
  fenceByCommands?: {
    /** Nothing if the app has neither command. */
    commands(resource: Resource<K, Memo, ProvisionMemo>): Promise<FenceCommands | undefined>;
    /** Whether its start has left no process that Kedge knows it by. */
    mayHaveEscaped(resource: Resource<K, Memo, ProvisionMemo>): boolean;
    /** Whether its start has worked and left no process, so that only its `stop` can end it. */
    isDetached?(resource: Resource<K, Memo, ProvisionMemo>): boolean;
  };
  /** Tells the network again that a started resource is here, after others may have heard otherwise. */
  announce?(resource: Resource<K, Memo, ProvisionMemo>): void;

  /** Calls back when a started resource's status may have changed. Returns the way to stop. */
  watch?(resource: Resource<K, Memo, ProvisionMemo>, onChange: () => void): () => void;
  /** How often to ask for the status of a started resource, where `watch` cannot tell everything. */
  pollMs?(values: Values<K>): number | undefined;
  /** The probes that the lifecycle runs on timers while the resource is started, and the way to make one. */
  probing?: {
    timed(values: Values<K> & ResourceValues): TimedProbes;
    /** Keeps to the probe's timeout. To throw is to say that the probe could not be made. */
    run(resource: Resource<K, Memo, ProvisionMemo>, probe: Probe): Promise<ProbeResult>;
  };
}

/**
 * How a resource becomes a primary or a replica. Which of them, and when, is the lifecycle's job. A start must leave
 * the resource a replica that takes no writes and that no other copy follows. Each step may be repeated.
 */
export interface Roles<K extends Keywords = Keywords, Memo = unknown, ProvisionMemo = unknown> {
  /**
   * Stops following, and only then tells what this node has. While the service's lineage is not known, a driver
   * whose copies have one gives just that, and touches nothing.
   */
  detach(resource: Resource<K, Memo, ProvisionMemo>): Promise<Copy>;
  /** Makes it a replica of the primary, whatever that takes. The primary may still be on its way up. */
  follow(resource: Resource<K, Memo, ProvisionMemo>, joining: Joining): Promise<void>;
  /** `follow` may copy all the data, so `timeout` does not bound it. It must fail by itself if the primary goes. */
  clones?: boolean;
  /** `follow` is called only once the primary has been promoted. */
  awaitsPromotion?: boolean;
  /** `assertLease` must be called just before the step from which writes are taken. */
  promote(resource: Resource<K, Memo, ProvisionMemo>, assertLease: () => void): Promise<void>;
  /** Work that makes a planned demotion quicker, while clients are still served. */
  prepareDemotion?(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;
  /** Resolves once no write is taken. Without this, the resource is stopped and started again. */
  demote?(resource: Resource<K, Memo, ProvisionMemo>): Promise<void>;
}

export interface Joining {
  /** False on a frozen instance, which follows only if that needs neither a rewind nor a clone. */
  mayRebuild: boolean;
  /** Has the status tell of a rewind or a clone, as a clause such as "cloning n1: 40%". */
  reportRebuild(progress: string): void;
}

/** What a resource that replicates knows of its service. */
export interface ReplicaSet {
  /** This node. */
  node: string;
  record: ReplicationRecord;
  /** Whether this start of the resource has been promoted, or is being. */
  isPromoted: boolean;
  /** The same on every node, and for this service alone. */
  key(): Buffer;
  /** What lets its replicas in: use the first, and accept all. It is `key` until the peers' CA is replaced. */
  loginKeys(): Buffer[];
}

export interface TimedProbes {
  ready?: Probe;
  /** While it fails the resource is down, whatever `status` says. While it passes, `n/a` means up. */
  check?: Probe;
}

export type { Observation };
/** Makes a resource a sync. Who sends, when, and to whom is the lifecycle's job. */
export interface Replication<K extends Keywords = Keywords, Memo = unknown> {
  source(values: Values<K>): string;
  /** The dataset or directory that `receive` writes to. */
  destination?(values: Values<K>): string;
  /** Whether the destination becomes what the source is, as opposed to getting it as one entry among others. */
  isMirror?(values: Values<K>): boolean;
  send(resource: Resource<K>, run: Sending<Memo>): Promise<void>;
  /** Gets this node's own values, so the sender has no say in where the data goes. */
  receive?(resource: Resource<K>, run: Receiving<Memo>): Promise<void>;
}

/** Times are on the wall clock, in milliseconds. */
export interface LastRun {
  at?: number;
  /** The last moment that the schedule asked for. */
  plannedAt?: number;
  /** Absent if it is not known how the run ended. */
  status?: Observation['status'];
  result?: string;
  succeededAt?: number;
  /** It stands until a run succeeds. */
  failure?: { at: number; cause: string; isUnsure?: boolean };
}

export interface TaskState {
  running: number;
  last: LastRun | undefined;
}

/** Runs a user's commands that are not the workload itself. An abort ends the command's whole tree. */
export interface ResourceCommands {
  /** Its output goes to the resource's log. */
  run(command: Command, signal: AbortSignal): Promise<Exit>;
  /** For a probe, whose output is the answer. */
  capture(command: Command, signal: AbortSignal): Promise<Captured>;
}

/** One resource, as its driver sees it during one call. */
export interface Resource<K extends Keywords = Keywords, Memo = unknown, ProvisionMemo = unknown> {
  rid: string;
  object: ObjectPath & { id: string };
  /** For a stop, the values that the resource was started with. */
  values: Values<K> & ResourceValues;
  host: Host;
  /** Aborted with TimedOut at the action's deadline, and with Interrupted if it is no longer wanted. */
  signal: AbortSignal;
  /** Aborted only when the daemon ends. For the cleaning up that must go on past the deadline. */
  shutdown: AbortSignal;
  /** The processes that belong to this resource. */
  processes: ProcessFamily;
  commands: ResourceCommands;
  /** Where those processes, and the resource's commands, write. */
  output: OutputLog;
  /** Whether the addresses, disks and filesystems before this resource are all up. */
  isFoundationUp: boolean;
  /** Whether another node may start the resource once this one says that it is down. */
  isExclusive: boolean;
  /** Whether an operator named this resource, and so wants to hear of any failure. */
  isSelected: boolean;
  /** This start was begun before, and was interrupted or lost its daemon. What it launched may be running. */
  isResumed: boolean;
  /** For a task. */
  task?: TaskState;
  /** Tells one run of a task from the others, for this daemon and the next. */
  runId?: string;
  /** Where the end of that run is recorded for the next daemon. */
  exitFile?: string;
  /** The pg_* limits of the service, the subset and the resource, for processes that others launch. */
  limits: readonly PgLimits[];
  /** For a sync. */
  sync?: SyncState;
  /** For the resource that replicates, in a replicated service. */
  replicaSet?: ReplicaSet;
  /** For a replicated disk and its copy, in a cluster. */
  peerAccess?: PeerAccess;
  /** For a SCSI reservation. */
  reservation?: ReservationAccess;
  /** The values of a Config or Secret in the object's namespace. A started resource keeps those of a deleted one. */
  data(kind: 'cfg' | 'sec', name: string): DataSpec | undefined;
  /** Whether it is still in the store. */
  hasData(kind: 'cfg' | 'sec', name: string): boolean;
  /** The keywords of `[array#NAME]`, with its password in the clear. Throws if there is none. */
  array(name: string): KeywordTexts;
  volumes: VolumeAccess;
  /** This node's part of a Network, as of this moment. */
  network(name: string): SegmentOffer;
  /** Where the services of the object's namespace take traffic. */
  endpoints: {
    /** Nothing while the store has yet to be read. */
    of(service: string): Endpoint[] | undefined;
    /** Calls back after each change, and returns the way to stop. */
    watch(service: string, onChange: () => void): () => void;
  };
  /** The other nodes that the object may run on. */
  peers(): string[];
  siblingIds(): string[];
  /** What was last seen of another resource of the instance. */
  sibling(rid: string): Observation | undefined;
  /** The same of the resources that live in a container, such as its addresses. */
  residentsOf(container: string): Observation[];
  /** Hides the values of `{safe://...}`, and any others that are given. */
  withoutSecrets(text: string, others?: readonly string[]): string;
  /** The addresses that answer for the cluster's names on port 53, and the domains to search, nearest first. */
  resolver(): { servers: string[]; search: string[] };
  /** Signals another resource of the instance, if that is started. */
  signalSibling(rid: string, signal: NodeJS.Signals): Promise<void>;
  /**
   * The `dataPaths` of the other objects on this node. For an unprovision, also those of deleted objects and of
   * siblings whose data is kept, each under every name that links and mounts give it.
   */
  pathsOfOthers(): DataPath[];
  /** The resources of the other objects on this node that this one `isBeneath`, such as `fs#1 of web`. */
  othersOnTop(): { owner: string; isStarted: boolean }[];
  /** Whether it was started with values of a Secret that are no longer known, and so cannot be hidden. */
  hasFormerSecrets(): boolean;
  /** Has the status say why its `check` keeps a start from ending. */
  reportCheck(failure: string): void;
  /** Adds a line to the object's action log. */
  log(message: string): void;
  /** What the driver must remember while the resource runs. It outlives the daemon, but not a reboot. */
  memo: { get(): Memo | undefined; set(memo: Memo): void };
  /** What the driver must remember until it unprovisions. It outlives a reboot and a deletion. */
  provisionMemo: { get(): ProvisionMemo | undefined; set(memo: ProvisionMemo): Promise<void> };
}

export type DeviceUser<K extends Keywords = Keywords> = Omit<Resource<K>, 'memo' | 'provisionMemo'>;

export interface ReservationAccess {
  /** The resource whose disks are reserved, and this node. */
  of: string;
  node: string;
  clusterId: string;
  /** Whether this node has the claim on the resource, so that no other may be using the disks. */
  mayPreempt: boolean;
  /** Whether that resource is started already, and is not merely waiting for this. */
  isInUse(): boolean;
  /** Why a stop must leave the disks reserved, as a clause, if it must. */
  whyItStays(): string | undefined;
  /** Has `stop` called again with this memo, once that reason has gone. */
  leave(memo: unknown): Promise<void>;
}

export interface DataPath {
  path: string;
  /** Such as `fs#1 of web`. */
  owner: string;
  /** A device that the owner uses bare. */
  isBare?: boolean;
  /** The owner is no longer declared on this node, and its data has been kept. */
  isLeftBehind?: boolean;
}
