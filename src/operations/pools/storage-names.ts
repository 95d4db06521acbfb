import { createHash } from 'node:crypto';
import { retainedVolumeKind } from '../../../crds/retained-volume.js';
import { type Volume, volumeKind } from '../../../crds/volume.js';
import type { Reader } from '../../runtime/controller.js';
import { objectKey, preconditionOn } from '../../store/objects.js';
import type { Precondition } from '../../store/store.js';
import { poolNamed } from './pools.js';

// What a pool calls a volume's directory, image, dataset or disk: NAME.NAMESPACE.vol.CLUSTER. Names and
// namespaces may hold dots, so two volumes can come to the same text, and the cluster can be renamed.

interface Named {
  name: string;
  namespace: string;
}

const stemOf = ({ name, namespace }: Named): string => `${name}.${namespace}.vol`;

/** No other volume has this stem, as all plain ones end in `.vol`. */
function uniqueStemOf(volume: Named): string {
  return `${stemOf(volume)}-${createHash('sha256').update(objectKey(volume)).digest('hex').slice(0, 8)}`;
}

/** The other ways to part the same text into a name and a namespace. */
function namesakesOf({ name, namespace }: Named): Named[] {
  const labels = `${name}.${namespace}`.split('.');
  return labels
    .slice(1)
    .map((_, index) => ({
      name: labels.slice(0, index + 1).join('.'),
      namespace: labels.slice(index + 1).join('.'),
    }))
    .filter((other) => other.name !== name);
}

/**
 * Finds the name in what a pool has laid out, or in the paths of a node's ledger. Format 1 has no field for it.
 * `node` is the one whose name an array's disk may end in.
 */
export function storageNameIn(layout: unknown, volume: Named, node?: string): string | undefined {
  const words = JSON.stringify(layout ?? '').match(/[\w.-]+/g) ?? [];
  const stems = [stemOf(volume), uniqueStemOf(volume)];
  const word = words.find((one) => stems.some((stem) => one.startsWith(`${stem}.`)));
  const ending = ['.img', '.', ...(node ? [`.${node}`] : [])].find((one) => word?.endsWith(one));
  return ending ? word?.slice(0, -ending.length) : word;
}

export const storageNameOf = ({
  metadata: { name, namespace = '' },
  spec,
  status,
}: Volume): string | undefined =>
  storageNameIn(status?.layout ?? (spec.pool === undefined ? undefined : spec), { name, namespace });

/** The name that the volume had before it was deleted, or else one that no other has. The preconditions keep that true. */
export function chooseStorageName(
  volume: Named,
  clusterName: string,
  reader: Reader,
): { storageName: string; preconditions: Precondition[] } {
  const kept = reader.get(retainedVolumeKind, objectKey(volume))?.spec.storageName;
  if (kept) return { storageName: kept, preconditions: [] };
  const namesakes = namesakesOf(volume).map((other) => {
    const [live, retained] = [
      reader.get(volumeKind, objectKey(other)),
      reader.get(retainedVolumeKind, objectKey(other)),
    ];
    const itsName = (live && storageNameOf(live)) ?? retained?.spec.storageName;
    // One that has yet to be laid out may be about to take the plain name.
    const isInTheWay = (live || retained) && !itsName?.startsWith(uniqueStemOf(other));
    return { isInTheWay, guard: preconditionOn(volumeKind, objectKey(other), live) };
  });
  const stem = namesakes.some(({ isInTheWay }) => isInTheWay) ? uniqueStemOf(volume) : stemOf(volume);
  return { storageName: `${stem}.${clusterName}`, preconditions: namesakes.map(({ guard }) => guard) };
}

/** The pool that has the data of a deleted Volume of this name. Throws if another is asked for. */
export function retainedPoolOf(
  volume: Named,
  wanted: string | undefined,
  reader: Reader,
): string | undefined {
  const { pool } = reader.get(retainedVolumeKind, objectKey(volume))?.spec ?? {};
  if (!pool || !poolNamed(reader, pool)) return undefined;
  if (wanted && wanted !== pool)
    throw new Error(
      `the deleted vol/${volume.name} has left its data in the pool ${pool}, and no volume moves to another; use a new name, or apply it in that pool and purge it`,
    );
  return pool;
}
