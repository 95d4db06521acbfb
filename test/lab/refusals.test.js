import { expect } from 'vitest';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { form, loopbackCluster, loopbackNodes, settlesOn, upOn, witnessedApp } from '../support/cluster.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

// Kedge causes no outage of its own: a drain that would be one is refused, and a refusal changes nothing.

const test = testNeeding('etcd');
const HA = { nodes: 'n1 n2 n3', orchestrate: 'ha' };
const pinned = (name, spec = HA) => service(name, { 'volume#1': {}, 'app#1': simple('sleep 1001') }, spec);

async function meteredCluster() {
  const nodes = await loopbackNodes(3);
  await nodes[1].ok('daemon', 'start', '--metrics-listen', '127.0.0.1:0');
  await form(nodes);
  const url = `http://${(await nodes[1].client.daemon.status({})).metricsAddress}/metrics`;
  const unavailable = async () =>
    Number(/^kedge_unavailable_services (\d+)/m.exec(await (await fetch(url)).text())[1]);
  return { nodes, unavailable };
}

test('a drain is refused for a service that no other node can take, and a forced one counts it as unavailable', async () => {
  const { nodes, unavailable } = await meteredCluster();
  const [n1, n2] = nodes;
  const free = service('web', { 'app#1': witnessedApp(n1) }, HA);
  await n1.applyReady(
    pinned('db'),
    free,
    service('tied', { 'app#1': simple('sleep 1002') }, { ...HA, nodes: 'n1' }),
  );
  const { code, stderr } = await n2.run('node', 'drain', '--node', 'n1', '--wait');
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/no other node can take svc\/db: n2 lacks the data of vol\/db-vol-1.*--force/s),
  ]);
  expect(stderr).not.toMatch(/web|tied/);
  expect([(await n2.client.get({ kind: 'node', name: 'n1' })).orders, await upOn(n2, 'web')]).toEqual([
    undefined,
    ['n1'],
  ]);

  await n2.ok('node', 'drain', '--node', 'n1', '--wait', '--force');
  expect([await upOn(n2, 'web'), await upOn(n2, 'db'), await upOn(n2, 'tied')]).toEqual([['n2'], [], []]);
  expect((await n2.reaches('db', 'stalled')).status.message).toMatch(
    /n1 is drained and no other node can take it/,
  );
  await until(async () => (await unavailable()) === 1);
  await n2.ok('node', 'unfreeze', '--node', 'n1');
  await settlesOn(n2, 'db', 'n1');
  await until(async () => (await unavailable()) === 0);
});

test("kubectl's drain also counts what is not meant to move, unless it serves elsewhere", async () => {
  const [n1] = await loopbackCluster(3);
  const sleeper = (name, spec) => service(name, { 'app#1': simple('sleep 1004') }, { ...HA, ...spec });
  await n1.applyReady(
    sleeper('free'),
    sleeper('manual', { orchestrate: 'no' }),
    sleeper('spread', { orchestrate: 'no', topology: 'flex', flex_target: 3 }),
    sleeper('tied', { nodes: 'n1' }),
  );
  const { code, stderr } = await n1.run('drain', 'n1');
  expect([code, stderr.match(/svc\/\w+/g)]).toEqual([1, ['svc/manual', 'svc/tied']]);
  await n1.ok('drain', 'n3');
  await n1.ok('drain', 'n1', '--force');
  expect([await upOn(n1, 'free'), await upOn(n1, 'manual')]).toEqual([['n2'], []]);
});

test('a drain foresees what affinities and parents do, also through other services', async () => {
  const [n1] = await loopbackCluster(3);
  const sleeper = (name, spec) => service(name, { 'app#1': simple('sleep 1003') }, { ...HA, ...spec });
  await n1.applyReady(
    sleeper('rival', { nodes: 'n3 n1', hard_anti_affinity: 'shy' }),
    sleeper('shy', { nodes: 'n1 n3', hard_anti_affinity: 'rival' }),
    sleeper('tied', { nodes: 'n1' }),
    sleeper('kid', { parents: 'tied' }),
    sleeper('follower', { hard_affinity: 'kid' }),
    sleeper('free'),
    sleeper('companion', { hard_affinity: 'free', parents: 'free' }),
  );
  const { code, stderr } = await n1.run('node', 'drain', '--wait');
  expect([code, stderr.match(/(?<=can take svc\/).*/g).sort()]).toEqual([
    1,
    [
      'follower: svc/kid will not be on n2 (hard_affinity); svc/kid will not be on n3 (hard_affinity)',
      'kid: its parent svc/tied will be down',
      'shy: svc/rival is on n3 (hard_anti_affinity)',
    ],
  ]);
  await n1.ok('node', 'drain', '--wait', '--force');
  expect([await upOn(n1, 'companion'), await upOn(n1, 'kid')]).toEqual([['n2'], []]);
});

test('a drain fails when a service comes up on no other node, and waits while another is tried', async () => {
  const { nodes, unavailable } = await meteredCluster();
  const [n1, n2] = nodes;
  await n1.applyReady(service('web', { 'app#1': witnessedApp(n1) }, HA));
  n1.write('fail-n2', '');
  await n1.ok('node', 'drain', '--wait');
  expect(await upOn(n2, 'web')).toEqual(['n3']);

  await n1.ok('node', 'unfreeze');
  await n1.ok('web', 'clear', '--wait');
  n1.write('fail-n1', '');
  const { code, stderr } = await n1.run('node', 'drain', '--node', 'n3', '--wait');
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/svc\/web did not come up elsewhere: .*exited with code 3/),
  ]);
  await until(async () => (await unavailable()) === 1);
});

test('no order that is refused changes anything', async () => {
  const [n1] = await loopbackCluster(3);
  const data = { 'fs#1': { type: 'directory', path: n1.path('data') }, 'app#1': simple('sleep 1002') };
  await n1.applyReady(
    pinned('db'),
    pinned('idle', { ...HA, nodes: 'n2 n1' }),
    pinned('stuck', { ...HA, nodes: 'n2 n3' }),
    service('files', data, HA),
  );
  await n1.apply(
    service('off', data, { ...HA, state: 'stopped' }),
    service('disabled', data, { ...HA, disable: true }),
  );
  await n1.ok('idle', 'stop', '--wait');
  await n1.ok('stuck', 'set', '--kw', 'hard_affinity=db');
  await n1.ok('node', 'drain', '--node', 'n3', '--wait');
  await n1.reaches('disabled', 'Disabled');

  const REFUSED = {
    START: ['off', 'start'],
    STOP: ['db', 'stop', '--rid', 'app#9'],
    RESTART: ['off', 'restart'],
    PROVISION: ['db', 'provision', '--node', 'n9'],
    UNPROVISION: ['files', 'unprovision', '--rid', 'fs#1', '--yes'],
    PURGE: ['disabled', 'purge', '--yes'],
    FREEZE: ['db', 'freeze', '--rid', 'app#1'],
    UNFREEZE: ['idle', 'unfreeze', '--rid', 'app#1'],
    CLEAR: ['db', 'clear', '--node', 'n9'],
    ABORT: ['db', 'abort', '--rid', 'app#1'],
    RUN: ['db', 'run'],
    SYNC: ['db', 'sync', 'all'],
    SWITCH: ['idle', 'switch', '--node', 'n1'],
    TAKEOVER: ['idle', 'takeover'],
    GIVEBACK: ['off', 'giveback'],
    DRAIN: ['node', 'drain'],
    CONFIRM_DOWN: ['node', 'confirm-down', '--node', 'n2'],
  };
  const orders = Object.keys(Action).filter((name) => !['UNSPECIFIED', 'UNRECOGNIZED'].includes(name));
  expect(Object.keys(REFUSED).sort()).toEqual(orders.sort());
  const standing = async () => {
    const objects = (
      await Promise.all(['node', 'svc', 'vol'].map((kind) => n1.client.list({ kind })))
    ).flat();
    return objects.map(({ metadata: { name, generation }, orders }) => ({ name, generation, orders }));
  };
  const before = await standing();
  const more = [
    ['stuck', 'giveback'],
    ['db', 'start', '--node', 'n2'],
    ['vol/db-vol-1', 'purge', '--yes'],
    ['db', 'switch'],
  ];
  for (const words of [...Object.values(REFUSED), ...more]) {
    const { code } = await n1.run(...words, '--wait');
    expect({ words, isRefused: code > 0, standing: await standing() }).toEqual({
      words,
      isRefused: true,
      standing: before,
    });
  }
});

test('an apply and doctor warn of a device that is not marked shared, and of a stonith without a scope', async () => {
  const [n1] = await loopbackCluster(2);
  const disk = (more) => ({ 'fs#1': { type: 'jfs', dev: '/dev/none', mnt: n1.path('mnt'), ...more } });
  const spec = { nodes: '*', state: 'stopped' };
  const file = (name, ...manifest) => n1.write(`${name}.json`, service(name, ...manifest));
  const warningsOf = async (path) => (await n1.run('apply', '-f', path)).stderr;
  expect(await warningsOf(file('risky', disk(), spec))).toMatch(/fs#1.*block device is not marked shared/);
  expect(await warningsOf(file('pair', { 'stonith#1': { target: 'ilo' } }, spec))).toMatch(
    /would power itself off/,
  );
  const scoped = { 'stonith#1': { 'target@n1': 'ilo2', 'target@n2': 'ilo1' } };
  for (const path of [
    file('own', disk({ shared: false }), spec),
    file('lone', disk(), { state: 'stopped' }),
    file('scoped', scoped, spec),
  ])
    expect(await warningsOf(path)).toBe('');
  const { items } = JSON.parse((await n1.run('doctor', '-o', 'json')).stdout);
  const named = items.flatMap(({ message }) => /^svc\/\w+, \S+:/.exec(message)?.[0] ?? []);
  expect(named.sort()).toEqual(['svc/pair, stonith#1:', 'svc/risky, fs#1:']);

  // Of a replicated service, only a device that goes with the role is taken over.
  const replicated = (name, more) =>
    file(
      name,
      { ...disk(more), 'app#1': { type: 'postgres', data: n1.path(name) } },
      { ...spec, topology: 'replicated' },
    );
  expect(await warningsOf(replicated('moves', { role: 'primary' }))).toMatch(/fs#1.*is not marked shared/);
  expect(await warningsOf(replicated('stays'))).toBe('');
});
