import { readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { readIdentity } from '../../src/cluster/membership/identity.js';
import { PeerConnection } from '../../src/cluster/peers/peers.js';
import { SyncPort } from '../../src/cluster/peers/sync-port.js';
import { SyncServiceDefinition } from '../../src/gen/kedge/peer/v1/sync_service.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { labCluster, loopbackCluster, settlesOn, untilWhole, upOn } from '../support/cluster.js';
import { freePort, service, until } from '../support/fixtures.js';
import { LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { contentOf, mountOf, untilVolume } from '../support/volumes.js';
import { checksums, resourceOn } from '../support/zfs.js';

const test = testNeeding(...LAB_NEEDS, 'etcd', 'rsync');

function mirrored([first], sync = {}, spec = {}) {
  const resources = {
    'fs#0': { type: 'flag' },
    'fs#1': { type: 'directory', path: '{env.data}' },
    'sync#1': { src: '{env.data}', ...sync },
  };
  const data = first.lab ? join(first.lab.folder, '{nodename}/data') : undefined;
  return service('db', resources, { nodes: 'n1 n2', orchestrate: 'ha', env: { data }, ...spec });
}

test('files follow a switch and a failover, and those that diverged are kept', async () => {
  const { nodes } = await labCluster(3);
  const [n1, n2, n3] = nodes;
  const sums = (node) => checksums(node, 'data');
  await n1.apply(mirrored(nodes, {}, { drpnodes: 'n3' }));
  await settlesOn(n1, 'db', 'n1');
  await n1.sh(
    'cd data; head -c 8M /dev/urandom > big; echo 1 > row; echo x > gone; ln -s /etc/passwd link; chown 7:8 row',
  );
  await n1.ok('db', 'sync', 'drp');
  expect([await sums(n3), n2.exists('data/big')]).toEqual([await sums(n1), false]);
  await n1.ok('db', 'sync', 'all');
  expect(await n2.sh('readlink data/link; stat -c %u:%g data/row')).toBe('/etc/passwd\n7:8\n');

  await n1.sh('echo 2 > data/row; rm data/gone');
  await n1.ok('db', 'switch', '--node', 'n2', '--wait');
  expect(await sums(n2)).toBe(await sums(n1));
  await n2.ok('db', 'sync');
  expect(nodes.filter((node) => node.exists('data/.kedge-kept'))).toEqual([]);

  await n2.sh('echo unsent > data/row; echo new > data/only');
  await n2.powerOff();
  await settlesOn(n3, 'db', 'n1');
  await n1.sh('echo 3 > data/row');
  await (await n2.powerOn()).start();
  await untilWhole(nodes);
  expect((await until(() => resourceOn(n1, n2))).info.synced_to).toBe('n1 n3');
  await n1.ok('db', 'sync');
  await n1.ok('db', 'sync');
  expect(await sums(n2)).toBe(await sums(n1));
  expect(await n2.sh('cat data/.kedge-kept/*/*')).toBe('new\nunsent\n');

  // The sender dies in the middle of a slow transfer.
  const good = await sums(n2);
  await n1.ok('db', 'set', '--kw', 'sync#1.bwlimit=100');
  await n1.sh('echo 4 > data/a-row; head -c 8M /dev/urandom > data/big');
  const slow = n1.launch(['db', 'sync', 'nodes']);
  await until(() => slow.stderr.includes('so far'));
  await n1.powerOff();
  await settlesOn(n3, 'db', 'n2');
  expect((await sums(n2)).replace(/.*\.\/\..*\n/g, '')).toBe(good);
});

test('a schedule keeps the status up, and a receiver refuses all but the declared transfer', async () => {
  const nodes = await loopbackCluster(3);
  const [n1, n2, n3] = nodes;
  const env = Object.fromEntries(nodes.map((node) => [`data@${node.name}`, node.path('data')]));
  const declare = async (sync, spec) => {
    await n1.apply(mirrored(nodes, { target: 'nodes', ...sync }, { env, drpnodes: 'n3', ...spec }));
    await n1.reaches('db', 'ready');
  };
  const refusal = async () => (await n1.run('db', 'sync')).stderr;
  await declare({}, { sync_schedule: '@1s', sync_max_delay: '1h' });
  n1.write('data/row', 'one');
  await until(async () => n2.read('data/row') === 'one' && (await resourceOn(n1, n1)).status === 'up');
  await declare({ max_delay: '1s' });
  await until(async () => (await resourceOn(n1, n1)).status === 'warn');
  expect((await n1.get('db')).status.avail).toBe('up');
  expect((await n1.run('db', 'run')).stderr).toContain('has no task');

  const identityOf = (node) => readIdentity(resolvePaths(node.env));
  const { uid } = (await n1.get('db')).metadata;
  async function open(keys, to, more, callsWith = keys) {
    const { node } = keys;
    const port = new SyncPort(keys, {
      address: nodes.find(({ name }) => name === node).address,
      port: await freePort(),
    });
    const peer = new PeerConnection(callsWith, to.name, to);
    onTestFinished(() => Promise.all([port.close(), peer.close()]));
    const fetch = (request, signal) => peer.stubs(SyncServiceDefinition).fetch(request, { signal });
    const link = await port.open(to.name, fetch, new AbortController().signal);
    const path = { namespace: 'root', kind: 'svc', name: 'db' };
    await link.say({ path, uid, rid: 'sync#1', driver: 'sync.rsync', isLast: false, ...more });
    return link.hear().finally(() => link.close());
  }
  await expect(open(identityOf(n1), n2)).resolves.toEqual({});
  await expect(open(identityOf(n1), n2, {}, { ca: identityOf(n1).ca })).rejects.toThrow(
    'a stranger does not have the role',
  );
  await expect(open({ ...identityOf(n3), node: 'n1' }, n2)).rejects.toThrow('n3 answers there, and not n1');
  await expect(open(identityOf(n3), n2)).rejects.toThrow('n3 does not hold db');
  await expect(open(identityOf(n1), n1)).rejects.toThrow('db is active on the receiver');
  await expect(open(identityOf(n1), n3)).rejects.toThrow('n3 is no target');
  await expect(open(identityOf(n1), n2, { rid: 'fs#1' })).rejects.toThrow('no such sync');
  await expect(open(identityOf(n1), n2, { uid: 'other' })).rejects.toThrow('has no instance');

  await declare({ dstfs: n2.path('data') });
  expect(await refusal()).toContain('is not mounted here');
  await declare({ sync_requires: 'fs#0(down)' });
  expect(await refusal()).toContain('it requires fs#0 to be down');
  await declare({ target: 'local' });
  expect(await refusal()).toContain('src and dst overlap');
  await declare({}, { topology: 'flex', flex_target: 2 });
  await settlesOn(n1, 'db', 'n1', 'n2');
  expect(await refusal()).toContain('active on the receiver');
  expect((await n2.run('db', 'sync', '--local')).stderr).toContain('only the flex_primary sends');
});

test('a volume of the default pool follows its service by rsync', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const resources = {
    'volume#1': {},
    'sync#1': { type: 'rsync', src: '{volume#1.mnt}/', dst: '{volume#1.mnt}', schedule: '@1s' },
  };
  await n1.applyReady(service('db', resources, { nodes: 'n1 n2', orchestrate: 'ha' }));
  await untilVolume(n1, 'db-vol-1', ({ dataOn }) => dataOn?.join() === 'n1,n2');
  writeFileSync(join(await mountOf(n1, 'db'), 'row'), 'one');
  await n1.ok('db', 'switch', '--wait');
  expect(contentOf(join(await mountOf(n1, 'db', { node: 'n2' }), 'row'))).toBe('one');
  expect(await upOn(n2, 'db')).toEqual(['n2']);
});

test('only a whole and current copy of a volume lets its service move unasked', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const blocker = n1.path('blocker');
  const declare = (sync, name = 'db') =>
    n1.applyReady(
      service(
        name,
        { 'volume#1': { name: 'data' }, 'sync#1': { type: 'rsync', src: '{volume#1.mnt}/', ...sync } },
        { nodes: 'n1 n2' },
      ),
    );
  const copies = (dataOn, olderOn) =>
    untilVolume(
      n1,
      'data',
      (status) => status.dataOn?.join() === dataOn && status.olderOn?.join() === olderOn,
    );
  const refusal = async () => (await n1.run('db', 'switch', '--node', 'n2', '--wait')).stderr;
  await declare({ dst: n1.path('backup-{nodename}') });
  const row = join(await mountOf(n1, 'db'), 'row');
  writeFileSync(row, 'old');
  await n1.ok('db', 'sync');
  expect([n1.read('backup-n2/row'), await refusal()]).toEqual([
    'old',
    expect.stringContaining('and not on n2'),
  ]);

  await declare({ blocking_pre_sync: `test ! -e ${blocker}` });
  await n1.ok('db', 'sync');
  await copies('n1,n2');
  await n1.ok('db', 'stop', '--wait');
  await n1.ok('vol/data', 'unprovision', '--wait');
  await n1.ok('db', 'start', '--wait');
  await copies('n1');

  writeFileSync(row, 'old');
  await n1.ok('db', 'sync');
  writeFileSync(row, 'new');
  n1.write('blocker', '');
  await n1.ok('db', 'stop', '--wait');
  await copies('n1', 'n2');
  expect(await refusal()).toMatch(/lacks what was last written on n1/);
  await n1.ok('db', 'switch', '--node', 'n2', '--force', '--wait');
  expect([await upOn(n2, 'db'), contentOf(join(await mountOf(n1, 'db', { node: 'n2' }), 'row'))]).toEqual([
    ['n2'],
    'old',
  ]);
});

test('a source that was made anew erases no copy, and nothing fails over to a node that was never reached', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  const path = n1.path('data-{nodename}');
  const resources = {
    'fs#0': { type: 'flag' },
    'fs#1': { type: 'directory', path },
    'sync#1': { type: 'rsync', src: `${path}/` },
  };
  await n1.applyReady(
    service('db', resources, { nodes: 'n1 n2', orchestrate: 'ha' }),
    service(
      'fresh',
      {
        ...resources,
        'fs#1': { type: 'directory', path: `${path}b` },
        'sync#1': { type: 'rsync', src: `${path}b/` },
      },
      { nodes: 'n1 n2', orchestrate: 'ha' },
    ),
  );
  n1.write('data-n1/row', 'one');
  await n1.ok('db', 'sync');
  await n1.ok('db', 'stop', '--wait');
  renameSync(n1.path('data-n1'), n1.path('lost'));
  await n1.ok('db', 'start', '--wait');
  await n1.ok('db', 'sync');
  const [kept] = readdirSync(n1.path('data-n2/.kedge-kept'));
  expect(n1.read(`data-n2/.kedge-kept/${kept}/row`)).toBe('one');

  await n1.close();
  await settlesOn(n3, 'db', 'n2');
  expect((await n2.reaches('fresh', 'NodeLost')).status.message).toMatch(
    /no sync from n1 has reached n2 yet/,
  );
  await n2.ok('fresh', 'set', '--kw', 'allow_empty=true');
  await settlesOn(n3, 'fresh', 'n2');
});
