import { API_VERSION } from '../../../crds/meta.js';
import { poolKind } from '../../../crds/pool.js';
import { type Volume, volumeKind } from '../../../crds/volume.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { KedgeError } from '../../errors.js';
import { formatSize } from '../../util/text.js';
import type { Cli } from '../context.js';
import { sessionNamespace } from '../options.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { print, tell } from '../output/terminal.js';
import { describeApplied } from './manifests/apply.js';

type Options = RenderOptions & { name?: string };

function named<T extends { name: string }>(pools: T[], { name }: Options): T[] {
  const chosen = pools.filter((pool) => (name ?? pool.name) === pool.name);
  if (name && chosen.length === 0)
    throw new KedgeError('not-found', `there is no pool ${name}; \`pool ls\` lists them`);
  return chosen;
}

async function poolNames(cli: Cli, options: Options): Promise<string[]> {
  const pools = await (await cli.client()).list({ kind: poolKind.name });
  return named(
    pools.map(({ metadata }) => metadata),
    options,
  ).map(({ name }) => name);
}

export async function ls(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const names = await poolNames(cli, options);
  render(names, () => names.join('\n'));
}

export async function volumes(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const pools = await poolNames(cli, options);
  const items = (await (await cli.client()).list<Volume>({ kind: volumeKind.name }))
    .map((volume) => ({
      pool: String(volume.spec.pool ?? volume.status?.layout?.pool ?? ''),
      path: formatPath(pathOf(volume)),
      size: String(volume.spec.size ?? '-'),
      consumers: volume.status?.consumers ?? [],
    }))
    .filter(({ pool }) => pools.includes(pool));
  const rows = items.map(({ pool, path, size, consumers }) => [pool, path, size, consumers.join() || '-']);
  render(items, () => formatTable([['pool', 'path', 'size', 'consumers'], ...rows]));
}

export async function createVolume(
  cli: Cli,
  { name, namespace = sessionNamespace(), ...spec }: { name: string; namespace?: string },
): Promise<void> {
  const manifest = { apiVersion: API_VERSION, kind: volumeKind.name, metadata: { name, namespace }, spec };
  const { applied, warnings } = await (await cli.client()).apply([{ manifest }], { mode: 'create' });
  for (const { message } of warnings) tell(`warning: ${message}`);
  print(applied.map(describeApplied).join('\n'));
}

export async function status(cli: Cli, options: Options & { node?: string }): Promise<void> {
  const render = rendererFor(options);
  const pools = named((await (await cli.client()).pools.measure({ node: options.node })).pools, options);
  const rows = pools.map(({ name, type, capabilities, head, volumes, usage }) => [
    ...[name, type, capabilities.join(',') || '-', head || '-', String(volumes)],
    ...(usage ? [usage.size, usage.used, usage.free].map(formatSize) : ['-', '-', '-']),
  ]);
  render(Object.fromEntries(pools.map((pool) => [pool.name, pool])), () =>
    formatTable([['name', 'type', 'caps', 'head', 'vols', 'size', 'used', 'free'], ...rows]),
  );
  for (const { name, error } of pools) if (error) tell(`warning: the pool ${name} cannot be used: ${error}`);
}
