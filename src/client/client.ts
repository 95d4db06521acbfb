import type { Client } from '@grpc/grpc-js';
import type { KedgeObject, Manifest } from '../../crds/meta.js';
import { hasCode, type IndexedProblem, type KedgeError } from '../errors.js';
import { AccessServiceDefinition } from '../gen/kedge/v1/access_service.js';
import { ActionServiceDefinition } from '../gen/kedge/v1/action_service.js';
import { ClusterServiceDefinition } from '../gen/kedge/v1/cluster_service.js';
import { ConfigServiceDefinition, type SelectRequest } from '../gen/kedge/v1/config_service.js';
import { ControllerServiceDefinition } from '../gen/kedge/v1/controller_service.js';
import { DaemonServiceDefinition } from '../gen/kedge/v1/daemon_service.js';
import type { Effect } from '../gen/kedge/v1/effect.js';
import { type EndpointRole, EndpointServiceDefinition } from '../gen/kedge/v1/endpoint_service.js';
import { HeartbeatServiceDefinition } from '../gen/kedge/v1/heartbeat_service.js';
import { LogServiceDefinition } from '../gen/kedge/v1/log_service.js';
import { NotifierServiceDefinition } from '../gen/kedge/v1/notifier_service.js';
import type { Filter, LeaseHold, ObjectRef } from '../gen/kedge/v1/object.js';
import {
  ApplyMode,
  ApplyOutcome,
  type ApplyResult,
  ObjectServiceDefinition,
  PatchType,
} from '../gen/kedge/v1/object_service.js';
import { PoolServiceDefinition } from '../gen/kedge/v1/pool_service.js';
import {
  RecoveryServiceDefinition,
  type RestoreOptions,
  type RestoreResponse,
} from '../gen/kedge/v1/recovery_service.js';
import { RolloutServiceDefinition } from '../gen/kedge/v1/rollout_service.js';
import { SourceServiceDefinition } from '../gen/kedge/v1/source_service.js';
import { TaskServiceDefinition } from '../gen/kedge/v1/task_service.js';
import { resolvePaths } from '../host/system/paths.js';
import { inPieces, joinPieces, unwrap } from '../wire/backup-envelope.js';
import { fromWire, toWire } from '../wire/objects.js';
import { type CallOptions, type Stubs, stubsFor, type Transport } from '../wire/stubs.js';
import { type Endpoint, localEndpoint, type RemoteTarget, remoteEndpoint } from './endpoint.js';
import { type EndpointsEvent, resumingEndpointWatch } from './endpoint-watch.js';
import { HeartbeatClient } from './heartbeat.js';
import { resumingWatch, type WatchEvent } from './watch.js';

export type Ref = Pick<ObjectRef, 'kind' | 'name'> & Partial<ObjectRef>;
export type ListFilter = Pick<Filter, 'kind'> & Partial<Filter>;

export interface AppliedObject {
  outcome: 'created' | 'configured' | 'unchanged';
  object: KedgeObject;
  /** In a dry run, the object that would be changed. */
  previous?: KedgeObject;
}

export interface WriteOptions extends CallOptions {
  dryRun?: boolean;
  /** The write fails once this is no longer held. */
  lease?: LeaseHold;
}

const OUTCOMES: Partial<Record<ApplyOutcome, AppliedObject['outcome']>> = {
  [ApplyOutcome.CREATED]: 'created',
  [ApplyOutcome.CONFIGURED]: 'configured',
};

const appliedFrom = ({ outcome, object, previous }: ApplyResult): AppliedObject => ({
  outcome: OUTCOMES[outcome] ?? 'unchanged',
  object: fromWire(object),
  previous: previous && fromWire(previous),
});

const RESTORE_TIMEOUT_MS = 3_600_000;

export function refOf({ kind, metadata }: Manifest): Ref {
  return { kind, namespace: metadata.namespace, name: metadata.name };
}

/** The way to a daemon, for the CLI and for any other program. */
export class KedgeClient {
  readonly objects: Stubs<ObjectServiceDefinition>;
  readonly controllers: Stubs<ControllerServiceDefinition>;
  readonly config: Stubs<ConfigServiceDefinition>;
  readonly actions: Stubs<ActionServiceDefinition>;
  readonly logs: Stubs<LogServiceDefinition>;
  readonly daemon: Stubs<DaemonServiceDefinition>;
  readonly rollouts: Stubs<RolloutServiceDefinition>;
  readonly tasks: Stubs<TaskServiceDefinition>;
  readonly notifiers: Stubs<NotifierServiceDefinition>;
  readonly endpoints: Stubs<EndpointServiceDefinition>;
  readonly sources: Stubs<SourceServiceDefinition>;
  readonly access: Stubs<AccessServiceDefinition>;
  readonly cluster: Stubs<ClusterServiceDefinition>;
  readonly heartbeat: HeartbeatClient;
  readonly pools: Stubs<PoolServiceDefinition>;
  readonly recovery: Stubs<RecoveryServiceDefinition>;
  /** Whether this is a socket on this host. */
  readonly isLocal: boolean;
  readonly #endpoint: Endpoint;
  #channel: Client | undefined;

  /** Takes the path of a socket, or a remote listener. The default is the daemon that the CLI would use on this host. */
  constructor(target: string | RemoteTarget = resolvePaths(process.env).socket) {
    this.isLocal = typeof target === 'string';
    this.#endpoint = typeof target === 'string' ? localEndpoint(target) : remoteEndpoint(target);
    const transport: Transport = {
      channel: () => this.#connect(),
      metadata: this.#endpoint.metadata,
      lost: (channel, cause) => this.#onLost(channel, cause),
    };
    this.cluster = stubsFor(ClusterServiceDefinition, transport);
    this.pools = stubsFor(PoolServiceDefinition, transport);
    this.recovery = stubsFor(RecoveryServiceDefinition, transport);
    this.rollouts = stubsFor(RolloutServiceDefinition, transport);
    this.tasks = stubsFor(TaskServiceDefinition, transport);
    this.notifiers = stubsFor(NotifierServiceDefinition, transport);
    this.endpoints = stubsFor(EndpointServiceDefinition, transport);
    this.sources = stubsFor(SourceServiceDefinition, transport);
    this.access = stubsFor(AccessServiceDefinition, transport);
    this.objects = stubsFor(ObjectServiceDefinition, transport);
    this.controllers = stubsFor(ControllerServiceDefinition, transport);
    this.config = stubsFor(ConfigServiceDefinition, transport);
    this.actions = stubsFor(ActionServiceDefinition, transport);
    this.logs = stubsFor(LogServiceDefinition, transport);
    this.daemon = stubsFor(DaemonServiceDefinition, transport);
    this.heartbeat = new HeartbeatClient(stubsFor(HeartbeatServiceDefinition, transport));
  }

  async apply(
    documents: readonly { manifest: Manifest; lenient?: boolean }[],
    options: WriteOptions & { withEffects?: boolean; mode?: 'create' | 'edit' } = {},
  ): Promise<{ applied: AppliedObject[]; warnings: IndexedProblem[]; effects: Effect[] }> {
    const request = {
      documents: documents.map(({ manifest, lenient }) => ({ object: toWire(manifest), lenient })),
      dryRun: options.dryRun,
      lease: options.lease,
      withEffects: options.withEffects,
      mode: options.mode && { create: ApplyMode.CREATE, edit: ApplyMode.EDIT }[options.mode],
    };
    const { results, warnings, effects } = await this.objects.apply(request, options);
    return { applied: results.map(appliedFrom), warnings, effects };
  }

  /** A list is a JSON Patch, and anything else a merge patch. */
  async patch(
    ref: Ref,
    patch: object,
    options: WriteOptions = {},
  ): Promise<AppliedObject & { warnings: IndexedProblem[] }> {
    const { dryRun, lease } = options;
    const type = Array.isArray(patch) ? PatchType.JSON : PatchType.UNSPECIFIED;
    const { result, warnings } = await this.objects.patch(
      { ref, type, patch: JSON.stringify(patch), dryRun, lease },
      options,
    );
    return { ...appliedFrom(result as ApplyResult), warnings };
  }

  async get<T extends KedgeObject = KedgeObject>(ref: Ref, options?: CallOptions): Promise<T> {
    return fromWire<T>((await this.objects.get({ ref }, options)).object);
  }

  /** Like `get`, but gives nothing if there is no such object. */
  find<T extends KedgeObject = KedgeObject>(ref: Ref, options?: CallOptions): Promise<T | undefined> {
    return this.get<T>(ref, options).catch((error: unknown) =>
      hasCode(error, 'not-found') ? undefined : Promise.reject(error),
    );
  }

  /** All pages, at one revision. */
  async list<T extends KedgeObject = KedgeObject>(filter: ListFilter, options?: CallOptions): Promise<T[]> {
    const objects: T[] = [];
    let pageToken = '';
    do {
      const page = await this.objects.list({ filter, pageToken, bodyAsJson: true }, options);
      objects.push(...page.objects.map((object) => fromWire<T>(object)));
      pageToken = page.nextPageToken;
    } while (pageToken !== '');
    return objects;
  }

  /** The objects that OpenSVC selectors choose. */
  async select(request: Partial<SelectRequest>, options?: CallOptions): Promise<KedgeObject[]> {
    const objects: KedgeObject[] = [];
    for await (const batch of this.config.select({ ...request, bodyAsJson: true }, options))
      objects.push(...batch.objects.map((object) => fromWire(object)));
    return objects;
  }

  async delete(
    ref: Ref,
    options: WriteOptions & { force?: boolean; cascade?: boolean; orphan?: boolean; uid?: string } = {},
  ): Promise<KedgeObject> {
    const { dryRun, force, cascade, orphan, uid, lease } = options;
    return fromWire(
      (await this.objects.delete({ ref, dryRun, force, cascade, orphan, uid, lease }, options)).object,
    );
  }

  /** What exists and then every change. It reconnects and resumes by itself, and ends with the signal. */
  watch<T extends KedgeObject = KedgeObject>(
    filter: ListFilter,
    { signal }: CallOptions = {},
  ): AsyncGenerator<WatchEvent<T>> {
    return resumingWatch<T>(this.objects, filter, { signal, onSilence: () => this.close() });
  }

  /** A service's endpoints, and then each new list of them. It reconnects by itself, and ends with the signal. */
  watchEndpoints(
    service: Omit<Ref, 'kind'>,
    { signal, role }: CallOptions & { role?: EndpointRole } = {},
  ): AsyncGenerator<EndpointsEvent> {
    return resumingEndpointWatch(
      this.endpoints,
      { ref: service, role },
      { signal, onSilence: () => this.close() },
    );
  }

  /** The bytes of a backup file, whose checksum has been checked. */
  async backup({ passphrase, signal }: { passphrase?: string; signal?: AbortSignal } = {}): Promise<Buffer> {
    const file = await joinPieces(this.recovery.backup({ passphrase }, { signal }), ({ data }) => data);
    unwrap(file);
    return file;
  }

  async restore(
    file: Buffer,
    { signal, timeoutMs = RESTORE_TIMEOUT_MS, ...options }: CallOptions & Partial<RestoreOptions> = {},
  ): Promise<RestoreResponse> {
    const pieces = [...inPieces(file)].map((data) => ({ data }));
    return this.recovery.restore([{ options }, ...pieces], { signal, timeoutMs });
  }

  close(): void {
    this.#channel?.close();
    this.#channel = undefined;
  }

  #connect(): Client {
    this.#channel ??= this.#endpoint.open();
    return this.#channel;
  }

  /** A channel that has failed backs off for seconds, so the next call gets a new one. */
  #onLost(channel: Client, cause: string): KedgeError {
    if (channel === this.#channel) this.close();
    return this.#endpoint.unreachable(cause);
  }
}
