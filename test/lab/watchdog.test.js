import { closeSync, constants, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { readState, serializeState } from '../../src/host/system/state-file.js';
import { form, labCluster, loopbackCluster, settlesOn, untilWhole, viewOf } from '../support/cluster.js';
import { diskLab } from '../support/disks.js';
import { FAILOVER_NEEDS, pidOf, signal } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { succeed } from '../support/sandbox.js';

// A named pipe stands in for the device here. test/lab/reset.test.js has the kernel's own.

const test = testNeeding(...FAILOVER_NEEDS, 'mkfifo');
const HA = { nodes: 'n1 n2 n3', orchestrate: 'ha' };

/** Gives a function that returns all that the node has written to its watchdog. */
async function fakeWatchdog(node) {
  await succeed(['mkfifo', node.path('watchdog')]);
  const pipe = openSync(node.path('watchdog'), constants.O_RDWR | constants.O_NONBLOCK);
  onTestFinished(() => closeSync(pipe));
  let written = '';
  const read = () => {
    const buffer = Buffer.alloc(65_536);
    try {
      written += buffer.toString('latin1', 0, readSync(pipe, buffer));
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
    }
    return written;
  };
  await node.ok('node', 'set', '--kw', `node.watchdog=${node.path('watchdog')}`);
  await until(read);
  return read;
}

async function untilFedAgain(written) {
  const before = written().length;
  await until(() => written().length > before + 2);
}

test('a clean stop disarms the watchdog with zero, one and many workloads, and a daemon stop does not', async () => {
  const [n1] = await loopbackCluster(3);
  const written = await fakeWatchdog(n1);
  for (const [round, count] of [0, 1, 5].entries()) {
    const names = Array.from({ length: count }, (_, index) => `web${round}${index}`);
    if (count > 0)
      await n1.applyReady(...names.map((name) => service(name, { 'app#1': simple('sleep 1001') }, HA)));
    expect(n1.processes('sleep 1001')).toHaveLength(count);
    await n1.ok('daemon', 'shutdown');
    expect(written()).toMatch(new RegExp(`^(\\.+V){${round + 1}}$`));
    await n1.start();
    await until(async () => (await viewOf(n1)).mayRun);
    await untilFedAgain(written);
  }
  await n1.ok('daemon', 'stop');
  await untilFedAgain(written);
  expect(written()).toMatch(/^(\.+V){3}\.+$/);
});

test('with a resource that will not stop, the claim stays and the watchdog is armed until it is seen down', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const written = await fakeWatchdog(n1);
  const [up, stuck] = [lab.path('up-{nodename}'), lab.write('stuck', '')];
  const app = { start: `touch ${up}`, check: `test -e ${up}`, stop: `test ! -e ${stuck} && rm ${up}` };
  await n1.applyReady(service('db', { 'app#1': app }, { ...HA, stonith: true }));

  expect((await n1.run('daemon', 'shutdown')).code).toBe(1);
  const guard = await signal(n1, 'guard', 'KILL');
  await until(async () => ![0, guard].includes(await pidOf(n1, 'guard')));
  await untilFedAgain(written);
  expect([written(), lab.exists('up-n2')]).toEqual([expect.stringMatching(/^\.+$/), false]);

  await lab.cutOff(n1);
  await until(async () => !(await viewOf(n1)).mayRun);
  const atLossOfRight = written();
  await until(async () => (await viewOf(n2)).members[0].stonithObstacle);
  expect(written()).toBe(atLossOfRight);
  rmSync(stuck);
  await until(() => written() === `${atLossOfRight}V`);
  expect(lab.exists('up-n1')).toBe(false);
  await lab.heal(n1);
  await settlesOn(n2, 'db', 'n2');
  await untilFedAgain(written);
});

testNeeding(
  ...FAILOVER_NEEDS,
  'mkfifo',
  '/dev/loop-control',
  'mkfs.ext4',
  'fuser',
)("a lost node's shared disk is taken over after its watchdog's time, with nobody's word", async () => {
  const lab = await diskLab(3);
  const [n1, n2] = await form(lab.nodes);
  await fakeWatchdog(n1);
  // A pipe confirms no timeout, so the next guard is told of one as if by the last.
  const armed = join(n1.root, (await n1.sh('cd root; ls var/run/boot-*/watchdog.armed')).trim());
  writeFileSync(armed, serializeState({ ...readState(armed), timeoutMs: 2000 }));
  await signal(n1, 'guard', 'KILL');
  await until(async () => (await viewOf(n2)).members[0].watchdogMs === 2000);
  await untilWhole(lab.nodes);
  const resources = {
    'disk#1': { type: 'loop', file: lab.path('san.img'), size: '32m', shared: true },
    'fs#1': { type: 'ext4', dev: '{disk#1.exposed_devs[0]}', mnt: lab.path('mnt'), shared: true },
  };
  await n1.applyReady(service('db', resources, HA));
  await n1.sh(`echo row >${lab.path('mnt/row')}; sync ${lab.path('mnt/row')}`);

  await n1.powerOff();
  await settlesOn(n2, 'db', 'n2');
  const { spec } = await n2.client.get({ kind: 'membership', name: 'cluster' });
  const { hasWatchdogRunOut, isConfirmedDown } = spec.members.n1;
  expect([hasWatchdogRunOut, isConfirmedDown]).toEqual([true, undefined]);
  expect(await n2.sh(`cat ${lab.path('mnt/row')}`)).toBe('row\n');
});

test('a watchdog that does not work is reported and not counted on, and a plain file is not written to', async () => {
  const [n1] = await loopbackCluster(1);
  for (const [device, fault] of [
    [n1.path('absent'), 'load its driver'],
    [n1.write('data', 'precious'), 'is not a watchdog device'],
  ]) {
    await n1.ok('node', 'set', '--kw', `node.watchdog=${device}`);
    await until(async () => (await n1.run('cluster', 'status')).stderr.includes(fault));
  }
  expect([await viewOf(n1), n1.read('data')]).toMatchObject([
    { mayRun: true, members: [{ watchdogMs: 0 }] },
    'precious',
  ]);
});
