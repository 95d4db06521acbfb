import type { Service } from '../../../crds/service.js';
import type { ObjectPath } from '../../config/object-path.js';
import { isRecord } from '../../util/records.js';
import type { Cli } from '../context.js';
import { LogPrinter } from '../log-printer.js';

export interface LogsOptions {
  follow?: boolean;
  rid?: string;
  lines?: number;
}

export async function logs(cli: Cli, ref: ObjectPath, { follow, rid, lines }: LogsOptions): Promise<void> {
  const client = await cli.client();
  const { resources } = (await client.get<Service>(ref)).spec;
  const sources = rid?.split(',') ?? [];
  const writers = rid
    ? sources
    : Object.keys(isRecord(resources) ? resources : {}).filter((id) => /^(app|task)#/.test(id));
  // Lines of the action log name their resource themselves.
  const printer = new LogPrinter((source) =>
    writers.length > 1 && source.includes('#') ? `${source} | ` : '',
  );
  await printer.printAll(client.logs.readLogs({ ref, sources, follow, tailLines: lines }));
}
