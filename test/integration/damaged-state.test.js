import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Processes } from '../../src/host/process/processes.js';
import { assertStoreIntact } from '../../src/store/lmdb-check.js';
import { daemon, service, simple, until } from '../support/fixtures.js';

const STORE = 'root/var/store/kedge.mdb';
const app = (name, seconds) => service(name, { 'app#1': simple(`sleep ${seconds}`) });

async function stoppedWithWorkload() {
  const box = await daemon();
  await box.applyReady(app('web', 1000));
  await box.ok('backup', box.path('backup'));
  await box.ok('daemon', 'stop');
  return box;
}

test.each([
  ['cut in half', (bytes) => bytes.subarray(0, bytes.length / 2)],
  ['emptied', () => Buffer.alloc(0)],
  ['overwritten at its start', (bytes) => bytes.fill(7, 0, 8192)],
  ['zeroed after its start', (bytes) => bytes.fill(0, 8192)],
])('a store that was %s is refused by name, and the advice brings its services back', async (_, damage) => {
  const box = await stoppedWithWorkload();
  const [workload, damaged] = [box.processes('sleep 1000'), damage(readFileSync(box.path(STORE)))];
  box.write(STORE, damaged);
  const { code, stderr } = await box.run('daemon', 'start');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/kedge.mdb is damaged \(.+\);.*kedge restore/)]);
  expect(box.read('root/var/log/daemon.log')).toContain('is damaged');
  expect(readFileSync(box.path(STORE)).equals(damaged)).toBe(true);

  rmSync(box.path(STORE));
  await box.start();
  await box.ok('restore', box.path('backup'));
  await box.reaches('web', 'ready');
  expect(box.processes('sleep 1000')).toEqual(workload);
});

test('a store that lacks any of its last pages is refused, or else works', async () => {
  const box = await stoppedWithWorkload();
  const whole = readFileSync(box.path(STORE));
  const outcomes = [];
  for (let pages = 0; pages < 6; pages++) {
    box.write(STORE, whole.subarray(0, whole.length - pages * 4096));
    const refusal = await assertStoreIntact(box.path('root/var/store'), new Processes('test')).catch(
      (error) => error,
    );
    outcomes.push(refusal ? 'refused' : 'works');
    if (refusal) continue;
    for (const witness of ['runtime', 'root/var/ledger/serial'])
      rmSync(box.path(witness), { recursive: true, force: true });
    await box.start();
    await box.applyReady(app('other', 1001));
    await box.ok('daemon', 'stop');
  }
  expect([outcomes[0], outcomes.at(-1)]).toEqual(['works', 'refused']);
});

test.each(['root/var/store', 'root'])(
  'an older copy of %s is refused, until the operator insists',
  async (part) => {
    const box = await stoppedWithWorkload();
    cpSync(box.path(part), box.path('copy'), {
      recursive: true,
      filter: (path) => !path.endsWith('/collector'),
    });
    await box.start();
    await box.applyReady(app('newer', 1001));
    await box.ok('daemon', 'stop');
    rmSync(box.path(part), { recursive: true });
    cpSync(box.path('copy'), box.path(part), { recursive: true });

    const { code, stderr } = await box.run('daemon', 'start');
    expect([code, stderr]).toEqual([1, expect.stringMatching(/is an older copy.*kedge restore/)]);
    for (const witness of /remove (.*)/.exec(stderr)[1].split(' and ')) rmSync(witness);
    await box.start();
    await box.reaches('web', 'ready');
  },
);

test.each(['', 'null', '{"format":1}', '{"format":1,"state":{"sta'])(
  'a ledger that holds %j stops nothing and starts nothing, and is named',
  async (text) => {
    const box = await stoppedWithWorkload();
    const boot = readdirSync(box.path('root/var/run')).find((name) => name.startsWith('boot-'));
    const file = box.path(`root/var/run/${boot}/root+svc+web.json`);
    const [workload, whole] = [box.processes('sleep 1000'), readFileSync(file)];
    writeFileSync(file, text);
    await box.start();
    expect((await box.reaches('web', 'UnreadableLedger')).status.message).toContain(`${file}; restore it`);
    writeFileSync(file, whole);
    await box.reaches('web', 'ready');
    await until(() => box.processes('sleep 1000').join() === workload.join());
  },
);
