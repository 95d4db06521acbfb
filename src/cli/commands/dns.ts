import type { DnsRecord } from '../../gen/kedge/v1/daemon_service.js';
import type { Cli } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';

export async function dump(cli: Cli, options: RenderOptions): Promise<void> {
  const render = rendererFor(options);
  const records: DnsRecord[] = [];
  for await (const batch of (await cli.client()).daemon.dumpDns({})) records.push(...batch.records);
  render(records, () =>
    formatTable(records.map(({ name, ttl, type, content }) => [name, String(ttl), 'IN', type, content])),
  );
}
