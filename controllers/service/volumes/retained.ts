import { type Node, nodeKind } from '../../../crds/node.js';
import { type RetainedVolume, retainedVolumeKind } from '../../../crds/retained-volume.js';
import type { ServiceStatus } from '../../../crds/service.js';
import { type Volume, volumeKind } from '../../../crds/volume.js';
import type { Paths } from '../../../src/host/system/paths.js';
import { storageNameIn, storageNameOf } from '../../../src/operations/pools/storage-names.js';
import {
  type Controller,
  done,
  type Outcome,
  type Pass,
  type Reader,
} from '../../../src/runtime/controller.js';
import {
  markedForDeletion,
  newObject,
  objectKey,
  preconditionOn,
  revised,
} from '../../../src/store/objects.js';
import { durableLedgersIn, readDurable } from '../../instance/state/ledger-files.js';

// Deleting a Volume keeps its data, so where that is must outlive the object. Otherwise one that is applied
// again while that node is off would start empty on another.

export const retainedOf = ({ metadata }: Volume, reader: Reader): RetainedVolume | undefined =>
  reader.get(retainedVolumeKind, objectKey(metadata));

/** Where the store last knew its data to be. A purge is the operator's word about a node that can no longer tell. */
export function rememberedUse(volume: Volume, reader: Reader): ServiceStatus['lastUse'] {
  if (volume.orders?.request?.action === 'purge') return undefined;
  return volume.status?.lastUse ?? retainedOf(volume, reader)?.spec.lastUse;
}

/** What to write along with the end of a Volume. */
export function retentionOf(volume: Volume, reader: Reader): RetainedVolume[] {
  const before = retainedOf(volume, reader);
  const { lastUse } = volume.status ?? {};
  if (!lastUse)
    return before && volume.orders?.request?.action === 'purge' ? [markedForDeletion(before)] : [];
  const pool = volume.spec.pool ?? volume.status?.layout?.pool;
  const spec = {
    lastUse,
    storageName: storageNameOf(volume) ?? before?.spec.storageName,
    pool: pool === undefined ? undefined : String(pool),
  };
  const { name, namespace } = volume.metadata;
  return [before ? revised(before, { spec }) : newObject(retainedVolumeKind, { name, namespace }, spec)];
}

/**
 * Tells the store, once as the daemon starts, of the volumes that only this node's ledgers know: those that an
 * earlier release deleted, and those of a store that has been lost.
 */
export class RetainedVolumeController implements Controller {
  readonly name = 'retained-volumes';
  readonly kind = nodeKind;
  readonly reads = [volumeKind, retainedVolumeKind];
  readonly writes = [{ kind: retainedVolumeKind, part: 'object', among: 'this node' }] as const;
  readonly passTimeoutMs = 600_000;
  #isDone = false;

  constructor(
    private readonly paths: Paths,
    private readonly node: string,
  ) {}

  handles({ metadata }: Node): boolean {
    return !this.#isDone && metadata.name === this.node;
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    const volumes = this.#isDone
      ? []
      : durableLedgersIn(this.paths).filter(({ kind }) => kind === volumeKind.short);
    for (const { namespace, kind, name } of volumes) {
      const key = objectKey({ namespace, name });
      if (pass.get(volumeKind, key)) continue;
      const spec = this.#specOf({ namespace, kind, name });
      const before = pass.get(retainedVolumeKind, key);
      if (!spec || spec.lastUse.turn <= (before?.spec.lastUse.turn ?? 0)) continue;
      const record = before
        ? revised(before, { spec })
        : newObject(retainedVolumeKind, { namespace, name }, spec);
      await pass.writeIf([preconditionOn(volumeKind, key, undefined)], [record]);
    }
    this.#isDone = true;
    return done;
  }

  #specOf(path: { namespace: string; kind: string; name: string }): RetainedVolume['spec'] | undefined {
    try {
      const { turn, origin, provisioned } = readDurable(this.paths, path);
      const places = Object.values(provisioned).map(({ paths }) => paths);
      const storageName = storageNameIn(places, path, this.node);
      return turn ? { lastUse: { node: this.node, turn, origin }, storageName } : undefined;
    } catch {
      // A damaged ledger is reported once a Volume of that name is applied.
      return undefined;
    }
  }
}
