import type PQueue from 'p-queue';
import type { KedgeObject } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import type { Source } from '../../crds/source.js';
import type { Caller, Role } from '../access/caller.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import type { ClusterKeys } from '../cluster/pki/cluster-keys.js';
import type { Fencing } from '../cluster/quorum/recovery.js';
import type { Catalog } from '../config/catalog.js';
import type { ClusterEvalContext } from '../config/cluster-eval-context.js';
import type { LiveZone } from '../dns/live-zone.js';
import type { EndpointIndex } from '../endpoints/endpoint-index.js';
import { KedgeError } from '../errors.js';
import type { Effect } from '../gen/kedge/v1/effect.js';
import type { LeaseHold } from '../gen/kedge/v1/object.js';
import type { ApplyOutcome } from '../gen/kedge/v1/object_service.js';
import type { PreviewRequest, Refusal, Removal } from '../gen/kedge/v1/source_service.js';
import type { HeartbeatHub } from '../heartbeat/hub.js';
import type { Host } from '../host/host.js';
import type { LogDirectory } from '../host/logs/log-directory.js';
import type { Reader } from '../runtime/controller.js';
import type { EvalContextReader } from '../runtime/eval-context-reader.js';
import type { EventRecorder } from '../runtime/events.js';
import type { Mirror } from '../runtime/mirror.js';
import type { Vault } from '../secrets/vault.js';
import type { Store } from '../store/store.js';
import type { DaemonControl } from './daemon-control.js';
import type { NodeAgent } from './node-agent.js';

/** What it takes to check and store objects. Sources use it too, so they pass the same gate. */
export interface WriteServices {
  store: Store;
  mirror: Mirror;
  catalog: Catalog;
  events: EventRecorder;
  vault: Vault;
  keys: ClusterKeys;
  evalContext(): ClusterEvalContext;
}

/** On whose behalf, and the least role that they need wherever they touch an object. */
export interface WriteContext extends WriteServices {
  caller: Caller;
  role: Role;
  /** For the objects that it creates, in place of this node. */
  homeNode?: string;
  /** Each write is refused unless this is still held. */
  lease?: LeaseHold;
}

/** Why the controllers would refuse the request of a service whose orders are not stored yet, if they would. */
export type OrderCheck = (ordered: Service, reader: Reader) => string | undefined;

/** What a source would do with a revision. */
export interface SourcePreview {
  revision: string;
  changed: { outcome: ApplyOutcome; object: KedgeObject; previous: KedgeObject | undefined }[];
  removals: (Omit<Removal, 'object'> & { object: KedgeObject })[];
  /** What would be stored and deleted. Nothing, if no confirmation would let the revision through. */
  writes: KedgeObject[];
  warnings: string[];
  refusal?: Refusal;
}

/** What the controllers would do, asked without storing anything. */
export interface Forecasts {
  effectsOf(writes: readonly KedgeObject[], reader: Reader): Effect[];
  previewOf(source: Source, request: PreviewRequest, signal: AbortSignal): Promise<SourcePreview>;
}

export interface ApiServices extends WriteServices {
  objectionTo: OrderCheck;
  forecasts: Forecasts;
  logs: LogDirectory;
  agent: NodeAgent;
  /** Runs one edit at a time. */
  edits: PQueue;
  host: Host;
  evalContexts: EvalContextReader;
  zone: LiveZone;
  endpoints: EndpointIndex;
  /** Absent on a lone node. */
  cluster: ClusterNode | undefined;
  fencing: Fencing | undefined;
  daemon: DaemonControl;
  heartbeat: HeartbeatHub;
  listening(): { address: string; isFlag: boolean } | undefined;
}

/** What the handler of one call works with. */
export type ApiContext = ApiServices & WriteContext;

/** Waits until the mirror, and so the evaluation context, shows every write that has been acknowledged. */
export async function catchUp(api: WriteServices, signal: AbortSignal): Promise<void> {
  await api.mirror.reached(await api.store.revision(), signal);
}

function ofCluster<T>(part: T | undefined): T {
  if (part) return part;
  throw new KedgeError('precondition', 'this node is in no cluster; `kedge cluster init` founds one');
}

export const clusterOf = ({ cluster }: ApiServices): ClusterNode => ofCluster(cluster);
export const fencingOf = ({ fencing }: ApiServices): Fencing => ofCluster(fencing);
