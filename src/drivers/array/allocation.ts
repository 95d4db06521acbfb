import { randomBytes } from 'node:crypto';
import type { Resource } from '../driver.js';
import type { ArrayContext, ArrayDisk, Claim, StorageArray } from './array.js';
import { detach } from './attachment.js';
import type { diskKeywords } from './keywords.js';
import { openArray } from './open.js';

// Creating and destroying the disk of a resource, and telling Kedge's disks from all others.

export type DiskResource = Resource<typeof diskKeywords, unknown, Claim[]>;
type Naming = Partial<Pick<DiskResource['values'], 'array' | 'diskgroup' | 'name' | 'disk_id'>>;

export const describeDisk = ({ array, diskgroup, name, disk_id }: Naming): string =>
  `array://${array ?? ''}/${disk_id ?? `${diskgroup}/${name}`}`;

export function arrayOf(resource: DiskResource, context: ArrayContext): Promise<StorageArray> {
  const { array } = resource.values;
  if (!array) throw new Error('it needs an array');
  return openArray(array, resource.array(array), context);
}

function claimOf({ provisionMemo, values }: DiskResource): Claim | undefined {
  const { array, diskgroup, name } = values;
  return provisionMemo
    .get()
    ?.find((claim) => claim.array === array && claim.diskgroup === diskgroup && claim.name === name);
}

function note({ provisionMemo }: DiskResource, claim: Claim): Promise<void> {
  return provisionMemo.set([...(provisionMemo.get() ?? []).filter(({ mark }) => mark !== claim.mark), claim]);
}

/** Another resource on this node that names the same disk. */
export function otherUserOf(resource: DiskResource, wwn: string | undefined): string | undefined {
  const { values } = resource;
  const names = [wwn, undefined].map((disk_id) => describeDisk({ ...values, disk_id }));
  return resource.pathsOfOthers().find(({ path }) => names.includes(path))?.owner;
}

/** Never creates: an empty disk in the place of a lost one would hide the loss. */
export async function locate(resource: DiskResource, array: StorageArray): Promise<ArrayDisk> {
  const disk = await array.find(resource.values);
  if (!disk) throw new Error(`there is no disk ${describeDisk(resource.values)}`);
  return disk;
}

export async function allocate(resource: DiskResource, array: StorageArray): Promise<ArrayDisk> {
  const { values } = resource;
  const { array: arrayName, name, diskgroup, size } = values;
  if (values.disk_id) return locate(resource, array);
  if (!arrayName || !name || !diskgroup) throw new Error('it needs array, name and diskgroup, or disk_id');
  const earlier = claimOf(resource);
  const isBegun = earlier !== undefined && (await array.findClaimed(earlier)).length > 0;
  const existing = isBegun ? undefined : await array.find(values);
  if (existing) {
    resource.log(`adopted ${describeDisk(values)}, which Kedge will never destroy`);
    return existing;
  }
  if (!size) throw new Error(`it needs a size to create ${describeDisk(values)}`);
  const mark = `kedge_${randomBytes(12).toString('hex')}`;
  const claim = earlier ?? { array: arrayName, diskgroup, name, mark };
  await note(resource, claim);
  const disk = await array.create({ ...values, size }, claim, (wwn) => note(resource, { ...claim, wwn }));
  resource.log(`created ${describeDisk(values)}`);
  return disk;
}

/** Destroys a disk only if this node claimed it, the array bears that out, and the keywords still name it. */
export async function deallocate(resource: DiskResource, context: ArrayContext): Promise<void> {
  const { values } = resource;
  const claim = claimOf(resource);
  for (const other of resource.provisionMemo.get() ?? [])
    if (other !== claim) resource.log(`kept ${describeDisk(other)}, which the keywords no longer name`);
  const keep = (): void => resource.log(`kept ${describeDisk(values)}, which Kedge did not create`);
  if (!claim) return keep();
  const array = await arrayOf(resource, context);
  const disks = await array.findClaimed(claim);
  const named = disks.length === 0 || values.disk_id ? await array.find(values) : undefined;
  if (named && !disks.some(({ id }) => id === named.id)) return keep();
  for (const disk of disks) {
    const user = otherUserOf(resource, disk.wwn);
    const obstacle = user ? `it is also used by ${user}` : disk.obstacle;
    if (obstacle)
      throw new Error(
        `${describeDisk(claim)} is kept, as ${obstacle}; end that, or set unprovision = false on ${resource.rid}`,
      );
    if (disk.wwn) await detach(context, disk.wwn);
    await array.unmap(disk);
    await array.destroy(disk);
    resource.log(`destroyed ${describeDisk(claim)}`);
  }
}
