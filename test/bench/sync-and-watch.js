import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { KedgeClient } from '../../src/client/client.js';
import { filesOf, flag, gitSource, Repository } from '../support/git.js';
import { succeed } from '../support/sandbox.js';
import { repeat, timed, withSandbox } from './measure.js';

const SERVICES = 1000;
const WATCHERS = 200;
const RUNS = 11;

async function withRepository(work) {
  return withSandbox(async (box) => {
    const repo = new Repository(box);
    await repo.commit(filesOf(...Array.from({ length: SERVICES }, (_, index) => flag(`s${index}`))));
    return work(box, repo, (index) => repo.commit(filesOf(flag(`s${index}`, { comment: 'changed' }))));
  });
}

async function syncs(box, repo, change) {
  await box.start();
  await box.ok('apply', '--wait', '-f', box.write('source.json', gitSource('prod', repo.path)));
  const versions = async () =>
    [...(await box.client.list({ kind: 'svc' })), ...(await box.client.list({ kind: 'instance' }))].map(
      ({ metadata }) => metadata.resourceVersion,
    );
  return repeat(RUNS, async (index) => {
    await change(index);
    const before = await versions();
    const ms = await timed(() => box.ok('sync', 'prod', '--wait'));
    const touched = (await versions()).filter((version, at) => version !== before[at]).length;
    if (touched !== 2)
      throw new Error(`${touched} objects were written, and not one service and its instance`);
    return ms;
  });
}

async function fetches(box, repo, change) {
  await succeed(['git', 'clone', '-q', '--mirror', repo.path, box.path('copy')]);
  return repeat(RUNS, async (index) => {
    await change(index);
    return timed(() =>
      succeed(['sh', '-c', '"$0" -e 0 && git fetch -q', process.execPath], { cwd: box.path('copy') }),
    );
  });
}

/** From sending a change until the last watcher has it. Each has a TLS connection of its own. */
async function fanOut(box) {
  await box.ok('daemon', 'start', '--listen', '127.0.0.1:0');
  const manifest = (kind, spec) => ({ apiVersion: 'kedge/v1', kind, metadata: { name: 'bench' }, spec });
  await box.apply(manifest('User', { grants: ['guest:root'] }));
  const { token } = await box.client.access.createToken({ user: 'bench' });
  const target = {
    server: (await box.client.daemon.status({})).listenAddress,
    ca: await box.ok('ca'),
    token,
  };
  const ending = new AbortController();
  const clients = Array.from({ length: WATCHERS }, () => new KedgeClient(target));
  const watches = clients.map((client) =>
    client.watch({ kind: 'cfg' }, { signal: AbortSignal.any([ending.signal]) }),
  );
  const allHear = () => Promise.all(watches.map((watch) => watch.next()));
  try {
    await allHear();
    return await repeat(RUNS * 2 - 1, (value) =>
      timed(() => Promise.all([allHear(), box.apply(manifest('Config', { data: { value } }))])),
    );
  } finally {
    ending.abort();
    for (const client of clients) client.close();
  }
}

async function bareFanOut() {
  const accepted = [];
  const server = createServer({ noDelay: true }, (socket) => accepted.push(socket)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const readers = await repeat(WATCHERS, async () => {
    const socket = connect(server.address().port, '127.0.0.1');
    await once(server, 'connection');
    return socket;
  });
  const samples = await repeat(RUNS * 2 - 1, () =>
    timed(() => {
      for (const socket of accepted) socket.write('x'.repeat(300));
      return Promise.all(readers.map((socket) => once(socket, 'data')));
    }),
  );
  for (const socket of readers) socket.destroy();
  server.close();
  return samples;
}

export const benchmarks = [
  {
    name: 'sync --wait of a one-file change among 1,000 services',
    targetMs: 1000,
    kedge: () => withRepository(syncs),
    beside: [{ name: 'starting Node, and git fetch', measure: () => withRepository(fetches) }],
  },
  {
    name: 'a change reaches all of 200 watchers',
    targetMs: 100,
    kedge: () => withSandbox(fanOut),
    beside: [{ name: 'a write to 200 plain sockets', measure: bareFanOut }],
  },
];
