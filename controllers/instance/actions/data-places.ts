import { existsSync } from 'node:fs';
import { canonicalPath, readMounts } from '../../../src/host/system/mounts.js';
import type { LocalInstance } from '../local/local-instance.js';
import { dataPathsOf } from '../model/data-layout.js';
import { type BoundResource, isStorage } from '../model/declared.js';
import type { DataPlaces } from '../model/records.js';

// Where a resource has put data, so that this is known after a deletion, a change of its path or the end of a link.

/** The node behind a device's link is another device's after the next boot. */
const isFile = (path: string): boolean => path.startsWith('/') && !path.startsWith('/dev/');

/** The paths that it names now, and what they really are. */
export async function presentPlacesOf(resource: BoundResource): Promise<string[]> {
  const paths = isStorage(resource.config.rid) ? dataPathsOf(resource) : [];
  if (paths.length === 0) return [];
  const mounts = await readMounts();
  const real = await Promise.all(
    paths.filter(isFile).map((path) => canonicalPath(mounts, path).catch(() => path)),
  );
  return [...new Set([...paths, ...real])];
}

/** The files and directories that are on record for the resource, are still there, and are no longer its own. */
export function formerPlacesOf(
  { provisioned, places }: DataPlaces,
  rid: string,
  present: readonly string[],
): string[] {
  const recorded = new Set([...(provisioned[rid]?.paths ?? []), ...(places?.[rid] ?? [])]);
  return [...recorded].filter((path) => isFile(path) && !present.includes(path) && existsSync(path));
}

export async function notePlaces({ dataLedger }: LocalInstance, resource: BoundResource): Promise<void> {
  const { rid } = resource.config;
  const present = await presentPlacesOf(resource);
  if (present.length === 0) return;
  const places = [...present, ...formerPlacesOf(dataLedger.state, rid, present)];
  await dataLedger.notePlaces(
    rid,
    places.filter((path) => !dataLedger.state.provisioned[rid]?.paths?.includes(path)),
  );
}
