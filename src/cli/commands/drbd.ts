import { KedgeError } from '../../errors.js';
import type { Cli } from '../context.js';
import { confirm } from '../output/prompt.js';
import { print, tell } from '../output/terminal.js';

const DONE = { forceCopy: 'is the current one', discardCopy: 'is being brought level with the other' };

/** Says what would be lost, and asks before it is. */
export async function decide(
  cli: Cli,
  call: keyof typeof DONE,
  name: string,
  { node, yes }: { node: string; yes?: boolean },
): Promise<void> {
  const { pools } = await cli.client();
  const request = { name, node: node.toLowerCase() };
  tell(`warning: ${(await pools[call](request)).loss}`);
  if (!yes && !(await confirm('Go on?')))
    throw new KedgeError('precondition', 'nothing was changed; --yes goes on without the question');
  await pools[call]({ ...request, confirmed: true });
  print(`the copy of ${name} on ${request.node} ${DONE[call]}`);
}
