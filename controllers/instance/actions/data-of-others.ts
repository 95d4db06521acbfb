import { readdir } from 'node:fs/promises';
import { formatPath } from '../../../src/config/language/object-path.js';
import type { DataPath } from '../../../src/drivers/driver.js';
import { hasCode } from '../../../src/errors.js';
import { aliasesOf, readMounts } from '../../../src/host/system/mounts.js';
import type { LocalInstance } from '../local/local-instance.js';
import { dataPathsOf } from '../model/data-layout.js';
import type { DataPlaces } from '../model/records.js';
import { durableLedgersIn, readDurable } from '../state/ledger-files.js';

// What an unprovision must not take along.

const placesIn = ({ provisioned, places }: DataPlaces): [rid: string, path: string][] =>
  [
    ...Object.entries(provisioned).map(([rid, { paths = [] }]) => [rid, paths] as const),
    ...Object.entries(places ?? {}),
  ].flatMap(([rid, paths]) => paths.map((path): [string, string] => [rid, path]));

/** A path that has gone, or an empty directory such as a mount point, needs no protection. */
async function holdsData(path: string): Promise<boolean> {
  if (!path.startsWith('/')) return true;
  return readdir(path).then(
    (entries) => entries.length > 0,
    (error: unknown) => !hasCode(error, 'ENOENT'),
  );
}

/** What other objects have left on the node, by a deletion or by a change of their resources. */
async function retainedData(local: LocalInstance): Promise<DataPath[]> {
  const live = new Map(local.node.neighbours().map((other) => [formatPath(other.path), other]));
  const found = durableLedgersIn(local.host.paths).flatMap((path) => {
    const name = formatPath(path);
    const other = live.get(name);
    const ledger =
      other === local ? undefined : (other?.dataLedger.state ?? readDurable(local.host.paths, path));
    const isDeclared = (rid: string, place: string): boolean => {
      const resource = other?.declared?.resources.get(rid);
      return resource !== undefined && dataPathsOf(resource).includes(place);
    };
    return (ledger ? placesIn(ledger) : []).map(([rid, place]) => ({
      path: place,
      owner: `${rid} of ${name}`,
      isLeftBehind: !isDeclared(rid, place),
    }));
  });
  const retained: DataPath[] = [];
  for (const data of found) if (await holdsData(data.path)) retained.push(data);
  return retained;
}

/**
 * The given paths and what ledgers have retained, each under every name that links and mounts give it. Throws if
 * a ledger cannot be read, as nothing is destroyed in doubt.
 */
export async function dataOfOthers(local: LocalInstance, inUse: readonly DataPath[]): Promise<DataPath[]> {
  const mounts = await readMounts();
  const all: DataPath[] = [];
  for (const data of [...inUse, ...(await retainedData(local))]) {
    const aliases = data.path.startsWith('/') ? await aliasesOf(mounts, data.path) : [data.path];
    all.push(...aliases.map((path) => ({ ...data, path })));
  }
  return all;
}
