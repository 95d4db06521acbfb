import type { KeywordSpec } from '../../../crds/keywords.js';
import { type Volume, volumeKind } from '../../../crds/volume.js';
import type { Evaluator } from '../../../src/config/evaluator.js';
import { size as sizeType } from '../../../src/config/language/converters.js';
import { formatPath } from '../../../src/config/language/object-path.js';
import { DEFAULT, splitKeyName } from '../../../src/config/language/sections.js';
import { splitOnSpace } from '../../../src/config/language/words.js';
import type { PoolView } from '../../../src/drivers/pool-driver.js';
import type { VolumeRequest } from '../../../src/drivers/volume-access.js';
import { hasCode } from '../../../src/errors.js';
import { allocate } from '../../../src/operations/pools/allocation.js';
import { poolNamed } from '../../../src/operations/pools/pools.js';
import { chooseStorageName, retainedPoolOf } from '../../../src/operations/pools/storage-names.js';
import type { Pass } from '../../../src/runtime/controller.js';
import { newObject, objectKey, revised } from '../../../src/store/objects.js';
import type { Precondition } from '../../../src/store/store.js';
import { sameJson } from '../../../src/util/records.js';

/** The Volumes of one consumer, in the store. It changes the spec only of those that a consumer has made. */
export class VolumeObjects {
  /** What must still hold when the Volume that was last laid out is stored. */
  #preconditions: Precondition[] = [];

  constructor(
    private readonly consumer: Evaluator,
    private readonly pass: Pass,
  ) {}

  async declare(request: VolumeRequest, view: Omit<PoolView, 'values'>): Promise<string | undefined> {
    const volume = await this.#change(request.name, async (found) => {
      if (found?.metadata.deletionTimestamp) throw new Error(`vol/${request.name} is being deleted`);
      const made = found ?? (await this.#create(request, view));
      const consumers = [...new Set([...(made.metadata.consumers ?? []), this.#self])];
      const spec = made.metadata.isMadeByConsumer
        ? this.#followed(made.spec, request, consumers.length === 1)
        : made.spec;
      const next = found && !sameJson(spec, found.spec) ? revised(made, { spec }) : { ...made, spec };
      return { ...next, metadata: { ...next.metadata, consumers } };
    });
    const pool = volume?.spec.pool ?? volume?.status?.layout?.pool;
    if (request.pool && pool && request.pool !== pool)
      throw new Error(
        `vol/${request.name} is in the pool ${pool}, and no volume moves to another; give the resource a new name, or purge the volume`,
      );
    return pool === undefined ? undefined : String(pool);
  }

  async renounce(name: string): Promise<void> {
    await this.#change(name, async (found) => {
      const consumers = found?.metadata.consumers?.filter((path) => path !== this.#self);
      return found && { ...found, metadata: { ...found.metadata, consumers } };
    });
  }

  get #self(): string {
    return formatPath(this.consumer.object.path);
  }

  async #change(
    name: string,
    change: (found: Volume | undefined) => Promise<Volume | undefined>,
  ): Promise<Volume | undefined> {
    for (;;) {
      const found = this.pass.get(
        volumeKind,
        objectKey({ namespace: this.consumer.object.path.namespace, name }),
      );
      const next = await change(found);
      try {
        if (next && !sameJson(next, found)) await this.pass.writeIf(found ? [] : this.#preconditions, [next]);
        return next;
      } catch (error) {
        if (!hasCode(error, 'conflict')) throw error;
      }
    }
  }

  #nodesFor(request: VolumeRequest): string[] {
    const ofConsumer = ['nodes', 'drpnodes'].flatMap((key) =>
      splitOnSpace(this.consumer.value(DEFAULT, key)?.text ?? ''),
    );
    return request.nodes?.length ? request.nodes : ofConsumer;
  }

  async #create(request: VolumeRequest, view: Omit<PoolView, 'values'>): Promise<Volume> {
    const { evalContext, catalog, object } = this.consumer;
    const { name, access } = request;
    const { namespace } = object.path;
    const formerPool = retainedPoolOf({ name, namespace }, request.pool, this.pass) ?? request.formerPool;
    const { storageName, preconditions } = chooseStorageName(
      { name, namespace },
      evalContext.setting('cluster', 'name') ?? '',
      this.pass,
    );
    this.#preconditions = preconditions;
    const wish = {
      ...request,
      // What it made before takes room that it must not be refused for.
      ...(formerPool && !request.pool && poolNamed(this.pass, formerPool) && { pool: formerPool }),
      size: request.size && (formerPool ? 0 : request.size.bytes),
      shared: request.shared && this.#nodesFor(request).length > 1,
      fqdn: storageName,
      consumerValue: (path: string) => {
        const { section = DEFAULT, key } = splitKeyName(path);
        return this.consumer.value(section, key)?.text;
      },
    };
    const layout = await allocate(wish, { reader: this.pass, evalContext, catalog }, view);
    const volatile = request.volatile || layout.volatile;
    const volume = newObject(
      volumeKind,
      { namespace, name },
      { state: 'stopped', access, ...layout, ...(volatile && { volatile }) },
    );
    return { ...volume, metadata: { ...volume.metadata, isMadeByConsumer: true } };
  }

  /** A node is never taken away, as it may have the data. Of several consumers, the one that asks for most counts. */
  #followed(spec: KeywordSpec, request: VolumeRequest, isOnlyConsumer: boolean): KeywordSpec {
    const nodes = [...new Set([...splitOnSpace(String(spec.nodes ?? '')), ...this.#nodesFor(request)])].join(
      ' ',
    );
    const present = spec.size === undefined ? 0 : sizeType.parse(String(spec.size));
    const takesSize =
      request.size && (request.size.bytes > present || (isOnlyConsumer && request.size.bytes < present));
    return {
      ...spec,
      nodes,
      ...(takesSize && { size: request.size?.text }),
    };
  }
}
