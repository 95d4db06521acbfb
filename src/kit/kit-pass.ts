import type { Logger } from 'pino';
import { API_VERSION, type KedgeObject, type Manifest, ROOT_NAMESPACE } from '../../crds/meta.js';
import type { KindRegistry } from '../../crds/registry.js';
import { type KedgeClient, refOf, type WriteOptions } from '../client/client.js';
import { hasCode, invalid, messageOf } from '../errors.js';
import type { Report } from '../gen/kedge/v1/controller_service.js';
import type { LeaseHold } from '../gen/kedge/v1/object.js';
import type { EventNote, EventSubject, WriteClaim } from '../runtime/controller.js';
import { WHOLE_KIND } from '../runtime/inputs.js';
import type { ObjectChange } from '../runtime/mirror.js';
import type { PassSetup, TrackedPass } from '../runtime/runner.js';
import { objectKey } from '../store/objects.js';
import { fromWire } from '../wire/objects.js';
import type { Cache } from './cache.js';

/** An object to keep. It is in the namespace of the one that is being reconciled, unless it names another. */
export type Declaration = Omit<Manifest, 'apiVersion'> & { apiVersion?: string };

/** What a controller's functions get. Whatever they read through it makes them run again when that changes. */
export interface Context {
  /** Aborted when this replica no longer leads, or the call has taken too long. */
  signal: AbortSignal;
  log: Logger;
  /** These two read from the cache, and so only the controller's own kind and those of `reads`. */
  get<T extends KedgeObject = KedgeObject>(kind: string, name: string): T | undefined;
  list<T extends KedgeObject = KedgeObject>(kind: string): T[];
  /** One value of a Config or Secret. Nothing if the object or the key is missing. */
  readKey(kind: 'Config' | 'Secret', name: string, key: string): Promise<string | undefined>;
  /** Creates or changes an object that this one owns. It refuses a namesake that belongs to someone else. */
  own(declaration: Declaration): Promise<KedgeObject>;
  delete(object: KedgeObject): Promise<void>;
  record(reason: string, message: string, type?: EventNote['type']): void;
  /** For anything else. Pass `writeOptions` with a write, so that a replica that no longer leads cannot make it. */
  client: KedgeClient;
  writeOptions: WriteOptions;
}

export interface KitServices {
  client: KedgeClient;
  cache: Cache;
  kinds: KindRegistry;
  lease: LeaseHold;
  log: Logger;
}

const idOf = (kind: string, key: string, revision: number | string): string => `${kind}/${key} ${revision}`;

/** One pass of a kit's controller. Each write is conditional on the lease, and the next read sees it. */
export class KitPass implements TrackedPass {
  readonly signal: AbortSignal;
  /** A slow pass frees its slot, as it is mostly waiting for something other than the store. */
  readonly isWriting = false;
  readonly #written = new Map<string, WriteClaim['part']>();
  #log: Logger | undefined;

  constructor(
    private readonly services: KitServices,
    private readonly setup: PassSetup,
  ) {
    this.signal = setup.signal;
  }

  get log(): Logger {
    this.#log ??= this.services.log.child({ key: this.setup.key });
    return this.#log;
  }

  partWrittenIn({ kind, key, revision }: ObjectChange): WriteClaim['part'] | undefined {
    return this.#written.get(idOf(kind, key, revision));
  }

  inputChanged(): void {
    // A pass is left to end. The runner then begins another.
  }

  /** It never fails or delays the pass. */
  record({ kind, metadata: { namespace, name } }: EventSubject, { type, reason, message }: EventNote): void {
    const { client, lease } = this.services;
    const request = { ref: { kind, namespace, name }, isWarning: type === 'Warning', reason, message, lease };
    client.controllers
      .recordEvent(request)
      .catch((error: unknown) => this.log.warn(`cannot record an event: ${messageOf(error)}`));
  }

  async writeStatus(object: KedgeObject, status: object, report: Report): Promise<void> {
    const { client, lease } = this.services;
    const request = { ref: refOf(object), uid: object.metadata.uid, status, report, lease };
    // Without the signal, as a pass that has run out of time must still say so.
    await this.#noteWrite(fromWire((await client.controllers.writeStatus(request)).object), 'status');
  }

  /** As with a status, this is no reason for another pass. */
  async updateFinalizers(object: KedgeObject, change: { add?: string[]; remove?: string[] }): Promise<void> {
    const { client, lease } = this.services;
    const request = { ref: refOf(object), uid: object.metadata.uid, lease, ...change };
    await this.#noteWrite(
      fromWire((await client.controllers.updateFinalizers(request, this.#options)).object),
      'status',
    );
  }

  contextFor(subject: KedgeObject): Context {
    const { client, cache } = this.services;
    const { namespace } = subject.metadata;
    return {
      signal: this.signal,
      log: this.log,
      client,
      writeOptions: this.#options,
      get: (kind, name) => cache.get(...this.#reading(kind, namespace, name)),
      list: <T extends KedgeObject>(kind: string): T[] =>
        cache
          .list<T>(this.#reading(kind)[0])
          .filter(({ metadata }) => !namespace || (metadata.namespace ?? namespace) === namespace),
      readKey: (kind, name, key) => this.#readKey({ kind, namespace, name }, key),
      own: (declaration) => this.#own(subject, declaration),
      delete: (object) => this.#delete(object),
      record: (reason, message, type = 'Normal') => this.record(subject, { type, reason, message }),
    };
  }

  get #options(): WriteOptions {
    return { signal: this.signal, lease: this.services.lease };
  }

  /** Without a name, the whole kind is read. */
  #reading(spelling: string, namespace?: string, name?: string): [{ name: string }, string] {
    const kind = this.services.kinds.find(spelling);
    if (!kind || !this.services.cache.watches(kind.name))
      throw invalid(`the controller did not declare that it reads ${spelling}`);
    const key =
      name === undefined
        ? WHOLE_KIND
        : objectKey({ namespace: kind.namespaced ? (namespace ?? ROOT_NAMESPACE) : undefined, name });
    this.setup.onRead(kind.name, key);
    return [kind, key];
  }

  async #readKey(
    ref: { kind: string; namespace: string | undefined; name: string },
    key: string,
  ): Promise<string | undefined> {
    if (!this.services.cache.get(...this.#reading(ref.kind, ref.namespace, ref.name))) return undefined;
    return this.services.client.config.readKey({ ref, key }, this.#options).then(
      ({ value }) => value.toString(),
      (error: unknown) => (hasCode(error, 'not-found') ? undefined : Promise.reject(error)),
    );
  }

  async #own(
    owner: KedgeObject,
    { apiVersion, kind: spelling, metadata, spec }: Declaration,
  ): Promise<KedgeObject> {
    const { client, cache, kinds } = this.services;
    const [kind, key] = this.#reading(
      spelling,
      metadata.namespace ?? owner.metadata.namespace,
      metadata.name,
    );
    const found = cache.get(kind, key);
    const { uid, name } = owner.metadata;
    if (found && !found.metadata.ownerReferences?.some((one) => one.uid === uid))
      throw invalid(`the ${kind.name} ${metadata.name} exists, and does not belong to this ${owner.kind}`);
    const manifest = {
      apiVersion: apiVersion ?? kinds.find(spelling)?.apiVersion ?? API_VERSION,
      kind: kind.name,
      metadata: {
        ...metadata,
        namespace: key.split('/')[0] || undefined,
        // The cache may be behind, and what it has yet to show must not be overwritten.
        resourceVersion: found?.metadata.resourceVersion ?? '0',
        ownerReferences: found?.metadata.ownerReferences ?? [{ kind: owner.kind, name, uid }],
      },
      spec,
    };
    const [applied] = (await client.apply([{ manifest }], { ...this.#options, mode: found && 'edit' }))
      .applied;
    if (!applied) throw new Error('the daemon has applied nothing');
    if (applied.outcome !== 'unchanged') await this.#noteWrite(applied.object, 'object');
    return applied.object;
  }

  async #delete(object: KedgeObject): Promise<void> {
    await this.services.client.delete(refOf(object), { ...this.#options, uid: object.metadata.uid }).then(
      (deleted) => this.#noteWrite(deleted, 'object'),
      (error: unknown) => (hasCode(error, 'not-found') ? undefined : Promise.reject(error)),
    );
  }

  async #noteWrite(object: KedgeObject, part: WriteClaim['part']): Promise<void> {
    this.#written.set(idOf(object.kind, objectKey(object.metadata), object.metadata.resourceVersion), part);
    if (!this.signal.aborted) await this.services.cache.reached(object, this.signal);
  }
}
