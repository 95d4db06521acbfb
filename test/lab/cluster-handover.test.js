import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { loopbackCluster, settlesOn, untilWhole, upOn, viewOf, witnessedApp } from '../support/cluster.js';

import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

// What could make a handover run a service twice, or leave it down with no word of why.

const test = testNeeding('etcd');
const HA = { nodes: 'n1 n2 n3', orchestrate: 'ha' };

test('a forced deletion waits for a node that only lacks its daemon, so that the name is not free too soon', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const web = service('web', { 'app#1': witnessedApp(n1) }, HA);
  await n2.applyReady(web);
  await n1.ok('daemon', 'stop');
  await n2.ok('web', 'delete', '--force');
  expect((await n2.reaches('web', 'NodeAway')).status.message).toMatch(/it may still run there/);
  await expect(n2.apply(web)).rejects.toThrow(/being deleted/);
  await n1.start();
  await until(async () => (await n2.client.list({ kind: 'svc' })).length === 0);
  expect(n1.processes('sleep 100000')).toEqual([]);
});

test('a service that is no longer scaled starts only once its slices are down', async () => {
  const [n1] = await loopbackCluster(3);
  const gate = n1.path('gate');
  const app = witnessedApp(n1, 'web', { pre_stop: `sh -c "until test -e ${gate}; do sleep 0.05; done"` });
  await n1.applyReady(service('web', { 'app#1': app }, { ...HA, scale: 1, nodes: 'n2 n1' }));
  await n1.ok('web', 'unset', '--kw', 'scale');
  await n1.reaches('0.web', 'Stopping');
  await n1.reaches('web', 'Stopping');
  expect((await n1.client.list({ kind: 'instance' })).map(({ spec }) => spec.owner.name)).not.toContain(
    'web',
  );
  n1.write('gate', '');
  await settlesOn(n1, 'web', 'n2');
  expect(n1.lines('web.trace')).toEqual(['n2', 'n2']);
});

test('a check that says up after a fence keeps its node out, by name, until it is mended', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  const marker = `${n1.path('up-')}{nodename}`;
  const app = { type: 'forking', start: `touch ${marker}`, stop: '/bin/true', check: `test -e ${marker}` };
  await n1.applyReady(service('web', { 'app#1': { ...app, stop_timeout: '200ms' } }, HA));
  const frozen = [(await viewOf(n1)).guardPid, (await n1.client.daemon.status({})).pid];
  for (const pid of frozen) process.kill(pid, 'SIGSTOP');
  await settlesOn(n2, 'web', 'n2');
  for (const pid of frozen) process.kill(pid, 'SIGCONT');

  expect((await n2.reaches('web', 'FenceFailed')).status.message).toMatch(/^n1: app#1 could not be fenced/);
  await until(async () =>
    /n1: \S*web: app#1 could not be fenced/.test((await n2.run('cluster', 'status')).stderr),
  );
  await n2.ok('web', 'set', '--kw', `app#1.stop=rm -f ${marker}`);
  await untilWhole([n1, n2, n3]);
  await settlesOn(n2, 'web', 'n2');
});

test('a move stops what was disabled while it ran, and goes to no node where the service is disabled', async () => {
  const [n1] = await loopbackCluster(3);
  const resources = { 'app#1': witnessedApp(n1, 'web'), 'app#2': simple('sleep 1002') };
  await n1.applyReady(service('web', resources, HA));
  await n1.ok('web', 'set', '--kw', 'app#1.disable@n1=true');
  await n1.ok('web', 'switch', '--node', 'n2', '--wait');
  await n1.ok('web', 'set', '--kw', 'disable@n2=true');
  await n1.ok('web', 'switch', '--node', 'n3', '--wait');
  await until(async () => /disabled on n2/.test((await n1.get('web')).status.instances.n2.placement));
  expect((await n1.run('web', 'switch', '--node', 'n2', '--wait')).stderr).toMatch(/it is disabled on n2/);
  expect([await upOn(n1, 'web'), n1.lines('web.trace')]).toEqual([['n3'], ['n1', 'n2', 'n3']]);
});

test('a node where the service is disabled is passed over before it has said so', async () => {
  const [n1] = await loopbackCluster(3);
  await n1.apply(service('web', { 'app#1': witnessedApp(n1, 'web') }, { ...HA, 'disable@n1': true }));
  await settlesOn(n1, 'web', 'n2');
  expect(n1.lines('web.trace')).toEqual(['n2']);
});

test('an optional resource that will not stop blocks the takeover aloud, and holds up no other node', async () => {
  const [n1] = await loopbackCluster(3);
  const stuck = n1.write('stuck', '');
  const app = witnessedApp(n1, 'web', { optional: true, blocking_pre_stop: `test ! -e ${stuck}` });
  await n1.applyReady(service('web', { 'app#1': app, 'app#2': simple('sleep 1002') }, HA));
  expect((await n1.run('web', 'switch', '--node', 'n2', '--wait')).stderr).toMatch(
    /n1: app#1 failed to stop/,
  );
  await n1.reaches('web', 'TakeoverBlocked');
  await n1.ok('node', 'drain', '--node', 'n3', '--wait');
  rmSync(stuck);
  await n1.ok('web', 'clear');
  await settlesOn(n1, 'web', 'n2');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n2']);
});

test('slips that would cost a service its failover are named', async () => {
  const [n1] = await loopbackCluster(3);
  const app = { 'app#1': simple('sleep 1001') };
  await n1.applyReady(
    service('web', app, HA),
    service('many', app, { ...HA, topology: 'flex', flex_target: 2 }),
  );
  expect((await n1.run('web', 'set', '--kw', 'nodes=n1 n22 n*')).stderr).toMatch(
    /the cluster has no node n22/,
  );

  await n1.ok('web', 'freeze', '--wait');
  expect((await n1.run('cluster', 'leave')).stderr).toMatch(
    /orders keep svc\/web from starting on another node/,
  );

  await n1.ok('many', 'freeze', '--wait');
  await n1.ok('many', 'set', '--kw', 'topology=failover');
  expect((await n1.reaches('many', 'UpTwice')).status.message).toMatch(/up on n1 and n2, and a freeze/);

  await n1.applyReady(service('scaled', app, { ...HA, scale: 1 }));
  expect((await n1.run('scaled', 'takeover')).stderr).toMatch(/name a slice, such as 0.scaled/);
});
