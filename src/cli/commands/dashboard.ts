import { setMaxListeners } from 'node:events';
import { createInterface } from 'node:readline';
import { Board } from '../../dashboard/board.js';
import { Feed, identify } from '../../dashboard/feed.js';
import { DashboardServer } from '../../dashboard/server.js';
import type { Cli } from '../context.js';
import { print, tell } from '../output/terminal.js';

export async function dashboard(
  cli: Cli,
  { port = 0, actions = false }: { port?: number; actions?: boolean },
): Promise<void> {
  const client = await cli.client();
  const identity = await identify(client);
  const board = new Board({
    ...identity,
    context: cli.context,
    hasActions: actions,
    warnings: [],
    isLoading: true,
  });
  const server = new DashboardServer(client, board, actions ? client : undefined);
  await server.listen(port);

  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => ending.abort());
  print(server.newLink());
  const mode = actions
    ? `and whoever opens the link can give orders as ${identity.viewer.name}`
    : 'read-only';
  tell(`showing what ${identity.viewer.name} may see through ${identity.node}, ${mode}`);
  tell('the link works once; Enter prints a new one, and Ctrl-C stops');
  const keys = createInterface({ input: process.stdin }).on('line', () => print(server.newLink()));
  try {
    await new Feed(client, board, ending.signal).run();
  } finally {
    keys.close();
    server.close();
  }
}
