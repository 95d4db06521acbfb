import { posix } from 'node:path';
import * as z from 'zod/mini';
import type { PoolUsage } from '../pool-driver.js';
import {
  type ArrayContext,
  type ArrayDisk,
  type Claim,
  type DiskRequest,
  fittedName,
  hashedName,
  type Mapping,
  type NewDisk,
  type StorageArray,
} from './array.js';
import { TrueNasApi, type TrueNasSettings } from './truenas-api.js';
import { targetsOfHost } from './truenas-targets.js';

/** A zvol's size must be a multiple of its block size, and this is one of all that there are. */
const SIZE_STEP = 2 ** 20;
const roundedUp = (size: number): number => Math.ceil(size / SIZE_STEP) * SIZE_STEP;

const bytes = z.pipe(
  z.object({ rawvalue: z.string().check(z.regex(/^\d+$/)) }),
  z.transform(({ rawvalue }) => Number(rawvalue)),
);
const comments = z.nullish(z.object({ value: z.nullish(z.string()) }));
const datasetSchema = z.object({
  id: z.string(),
  type: z.string(),
  used: bytes,
  available: bytes,
  volsize: z.catch(z.nullish(bytes), undefined),
  // Where the comments are depends on the release.
  comments,
  user_properties: z.nullish(z.object({ comments })),
});
const extentSchema = z.object({
  id: z.number(),
  name: z.string(),
  disk: z.nullish(z.string()),
  naa: z.pipe(
    z.string(),
    z.transform((naa) => naa.replace(/^0x/, '').toLowerCase()),
  ),
  enabled: z._default(z.boolean(), true),
});
const mappingSchema = z.object({ id: z.number(), target: z.number(), extent: z.number() });

type Dataset = z.infer<typeof datasetSchema>;
type Extent = z.infer<typeof extentSchema>;

const extentsOf = (extents: Extent[], id: string): Extent[] =>
  extents.filter(({ disk }) => disk === `zvol/${id}`);

/** A disk is a zvol, which an extent exports, which is mapped to a target. The mark is the zvol's comment. */
export class TrueNas implements StorageArray {
  readonly #api: TrueNasApi;
  readonly #place: { label: string; api: string };

  constructor(
    settings: TrueNasSettings,
    private readonly context: ArrayContext,
  ) {
    this.#api = new TrueNasApi(settings, context.signal);
    this.#place = { label: settings.label, api: settings.api };
  }

  async usage(diskgroup: string): Promise<PoolUsage> {
    const dataset = await this.#dataset(diskgroup);
    if (!dataset) throw new Error(`${this.#place.label} has no dataset ${diskgroup}`);
    return { size: dataset.used + dataset.available, used: dataset.used, free: dataset.available };
  }

  async find({ disk_id, diskgroup, name }: DiskRequest): Promise<ArrayDisk | undefined> {
    const id = disk_id
      ? (await this.#extents()).find(({ naa }) => naa === disk_id)?.disk?.replace(/^zvol\//, '')
      : `${diskgroup}/${name}`;
    const dataset = id === undefined ? undefined : await this.#dataset(id);
    return dataset && this.#diskOf(dataset);
  }

  async findClaimed({ diskgroup, name, mark }: Claim): Promise<ArrayDisk[]> {
    const dataset = await this.#dataset(`${diskgroup}/${name}`);
    const comment = dataset?.comments?.value ?? dataset?.user_properties?.comments?.value;
    return dataset && comment?.includes(mark) ? [await this.#diskOf(dataset)] : [];
  }

  async create(request: NewDisk, claim: Claim): Promise<ArrayDisk> {
    const [made] = await this.findClaimed(claim);
    if (made) return made;
    await targetsOfHost(this.#api, this.#place, this.context.scsi, request.shared);
    const unlessInherited = (value: string): string | undefined =>
      value.toLowerCase() === 'inherit' ? undefined : value.toUpperCase();
    const disk = { id: `${claim.diskgroup}/${claim.name}`, size: roundedUp(request.size) };
    const fields = {
      name: disk.id,
      type: 'VOLUME',
      volsize: disk.size,
      volblocksize: '16K',
      sparse: request.sparse,
      compression: unlessInherited(request.compression),
      deduplication: unlessInherited(request.dedup),
      comments: claim.mark,
    };
    await this.#api.call({ verb: 'create', collection: 'pool.dataset', fields });
    return disk;
  }

  async map(disk: ArrayDisk, request: DiskRequest): Promise<Mapping> {
    const targets = await targetsOfHost(this.#api, this.#place, this.context.scsi, request.shared);
    const extent = await this.#export(disk, request);
    if (!extent.enabled) throw new Error(`the extent ${extent.name} is disabled on ${this.#place.label}`);
    const mappings = await this.#mappingsOf(extent);
    const mapped = targets.find(({ id }) => mappings.some(({ target }) => target === id));
    const { id, iqn, portals } = mapped ?? targets[0];
    // The array picks the LUN, so that two nodes never pick the same.
    const fields = { target: id, extent: extent.id };
    if (!mapped) await this.#api.call({ verb: 'create', collection: 'iscsi.targetextent', fields });
    return { wwn: extent.naa, iscsi: { target: iqn, portals } };
  }

  async grow({ id }: ArrayDisk, size: number): Promise<void> {
    const fields = { volsize: roundedUp(size) };
    await this.#api.call({ verb: 'update', collection: 'pool.dataset', id, fields });
  }

  async unmap(disk: ArrayDisk): Promise<void> {
    for (const extent of extentsOf(await this.#extents(), disk.id)) {
      // Without `force`, a session that serves the target's other disks is an obstacle.
      for (const { id } of await this.#mappingsOf(extent))
        await this.#api.call({ verb: 'delete', collection: 'iscsi.targetextent', id, force: true });
      await this.#api.call({ verb: 'delete', collection: 'iscsi.extent', id: extent.id });
    }
  }

  /** Not recursive, so the array refuses a zvol that has snapshots. */
  async destroy({ id }: ArrayDisk): Promise<void> {
    await this.#api.call({ verb: 'delete', collection: 'pool.dataset', id });
    // Release 26 reports success even if ZFS has refused.
    if (await this.#dataset(id))
      throw new Error(`${this.#place.label} still has ${id} after deleting it; it may be busy on the array`);
  }

  async #export({ id }: ArrayDisk, { blocksize, insecure_tpc, disk_id }: DiskRequest): Promise<Extent> {
    const extents = await this.#extents();
    const existing = extentsOf(extents, id).find(({ naa }) => !disk_id || naa === disk_id);
    if (existing) return existing;
    // Extents share one namespace, whatever their datasets.
    const plain = fittedName(posix.basename(id));
    const name = extents.some((extent) => extent.name === plain) ? hashedName(plain, id) : plain;
    const fields = { name, type: 'DISK', disk: `zvol/${id}`, blocksize, insecure_tpc, comment: 'kedge' };
    return this.#api.read(extentSchema, { verb: 'create', collection: 'iscsi.extent', fields });
  }

  /** By a filter, as a 404 for the id could not be told from one for a wrong address. */
  async #dataset(id: string): Promise<Dataset | undefined> {
    const found = await this.#api.read(z.array(datasetSchema), {
      verb: 'query',
      collection: 'pool.dataset',
      filter: { id },
    });
    return found.find((dataset) => dataset.id === id);
  }

  async #diskOf({ id, type, volsize }: Dataset): Promise<ArrayDisk> {
    if (type !== 'VOLUME' || !volsize) throw new Error(`${id} on ${this.#place.label} is not a zvol`);
    return { id, size: volsize, wwn: extentsOf(await this.#extents(), id)[0]?.naa };
  }

  #extents(): Promise<Extent[]> {
    return this.#api.list(extentSchema, 'iscsi.extent');
  }

  async #mappingsOf({ id }: Extent): Promise<z.infer<typeof mappingSchema>[]> {
    const mappings = await this.#api.list(mappingSchema, 'iscsi.targetextent', { extent: id });
    return mappings.filter(({ extent }) => extent === id);
  }
}
