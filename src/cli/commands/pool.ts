import { poolKind } from '../../../crds/pool.js';
import { formatSize } from '../../util/text.js';
import type { Cli } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { tell } from '../output/terminal.js';

export async function ls(cli: Cli, options: RenderOptions): Promise<void> {
  const render = rendererFor(options);
  const names = (await (await cli.client()).list({ kind: poolKind.name })).map(
    ({ metadata }) => metadata.name,
  );
  render(names, () => names.join('\n'));
}

export async function status(cli: Cli, options: RenderOptions & { node?: string }): Promise<void> {
  const render = rendererFor(options);
  const { pools } = await (await cli.client()).pools.measure({ node: options.node });
  const rows = pools.map(({ name, type, capabilities, head, volumes, usage }) => [
    ...[name, type, capabilities.join(',') || '-', head || '-', String(volumes)],
    ...(usage ? [usage.size, usage.used, usage.free].map(formatSize) : ['-', '-', '-']),
  ]);
  render(Object.fromEntries(pools.map((pool) => [pool.name, pool])), () =>
    formatTable([['name', 'type', 'caps', 'head', 'vols', 'size', 'used', 'free'], ...rows]),
  );
  for (const { name, error } of pools) if (error) tell(`warning: the pool ${name} cannot be used: ${error}`);
}
