import type { Service } from '../../../crds/service.js';
import { refOf } from '../../client/client.js';
import { isRecord } from '../../util/records.js';
import type { Cli } from '../context.js';
import { LogPrinter } from '../output/log-printer.js';
import { forEachObject, nameOf, type Selection, selectedOfKinds } from './selection.js';

export interface LogsOptions extends Selection {
  follow?: boolean;
  rid?: string;
  lines?: number;
}

export async function logs(cli: Cli, options: LogsOptions): Promise<void> {
  const { follow, rid, lines } = options;
  const client = await cli.client();
  const services = await selectedOfKinds(cli, options, ['svc', 'vol'], 'logs');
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
      client.logs.readLogs({ ref: refOf(service), sources, follow, tailLines: lines, node: options.node }),
    );
  });
  finish();
}
