import { type Instance, instanceKind } from '../../../crds/instance.js';
import { type Network, networkKind } from '../../../crds/network.js';
import { addressesIn } from '../../drivers/ip/addresses-in-use.js';
import { KedgeError } from '../../errors.js';
import type { Cli } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { judgeApplied, waitFor } from '../waiting.js';

async function networksOf(cli: Cli): Promise<Network[]> {
  return (await (await cli.client()).list({ kind: networkKind.name })) as Network[];
}

export async function ls(cli: Cli, options: RenderOptions): Promise<void> {
  const render = rendererFor(options);
  const names = (await networksOf(cli)).map(({ metadata }) => metadata.name);
  render(names, () => names.join('\n'));
}

type Options = RenderOptions & { name?: string };

async function reportsOf(cli: Cli, options: Options) {
  const chosen = (await networksOf(cli)).filter(
    ({ metadata }) => (options.name ?? metadata.name) === metadata.name,
  );
  if (options.name && chosen.length === 0)
    throw new KedgeError('not-found', `there is no network ${options.name}; \`network ls\` lists them`);
  const instances = (await (await cli.client()).list({ kind: instanceKind.name })) as Instance[];
  return chosen.map(({ metadata: { name }, status }) => ({
    name,
    type: status?.layout?.type,
    network: status?.layout?.range,
    message: status?.message,
    subnets: status?.subnets ?? {},
    ips: addressesIn(name, instances),
  }));
}

export async function addresses(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const items = (await reportsOf(cli, options)).flatMap(({ name, ips }) =>
    ips.map((use) => ({ network: name, ...use })),
  );
  const rows = items.map(({ network, node, ip, path, rid }) => [network, node, ip, path, rid]);
  render(items, () => formatTable([['name', 'node', 'ip', 'object', 'resource'], ...rows]));
}

export async function awaitSetup(cli: Cli, { timeout }: { timeout: number }): Promise<void> {
  await waitFor(await cli.client(), await networksOf(cli), judgeApplied([]), timeout);
}

export async function status(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const reports = await reportsOf(cli, options);
  const networks = reports.map(({ name, type = '-', network = '-', ips, message = '' }) => [
    ...[name, type, network, String(ips.length), message],
  ]);
  const parts = reports.flatMap(({ name, subnets, ips }) =>
    Object.entries(subnets).flatMap(([node, subnet]) => {
      const uses = ips.filter((use) => use.node === node).map(({ ip, path, rid }) => [ip, path, rid]);
      return (uses.length > 0 ? uses : [['-', '-', '-']]).map((use) => [name, node, subnet, ...use]);
    }),
  );
  render(Object.fromEntries(reports.map((report) => [report.name, report])), () =>
    [
      formatTable([['name', 'type', 'network', 'used', 'message'], ...networks]),
      formatTable([['name', 'node', 'subnet', 'ip', 'object', 'resource'], ...parts]),
    ].join('\n\n'),
  );
}
