import { join } from 'node:path';
import { dataKeys } from '../../../crds/data.js';
import { valueOfKey } from '../../config/language/data.js';
import { globMatcher, hasGlob } from '../../util/glob.js';
import { isMeant } from '../audience.js';
import type { Resource } from '../driver.js';
import { renderEndpointList } from './endpoint-list.js';
import { type ContentValues, type Installation, insidePath, isList, type Placement } from './keywords.js';

// The files that a resource should hold at this moment.

export type Furnished = Omit<Resource, 'values' | 'memo' | 'provisionMemo'> & { values: ContentValues };

export interface WantedFile extends Placement {
  kind: 'cfg' | 'sec' | 'endpoints';
  content: Buffer;
  /** It is written only where there is no file yet. */
  isStandIn?: boolean;
}

function filesOf(installation: Installation, { data }: Furnished): WantedFile[] {
  const { kind = 'cfg', object, key, path, mode, user, group } = installation;
  const spec = data(kind, object);
  if (!spec) throw new Error(`${kind}/${object} does not exist in this namespace`);
  const keys = hasGlob(key) ? dataKeys(spec).filter(globMatcher(key.replaceAll('*', '**'))) : [key];
  return keys.map((found) => {
    const content = valueOfKey(spec, found);
    if (!content) throw new Error(`${kind}/${object} has no key ${found}`);
    const place = hasGlob(key) || path.endsWith('/') ? join(path, insidePath(found)) : path;
    return { kind, content, path: place, mode, user, group };
  });
}

export function dataFiles(resource: Furnished): WantedFile[] {
  const { configs = [], secrets = [], install = [] } = resource.values;
  const all = [...configs, ...secrets.map((one) => ({ ...one, kind: 'sec' as const })), ...install];
  return all.flatMap((one) => (isList(one) ? [] : filesOf(one, resource)));
}

export const listsOf = ({ values }: Pick<Furnished, 'values'>) => (values.install ?? []).filter(isList);

/** While the store is not read, a list stays as it is. A reader that has none yet gets an empty one. */
export function listFiles(resource: Furnished): WantedFile[] {
  return listsOf(resource).map(({ list, ...placement }) => {
    const endpoints = resource.endpoints.of(list.service);
    const content = Buffer.from(renderEndpointList(list, endpoints ?? []));
    return { ...placement, kind: 'endpoints', content, isStandIn: !endpoints };
  });
}

/** By the ticket of each leaving endpoint, the grace that the readers get for it. */
export function leavingOf(resource: Furnished): Map<string, number> {
  const graces = new Map<string, number>();
  for (const { list } of listsOf(resource)) {
    for (const endpoint of resource.endpoints.of(list.service) ?? []) {
      // One in the other role waits for this resource too, and is let go at once.
      const [{ ticket }, graceMs] = [endpoint, isMeant(endpoint, list) ? list.graceMs : 0];
      if (ticket) graces.set(ticket, Math.max(graces.get(ticket) ?? 0, graceMs));
    }
  }
  return graces;
}
