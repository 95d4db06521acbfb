import type { KedgeObject } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { type KedgeClient, refOf } from '../client/client.js';

/** A scaled service runs nothing itself. A slice that was chosen too is still listed once. */
export async function withSlices(
  client: KedgeClient,
  objects: readonly KedgeObject[],
): Promise<KedgeObject[]> {
  const lists = await Promise.all(
    objects.map(async (object) => {
      const names = (object as Service).status?.slices?.names ?? [];
      const found = await Promise.all(names.map((name) => client.find({ ...refOf(object), name })));
      const slices = found.flatMap((one) => (one?.metadata.scalerUid === object.metadata.uid ? one : []));
      return slices.length > 0 ? slices : [object];
    }),
  );
  return [...new Map(lists.flat().map((one) => [one.metadata.uid, one])).values()];
}
