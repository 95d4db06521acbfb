import type { Service } from '../../../crds/service.js';
import { KedgeError } from '../../errors.js';
import { runInteractively } from '../../host/process/spawn.js';
import { requireTool } from '../../host/system/tools.js';
import { assertLocal } from '../connecting.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { nameOf } from '../each-object.js';
import { type Selection, selectedOfKinds, theOnly } from './selection.js';

const BEST_SHELL = ['/bin/sh', '-c', 'command -v bash >/dev/null && exec bash; exec /bin/sh'];

function containersOn({ status }: Service, node: string) {
  return Object.entries(status?.instances?.[node]?.resources ?? {}).flatMap(([rid, { info }]) =>
    rid.startsWith('container#') && info?.container_id ? { rid, info } : [],
  );
}

function chooseContainer(service: Service, node: string, rid: string | undefined) {
  const matching = (host: string) => containersOn(service, host).filter((one) => !rid || one.rid === rid);
  const [first, ...others] = matching(node);
  if (first && others.length > 0)
    throw new UsageError(
      `choose a container with --rid: ${[first, ...others].map((one) => one.rid).join(', ')}`,
    );
  if (first) return first.info;
  const nodes = Object.keys(service.status?.instances ?? {}).filter((host) => matching(host).length > 0);
  const hint = nodes.length > 0 ? `; run this on ${nodes.join(' or ')}` : '';
  throw new KedgeError(
    'precondition',
    `${nameOf(service)} has no running ${rid ?? 'container'} on ${node}${hint}`,
  );
}

/**
 * Goes through the engine's own client, which keeps the command within the container's limits. The daemon
 * has no part in it, so no role can gain by it: it takes access to the engine's socket.
 */
export async function enter(
  cli: Cli,
  command: string[],
  options: Selection & { rid?: string },
): Promise<void> {
  assertLocal(cli, 'enter');
  const local = { ...cli, client: cli.localClient };
  const service = theOnly(await selectedOfKinds(local, options, ['svc'], 'enter'), 'enter') as Service;
  const { node } = await (await cli.localClient()).daemon.status({});
  const { engine, socket, container_id } = chooseContainer(service, node, options.rid);
  const client = engine === 'podman' ? [requireTool('podman'), '--url'] : [requireTool('docker'), '--host'];
  const flags = process.stdin.isTTY && process.stdout.isTTY ? '-it' : '-i';
  const argv = command.length > 0 ? command : BEST_SHELL;
  const { code } = await runInteractively([
    ...client,
    `unix://${socket}`,
    'exec',
    flags,
    String(container_id),
    ...argv,
  ]);
  if (code !== 0) throw new Reported(code ?? 1);
}
