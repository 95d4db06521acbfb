import { type Node, nodeKind } from '../../../../crds/node.js';
import { Action } from '../../../gen/kedge/v1/action_service.js';
import { type Cli, UsageError } from '../../context.js';
import { sendOrder } from '../../orders.js';
import { fullNameOf } from '../../output/formats.js';
import { print, tell } from '../../output/terminal.js';
import { warnOfDrain } from '../../role-warnings.js';
import { noneFound, objectsAt, parseTargets } from '../../target-lists.js';

// `kedge cordon`, `uncordon` and `drain`.

const ORDERS = {
  cordon: { action: Action.FREEZE, verb: 'cordoned', holds: ({ orders }: Node) => orders?.frozen },
  uncordon: { action: Action.UNFREEZE, verb: 'uncordoned', holds: ({ orders }: Node) => !orders?.frozen },
  drain: { action: Action.DRAIN, verb: 'drained', holds: () => false },
};

interface Options {
  selector?: string;
  force?: boolean;
  timeout?: number;
}

export async function orderNodes(
  cli: Cli,
  name: keyof typeof ORDERS,
  words: string[],
  options: Options,
): Promise<void> {
  if (words.length > 0 === Boolean(options.selector))
    throw new UsageError('either name the nodes, or choose them with -l');
  const names = words.length > 1 && words[0] === nodeKind.short ? words.slice(1) : words;
  const targets = await parseTargets(cli, [nodeKind.short, ...names], {});
  const client = await cli.client();
  const nodes = (await Promise.all(targets.map((target) => objectsAt(client, target, options)))).flat();
  if (nodes.length === 0) tell(noneFound(targets, options));
  const { action, verb, holds } = ORDERS[name];
  // In turn, so that each drain is checked against the nodes that are left, and a failure spares the rest.
  for (const node of nodes as Node[]) {
    if (name === 'drain') await warnOfDrain(client, node.metadata.name);
    const request = { action, force: options.force, wait: name === 'drain', countTied: name === 'drain' };
    await sendOrder(client, node, request, { limitMs: options.timeout ?? 0, isOneOfMany: false });
    print(`${fullNameOf(node)} ${holds(node) ? 'already ' : ''}${verb}`);
  }
}
