import type { Cli } from '../context.js';
import { print } from '../output/terminal.js';

export async function test(cli: Cli, word: string): Promise<void> {
  const name = word.replace(/^notifier\//, '');
  const { node } = await (await cli.client()).notifiers.test({ name });
  print(`notifier/${name} has delivered a test from ${node}`);
}
