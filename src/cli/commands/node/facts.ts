import { existsSync } from 'node:fs';
import { KedgeError } from '../../../errors.js';
import { runInteractively } from '../../../host/process/spawn.js';
import { requireTool } from '../../../host/system/tools.js';
import { assertLocal } from '../../connecting.js';
import { type Cli, Reported } from '../../context.js';
import { type RenderOptions, rendererFor } from '../../output/render.js';
import { formatTable } from '../../output/table.js';

// Small questions about a node, as OpenSVC's users ask them.

/** For scripts: it prints nothing. */
export async function running(cli: Cli): Promise<void> {
  await (await cli.client()).daemon.status({}).catch(() => Promise.reject(new Reported()));
}

export async function linkStatus(cli: Cli, options: RenderOptions): Promise<void> {
  const render = rendererFor(options);
  const { node, members } = await (await cli.client()).cluster.describe({ isBrief: true });
  const items = members.flatMap(({ name: peer, links }) =>
    peer === node ? [] : links.map((link) => ({ peer, ...link })),
  );
  const word = (works: boolean): string => (works ? 'beating' : 'stale');
  const rows = items.map(({ name, peer, address, receives, sends }) => [
    name,
    peer,
    address,
    word(receives),
    word(sends),
  ]);
  render(items, () => formatTable([['LINK', 'PEER', 'ADDRESS', 'RX', 'TX'], ...rows]));
}

export async function daemonLogs(
  cli: Cli,
  { follow, lines, node }: { follow?: boolean; lines?: number; node?: string },
): Promise<void> {
  assertLocal(cli, 'node logs');
  const file = cli.paths.daemonLog;
  if (node && node !== (await (await cli.client()).daemon.status({})).node)
    throw new KedgeError('precondition', `run \`kedge node logs\` on ${node} itself`);
  if (!existsSync(file)) throw new KedgeError('not-found', `no daemon has written ${file} yet`);
  const { code } = await runInteractively([
    requireTool('tail'),
    '-n',
    String(lines ?? '+1'),
    ...(follow ? ['-F'] : []),
    file,
  ]);
  if (code) throw new Reported();
}
