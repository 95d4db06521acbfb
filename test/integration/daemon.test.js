import { spawn } from 'node:child_process';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { identityOf, readProcess } from '../../src/host/system/procfs.js';
import { SEED } from '../support/config.js';
import { daemon, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { scratchFolder } from '../support/scratch.js';

function ledgerFile(box, name) {
  const run = join(box.root, 'var/run');
  return join(
    run,
    readdirSync(run).find((entry) => entry.startsWith('boot-')),
    `root+svc+${name}.json`,
  );
}

function editLedger(box, name, edit) {
  const ledger = JSON.parse(readFileSync(ledgerFile(box, name), 'utf8').split('\n').at(-1));
  edit(ledger.state.started['app#1']);
  writeFileSync(ledgerFile(box, name), JSON.stringify(ledger));
}

test('with no daemon, the CLI says how to start one', async () => {
  const box = sandbox();
  for (const args of [
    ['get', 'svc'],
    ['daemon', 'status'],
    ['get', 'svc', '-w'],
    ['web', 'logs'],
  ]) {
    expect(await box.run(...args)).toEqual({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('`kedge daemon start`'),
    });
  }
});

test('a second daemon on the same root is refused, and the first is unharmed', async () => {
  const box = await daemon();
  const { pid } = await box.json('daemon', 'status');
  for (const how of ['start', 'run']) {
    expect(await box.run('daemon', how)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('already running'),
    });
  }
  expect((await box.json('daemon', 'status')).pid).toBe(pid);
  expect(statSync(join(box.root, 'var/run')).mode & 0o077).toBe(0);
});

test('a root with a long and odd path works, and keeps its node name', async () => {
  const folder = scratchFolder();
  const box = await sandbox({ root: join(folder, 'a b#?%', 'x'.repeat(120)) }, folder).start();
  await box.applyReady(service('web', { 'fs#1': { type: 'flag' } }));
  await box.ok('daemon', 'stop');
  box.env.KEDGE_NODE = 'n2';
  expect(await box.run('daemon', 'start')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('belongs to the node n1'),
  });
});

test('workloads keep their pids and their logs through a restart, a SIGTERM and a kill', async () => {
  const box = await daemon();
  const script = `while :; do cat ${box.path('say')} 2>/dev/null; sleep 0.05; done`;
  await box.applyReady(
    service('web', { 'app#1': simple(box.trace('start', script)), 'app#2': { start: box.trace('once') } }),
  );
  const pid = await box.pid('web');
  const terminate = async () => {
    const daemonPid = (await box.client.daemon.status({})).pid;
    process.kill(daemonPid, 'SIGTERM');
    await until(() => !isRunning(daemonPid));
  };
  for (const [word, end] of Object.entries({
    stopped: () => box.ok('daemon', 'stop'),
    terminated: terminate,
    killed: () => box.killDaemon(),
  })) {
    await end();
    box.write('say', `${word}\n`);
    await until(() => box.read('root/var/log/svc/web@app#1.log').includes(word));
    await box.start();
    expect(await box.pid('web')).toBe(pid);
  }
  await box.ok('daemon', 'restart');
  expect(await box.ok('web', 'logs')).toMatch(/stopped[\s\S]*terminated[\s\S]*killed/);
  expect(box.lines('trace')).toEqual(['start', 'once']);

  box.client.close();
  process.kill(pid, 'SIGKILL');
  await until(() => box.lines('trace').length === 3, 30_000);
});

test('shutdown stops services, and the next daemon starts those that should run', async () => {
  const box = await daemon();
  await box.applyReady(
    service('on', { 'app#1': simple('sleep 1001') }),
    service('off', { 'app#1': simple('sleep 1002') }, { state: 'stopped' }),
  );
  await box.ok('daemon', 'shutdown');
  expect(box.processes()).toEqual([]);
  await box.start();
  await box.reaches('on', 'ready');
  expect([box.processes('sleep 1001').length, box.processes('sleep 1002').length]).toEqual([1, 0]);
});

test.each([
  ['start time', (identity) => ({ ...identity, startTime: identity.startTime - 1 })],
  ['boot id', (identity) => ({ ...identity, bootId: 'another-boot' })],
])('saved state that names a live process with another %s gets it no signal', async (_, alter) => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000', { restart: 0 }) }));
  const pid = await box.pid('web');
  await box.killDaemon();
  process.kill(pid, 'SIGKILL');
  const bystander = spawn('sleep', ['1000'], { detached: true });
  onTestFinished(() => bystander.kill());
  editLedger(box, 'web', (record) => {
    record.memo.main = alter(identityOf(readProcess(bystander.pid)));
  });
  await box.start();
  expect((await box.reaches('web', 'stalled')).status.instances.n1.resources['app#1'].status).toBe('down');
  await box.ok('delete', 'svc', 'web', '--wait');
  expect(isRunning(bystander.pid)).toBe(true);
});

test('a process that was started but never recorded is adopted', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const pid = await box.pid('web');
  await box.killDaemon();
  editLedger(box, 'web', (record) => Object.assign(record, { phase: 'starting', memo: undefined }));
  await box.start();
  await until(async () => (await box.ok('web', 'logs')).includes(`adopted process ${pid}`));
  expect(box.processes('sleep 1000')).toEqual([pid]);
});

test('a forking start that outlives its daemon is not run twice', async () => {
  const box = await daemon();
  const start = box.trace('start', `until test -e ${box.path('go')}; do sleep 0.05; done; sleep 1000 &`);
  await box.apply(service('web', { 'app#1': { start } }));
  await until(() => box.exists('trace'));
  await box.killDaemon();
  await box.start();
  box.write('go', '');
  await box.reaches('web', 'ready');
  expect([box.lines('trace').length, box.processes('sleep 1000').length]).toEqual([1, 1]);
});

test('a ledger that cannot be read stalls its service, and nothing is touched', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const pid = await box.pid('web');
  await box.killDaemon();
  writeFileSync(ledgerFile(box, 'web'), '{');
  await box.start();
  expect((await box.reaches('web', 'UnreadableLedger')).status.message).toContain(ledgerFile(box, 'web'));
  expect(box.processes('sleep 1000')).toEqual([pid]);
});

test('kill -9 at any moment loses no acknowledged write and starts no second copy', async () => {
  const box = sandbox();
  const acknowledged = [];
  const manifest = (name) => service(name, { 'app#1': simple(box.trace(name, 'exec sleep 1000')) });
  for (const [round, killAfterMs] of fc
    .sample(fc.integer({ min: 0, max: 120 }), { seed: SEED, numRuns: 12 })
    .entries()) {
    await box.start();
    const { pid } = await box.client.daemon.status({});
    setTimeout(() => process.kill(pid, 'SIGKILL'), killAfterMs);
    const writer = async (lane) => {
      for (let index = 0; index < 5; index++) {
        await box.apply(manifest(`s${round}-${lane}-${index}`));
        acknowledged.push(`s${round}-${lane}-${index}`);
      }
    };
    await Promise.allSettled([0, 1, 2].map(writer));
    await until(() => !isRunning(pid));
  }
  await box.start();
  const stored = (await box.client.list({ kind: 'svc' })).map(({ metadata }) => metadata.name);
  expect(acknowledged.length).toBeGreaterThan(0);
  expect(stored).toEqual(expect.arrayContaining(acknowledged));
  for (const name of stored) await box.reaches(name, 'ready');
  await until(() => box.processes('sleep 1000').length >= stored.length);
  expect(box.lines('trace').sort()).toEqual(stored.sort());
});
