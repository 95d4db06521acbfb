import type { KedgeObject } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { type KedgeClient, refOf } from '../client/client.js';
import { isRecord } from '../util/records.js';
import { forEachObject, nameOf } from './each-object.js';
import { LogPrinter } from './output/log-printer.js';

export interface LogsOptions {
  follow?: boolean;
  rid?: string;
  lines?: number;
  node?: string;
}

/** A scaled service runs nothing itself. A slice that was chosen too is still listed once. */
async function withSlices(client: KedgeClient, objects: readonly KedgeObject[]): Promise<KedgeObject[]> {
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

/** Of services and volumes. */
export async function printLogs(
  client: KedgeClient,
  objects: readonly KedgeObject[],
  { follow, rid, lines, node }: LogsOptions,
): Promise<void> {
  const services = await withSlices(client, objects);
  const sources = rid?.split(',') ?? [];
  const { finish } = await forEachObject(services, async (service) => {
    const { resources } = (service as Service).spec;
    const writers = rid
      ? sources
      : Object.keys(isRecord(resources) ? resources : {}).filter((id) => /^(app|container|task)#/.test(id));
    const object = services.length > 1 ? `${nameOf(service)} ` : '';
    // Lines of the action log name their resource themselves.
    const printer = new LogPrinter(
      (source) => object + ((object || writers.length > 1) && source.includes('#') ? `${source} | ` : ''),
    );
    await printer.printAll(
      client.logs.readLogs({ ref: refOf(service), sources, follow, tailLines: lines, node }),
    );
  });
  finish();
}
