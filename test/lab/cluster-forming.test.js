import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { PeerConnection } from '../../src/cluster/peers/peers.js';
import { PeerServiceDefinition } from '../../src/gen/kedge/peer/v1/peer_service.js';
import { LogServiceDefinition } from '../../src/gen/kedge/v1/log_service.js';
import { newPrivateKey } from '../../src/secrets/certificates.js';
import { opened } from '../../src/secrets/secret-fields.js';
import { Vault } from '../../src/secrets/vault.js';
import { storeKey } from '../../src/store/objects.js';
import {
  form,
  loopbackCluster,
  loopbackNodes,
  settlesOn,
  untilWhole,
  viewOf,
  witnessedApp,
} from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { isRunning, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { identityOf, storeOf } from '../support/rotation.js';
import { KEDGE, launch, succeed } from '../support/sandbox.js';

const test = testNeeding('etcd', 'etcdctl');
const at = ({ address, port }) => ['--address', address, '--port', String(port)];
const secret = {
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: 'db' },
  spec: { data: { pw: 'hunter2' } },
};
const votersOf = async (node) =>
  (await viewOf(node)).members
    .filter(({ isVoter }) => isVoter)
    .map(({ name }) => name)
    .sort();

async function refusal(node, ...args) {
  const { code, stderr } = await node.run(...args);
  expect(code).toBe(1);
  return stderr;
}

test("a password in a joining node's settings comes along under the cluster's key", async () => {
  const [n1, n2] = await loopbackNodes(2);
  await n2.start();
  const array = ['type=truenas', 'api=https://127.0.0.1:1', 'username=root', 'password=hunter2'];
  await n2.ok('node', 'set', ...array.flatMap((setting) => ['--kw', `array#nas.${setting}`]));
  await form([n1, n2]);
  await n1.ok('backup', n1.path('backup'));
  const stored = JSON.parse((await storeOf(n1).get(storeKey('Node', '/n2'))).value);
  const { spec } = opened(stored, new Vault(identityOf(n1), 'its disk'));
  expect(spec.sections['array#nas'].password).toBe('hunter2');
});

test('a lone node founds a cluster with its objects, others join and leave, and no service ever restarts', async () => {
  const [n1, n2, n3] = await loopbackNodes(3);
  await n1.start();
  await n1.apply(secret);
  await n1.applyReady(service('old', { 'app#1': simple('sleep 1001') }));
  const pid = await n1.pid('old');
  const { revision } = await n1.client.daemon.status({});
  await n2.start();
  await n2.ok('node', 'set', '--kw', 'labels.rack=b');
  await form([n1, n2, n3]);

  expect(await n3.ok('sec/db', 'decode', '--key', 'pw')).toBe('hunter2');
  expect((await n3.json('get', 'node', 'n2')).metadata.labels).toEqual({ rack: 'b' });
  expect(await n3.ok('old', 'eval', '--kw', 'nodes')).toBe('n1\n');
  expect(await n2.ok('cluster', 'status')).toMatch(
    /^n3 +127\S+ +up +voter\S* +(follower|leader) +\d+ +hb#0 up$/m,
  );
  const resumed = n1.client.objects.watch({ filter: { kind: 'svc' }, resumeRevision: revision });
  await expect(resumed.next()).rejects.toMatchObject({ code: 'too-old' });

  await n3.apply(
    service('here', { 'fs#1': { type: 'flag' } }),
    service('web', { 'app#1': witnessedApp(n1) }, { nodes: 'n3 n1', orchestrate: 'ha' }),
  );
  await settlesOn(n1, 'here', 'n3');
  await settlesOn(n1, 'web', 'n3');
  expect(await refusal(n3, 'cluster', 'leave')).toMatch(/n3 is the only node of svc\/here/);
  expect(await refusal(n1, 'cluster', 'leave', 'n3')).toMatch(/n3 is up/);
  await n1.ok('here', 'delete', '--wait');
  const { guardPid, etcdPid } = await viewOf(n3);
  await n3.ok('cluster', 'leave');
  await settlesOn(n1, 'web', 'n1');
  expect([await n3.ok('**', 'ls'), isRunning(guardPid), isRunning(etcdPid)]).toEqual(['', false, false]);
  expect([await votersOf(n1), (await n1.json('get', 'nodes')).items.length]).toEqual([['n1', 'n2'], 2]);

  await n2.ok('cluster', 'leave');
  await n1.ok('cluster', 'leave');
  expect(await n1.ok('cluster', 'status')).toMatch(/in no cluster/);
  expect(await n1.ok('sec/db', 'decode', '--key', 'pw')).toBe('hunter2');
  await form([n1, n3]);
  await settlesOn(n3, 'old', 'n1');
  expect([await n1.pid('old'), n1.lines('web.trace')]).toEqual([pid, ['n3', 'n1']]);
});

test('what cannot work is refused with its cause, and the node stays as it was', async () => {
  const [n1, n2, other] = await loopbackNodes(3);
  await Promise.all([n1, n2, other].map((node) => node.start()));
  expect(await refusal(n1, 'cluster', 'token')).toMatch(/in no cluster/);
  expect(await refusal(n1, 'cluster', 'init', '--address', 'localhost')).toMatch(/not an IP address/);
  expect(await refusal(n1, 'cluster', 'init', '--address', '0.0.0.0')).toMatch(/cannot reach 0.0.0.0/);
  expect(await refusal(n1, 'cluster', 'init', '--address', '192.0.2.77')).toMatch(
    /not an address of this host/,
  );
  expect(await refusal(n1, 'cluster', 'init', ...at(n1), '--etcd', `http://${n1.address}:1`)).toMatch(
    /cannot use that etcd/,
  );
  await Promise.all([form([n1]), form([other])]);
  expect(await refusal(n1, 'cluster', 'init', ...at(n1))).toMatch(/in a cluster already/);

  const tokenOf = async (node, ...flags) => (await node.ok('cluster', 'token', ...flags)).trim();
  const [token, expired, foreign] = [
    await tokenOf(n1),
    await tokenOf(n1, '--ttl', '1ms'),
    await tokenOf(other),
  ];
  const fieldsOf = (text) => JSON.parse(Buffer.from(text.slice('kedge-join-'.length), 'base64url'));
  const altered = (index) =>
    `kedge-join-${Buffer.from(JSON.stringify(fieldsOf(token).with(index, fieldsOf(foreign)[index]))).toString('base64url')}`;
  const joining = (text, place = at(n2)) => refusal(n2, 'cluster', 'join', text, ...place);
  expect(await joining(token.slice(0, -9))).toMatch(/not a whole join token/);
  expect(await joining(expired)).toMatch(/token expired at/);
  expect(await joining(altered(0))).toMatch(/token is not known/);
  expect(await joining(altered(2))).toMatch(/belongs to another cluster/);
  expect(await joining(token, at(n1))).toMatch(/port 21220 .* in use.*--port/);
  await n2.apply(secret);
  expect(await joining(token)).toMatch(/objects of its own \(sec\/db\)/);
  expect(await n2.ok('sec/db', 'decode', '--key', 'pw')).toBe('hunter2');

  const [namesake] = await loopbackNodes(1);
  expect(await refusal(namesake, 'cluster', 'join', token, ...at(namesake))).toMatch(/has a node n1 already/);
  expect(await votersOf(n1)).toEqual(['n1']);
});

testNeeding('root', 'etcd')('where etcd is missing, its package is named', async () => {
  const [n1, n2] = await loopbackNodes(2);
  const hide = 'for p in $(which -a etcd); do mount --bind /dev/null $p; done; exec "$@"';
  await succeed(['unshare', '-m', 'sh', '-ec', hide, 'sh', process.execPath, KEDGE, 'daemon', 'start'], {
    env: n2.env,
  });
  expect(await refusal(n2, 'cluster', 'init', ...at(n2))).toMatch(/etcd.*not installed.*etcd-server/);
  await form([n1]);
  expect(await refusal(n2, 'cluster', 'join', await n1.ok('cluster', 'token'), ...at(n2))).toMatch(
    /not installed.*etcd-server/,
  );
});

test("peers and etcd take a node's certificate, and neither a user's nor none", async () => {
  const [n1] = await loopbackCluster(1);
  await n1.applyReady(service('web', { 'fs#1': { type: 'flag' } }));
  await n1.apply({
    apiVersion: 'kedge/v1',
    kind: 'User',
    metadata: { name: 'boss' },
    spec: { grants: ['root'] },
  });
  const key = newPrivateKey();
  const { certificate } = await n1.client.access.createCertificate({ user: 'boss', publicKey: key });
  const identity = JSON.parse(readFileSync(join(n1.root, 'var/cluster/identity.json')));
  const tries = async (keys) => {
    const connection = new PeerConnection({ ca: identity.ca, ...keys }, 'n1', n1);
    const ref = { kind: 'svc', name: 'web' };
    const calls = [
      connection.stubs(PeerServiceDefinition).look({ ref }),
      connection.stubs(LogServiceDefinition).readLogs({ ref }).next(),
    ];
    const outcomes = (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? 'ok');
    connection.close();
    const files = keys.key
      ? ['--cert', n1.write('try.crt', keys.certificate), '--key', n1.write('try.key', keys.key)]
      : [];
    const etcdctl = [
      'etcdctl',
      '--command-timeout=1s',
      '--endpoints',
      `https://${n1.address}:${n1.port + 2}`,
      '--cacert',
      n1.write('ca.crt', identity.ca),
    ];
    return [...outcomes, (await launch([...etcdctl, ...files, 'get', '/kedge/format']).ended).stdout];
  };
  expect(await tries(identity)).toEqual(['ok', 'ok', '/kedge/format\n1\n']);
  expect(await tries({ certificate, key })).toEqual(['denied', 'denied', '']);
  expect(await tries({})).toEqual(['denied', 'denied', '']);
});

test('a witness votes and runs nothing, so two nodes fail over, and a lost node can be removed', async () => {
  const [n1, n2, n3] = await loopbackCluster(3, { witnesses: ['n3'] });
  await n3.apply(
    service('web', { 'app#1': witnessedApp(n2) }, { nodes: '*', orchestrate: 'ha' }),
    service('plain', { 'fs#1': { type: 'flag' } }),
  );
  expect(Object.keys((await settlesOn(n3, 'web', 'n1')).status.instances)).toEqual(['n1', 'n2']);
  await settlesOn(n3, 'plain', 'n1');
  await n1.close();
  await settlesOn(n3, 'web', 'n2');

  await n2.ok('plain', 'delete');
  expect((await n2.reaches('plain', 'NodeAway')).status.message).toMatch(
    /n1 is lost.*`kedge plain delete --force`/,
  );
  const { stderr } = await n2.run('plain', 'delete', '--force', '--wait');
  expect(stderr).toMatch(/on n1 this may remain: fs#1 \(fs.flag/);
  expect(await n2.ok('events')).toMatch(/Given up on n1, where this may remain: fs#1/);
  expect(await n2.ok('*', 'ls')).toBe('web\n');

  await n2.ok('cluster', 'leave', 'n1');
  await until(async () => !(await n2.get('web')).status.instances.n1);
  expect([await votersOf(n2), n2.lines('web.trace')]).toEqual([
    ['n2', 'n3'],
    ['n1', 'n2'],
  ]);
});

test('of six nodes five vote, and the sixth takes the place of one that leaves', async () => {
  const nodes = await loopbackCluster(6);
  const voters = await votersOf(nodes[0]);
  expect(voters).toHaveLength(5);
  await nodes[0].ok('cluster', 'leave');
  await until(async () => (await votersOf(nodes[1])).join() === 'n2,n3,n4,n5,n6');
  await untilWhole(nodes.slice(1));
});

test("on the user's own etcd, with stock settings, Kedge runs none, and large applies and a full store are coped with", async () => {
  const { url } = await startEtcd(['--quota-backend-bytes', String(16 * 2 ** 20)]);
  const [n1, n2, n3, other] = await loopbackNodes(4);
  await form([n1, n2, n3], { init: ['--etcd', url] });
  expect(await refusal(other, 'cluster', 'init', ...at(other), '--etcd', url)).toMatch(
    /holds a Kedge cluster already/,
  );
  expect([(await viewOf(n3)).etcdPid, await votersOf(n3)]).toEqual([0, ['n1', 'n2', 'n3']]);

  const config = (name, bytes) => ({
    ...secret,
    kind: 'Config',
    metadata: { name },
    spec: { data: { k: 'x'.repeat(bytes) } },
  });
  await n2.apply(...Array.from({ length: 300 }, (_, index) => config(`c${index}`, index < 4 ? 900_000 : 1)));
  expect(await n3.client.list({ kind: 'cfg' })).toHaveLength(300);
  await n2.apply(
    service(
      'web',
      { 'app#1': witnessedApp(n2) },
      { nodes: '*', orchestrate: 'ha', comment: 'x'.repeat(600_000) },
    ),
  );
  await settlesOn(n2, 'web', 'n1');
  await n2.ok('web', 'unset', '--kw', 'comment');
  await n1.close();
  await settlesOn(n2, 'web', 'n2');

  const fill = async () => {
    for (let index = 0; ; index++) await n2.apply(config(`big${index}`, 900_000));
  };
  await expect(fill()).rejects.toThrow(/reached its quota.*services keep running.*delete objects/);
  expect([n2.processes('sleep 100000').length, n2.lines('web.trace')]).toEqual([1, ['n1', 'n2']]);
  for (const name of ['c0', 'c1', 'c2', 'c3']) await until(() => n2.client.delete({ kind: 'cfg', name }));
  await until(() => n2.apply(config('after', 1)));
});
