import { readFileSync, rmSync } from 'node:fs';
import { expect } from 'vitest';
import { labCluster, settlesOn, untilWhole, viewOf, witnessedApp } from '../support/cluster.js';
import { FAILOVER_NEEDS } from '../support/failover-lab.js';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  BMC_NEEDS,
  BMC_PASSWORD,
  bootAgain,
  ILO_NEEDS,
  poweredOff,
  serveBmc,
  serveIlo,
} from '../support/power.js';

const test = testNeeding(...FAILOVER_NEEDS, ...BMC_NEEDS, ...ILO_NEEDS);

const object = (kind, name, spec) => ({ apiVersion: 'kedge/v1', kind, metadata: { name }, spec });
const bmcSecret = (password) => object('Secret', 'bmc', { data: { username: 'admin', password } });
const guarded = (lab, name, spec) =>
  service(name, { 'app#1': witnessedApp(lab, name) }, { nodes: 'n1 n2 n3', orchestrate: 'ha', ...spec });
const blockedBy = (node, name, pattern) =>
  until(async () => pattern.test((await node.reaches(name, 'TakeoverBlocked')).status.message));

test('a takeover waits for a confirmed stonith, whose failure is shown and tried again', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  const sections = { 'stonith#n1': await serveBmc(lab, n1), 'stonith#n3': await serveBmc(lab, n3) };
  await n1.apply(object('Cluster', 'cluster', { sections }), bmcSecret('not-the-password'));
  await n1.applyReady(guarded(lab, 'db', { stonith: true }), guarded(lab, 'web'));
  expect(await n2.ok('cluster', 'status')).toMatch(/^Fencing: +n1 by stonith#n1; n3 by stonith#n3$/m);

  await lab.cutOff(n1);
  await settlesOn(n2, 'web', 'n2');
  await blockedBy(n2, 'db', /stonith from n2 failed.*stonith#n1: fence_ipmilan exited with code 1/);
  await blockedBy(n2, 'db', /stonith from n3 failed/);
  expect((await n3.run('cluster', 'status')).stderr).toMatch(/n1 is not known to be off, as its stonith/);
  expect([lab.lines('db.trace'), poweredOff(lab)]).toEqual([['n1'], []]);

  await n2.apply(bmcSecret(`${BMC_PASSWORD}\n`));
  await settlesOn(n2, 'db', 'n2');
  expect([lab.lines('db.trace'), poweredOff(lab), n1.processes()]).toEqual([['n1', 'n2'], ['n1'], []]);
  const told = (await n2.ok('events')) + n2.read('root/var/log/daemon.log');
  expect(told).toMatch(/StonithFailed[\s\S]*fenced it through stonith#n1/);
  expect(told).not.toMatch(/not-the-password|w0rd/);

  await lab.heal(n1);
  await bootAgain(n1);
  await untilWhole(lab.nodes);
  for (const [args, refusal] of [
    [['--node', 'n2'], 'cannot fence n2: no stonith device is declared for it'],
    [['n1'], 'a node does not fence itself'],
    [['n4'], 'the cluster has no node n4'],
    [[], 'name the node to power off'],
  ])
    expect((await n1.run('node', 'fence', ...args)).stderr).toContain(refusal);
  await n1.ok('node', 'fence', '--node', 'n3');
  expect([poweredOff(lab), n3.processes()]).toEqual([['n1', 'n3'], []]);
  await until(async () => (await viewOf(n2)).members.find(({ name }) => name === 'n3').isConfirmedDown);
});

test('with no device the takeover waits for the operator, and a command that hangs or fails confirms nothing', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  await n1.applyReady(guarded(lab, 'db', { stonith: true }));
  await n1.powerOff();
  await blockedBy(n2, 'db', /no stonith device is declared for it.*node confirm-down --node n1/);
  await n2.ok('node', 'confirm-down', '--node', 'n1');
  await settlesOn(n2, 'db', 'n2');

  await (await n1.powerOn()).start();
  await untilWhole(lab.nodes);
  lab.write('refuse', '');
  const pdu = `echo $KEDGE_STONITH_NODE $KEDGE_STONITH_PASSWORD | tee ${lab.path('asked')}; test ! -e ${lab.path('refuse')}`;
  const sections = {
    'stonith#n2': { command: 'sleep 1003', timeout: '200ms' },
    'stonith#pdu': { node: 'n2', cmd: pdu, credentials: 'sec/bmc' },
  };
  await n1.apply(object('Cluster', 'cluster', { sections }), bmcSecret('hunter2'));
  await n2.powerOff();
  await blockedBy(
    n1,
    'db',
    /stonith#n2: timed out after 200ms; stonith#pdu: the command exited with code 1: n2 \*\*\*/,
  );
  expect([lab.lines('db.trace'), lab.read('asked')]).toEqual([['n1', 'n2'], 'n2 hunter2\n']);
  rmSync(lab.path('refuse'));
  await settlesOn(n1, 'db', 'n1');
});

test("an iLO is used with a Secret's key, and neither its silence nor its promise to power off confirms anything", async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  const { address, key } = await serveIlo(lab, n1);
  const pem = readFileSync(key.path, 'utf8');
  const ilo = { target: address, credentials: 'ilo' };
  const sections = { 'stonith#n1': ilo, 'stonith#n3': { ...(await serveBmc(lab, n3)), action: 'off' } };
  const secret = object('Secret', 'ilo', { data: { username: 'root', key: pem.replaceAll('\n', '\r\n') } });
  await n1.apply(object('Cluster', 'cluster', { sections }), secret, bmcSecret(BMC_PASSWORD));
  await n1.applyReady(guarded(lab, 'db', { stonith: true }));
  lab.write('ilo-mute', '');
  expect((await n2.run('node', 'fence', 'n1')).stderr).toContain(`stonith#n1: ${address} refused`);

  await n1.ok('cluster', 'set', '--kw', 'stonith#n1.action=off');
  lab.write('ilo-slow', '');
  await lab.cutOff(n1);
  await until(() => lab.read('ilo.trace').includes('power off hard\npower\npower\n'));
  expect([lab.lines('db.trace'), poweredOff(lab)]).toEqual([['n1'], []]);
  rmSync(lab.path('ilo-slow'));
  await settlesOn(n2, 'db', 'n2');
  expect(await lab.sh(`grep -rlF -e '${pem.split('\n')[3]}' ${n2.root} || true`)).toBe('');

  // The agent leaves its node off too. That takes the quorum along, so nothing can be noted.
  expect((await n2.run('node', 'fence', 'n3')).stderr).toContain('n3 is fenced, but');
  expect([poweredOff(lab), n1.exists('off'), n3.exists('off')]).toEqual([['n1', 'n3'], true, true]);
});

test('a stonith that hangs is called off when its node is in again', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  await n1.ok('cluster', 'set', '--kw', 'stonith#n1.command=sleep 1004', '--kw', 'stonith#n1.timeout=1h');
  await n1.applyReady(guarded(lab, 'db', { stonith: true }));
  const attempts = () => lab.nodes.flatMap((node) => node.processes('sleep 1004'));
  await lab.cutOff(n1);
  await until(() => attempts().length === 1);
  await lab.heal(n1);
  await until(() => attempts().length === 0);
  await untilWhole(lab.nodes);
  expect(await n2.ok('events')).not.toContain('Stonith');
});
