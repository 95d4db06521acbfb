import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { data, happened, predicted, settledPids } from '../support/effects.js';
import { service, simple, until } from '../support/fixtures.js';
import { Sandbox } from '../support/sandbox.js';

let box;
beforeAll(async () => {
  box = new Sandbox(mkdtempSync(join(tmpdir(), 'kedge-')));
  box.write('listener.sh', `trap 'touch ${box.path('signalled')}' USR1; while :; do sleep 0.2; done`);
  await box.start();
});
afterAll(async () => {
  await box.close();
  rmSync(box.folder, { recursive: true, force: true });
});

const app = (more) => simple('sleep 1000', more);
const changed = app({ start: 'sleep 1001' });
const web = (resources, spec) => service('web', resources, spec);
const three = (second, spec) => web({ 'app#1': app(), 'app#2': second, 'app#3': app() }, spec);
const secret = (values) => data('Secret', 'db', { password: 'hunter2-old', other: 'a', ...values });
const reader = (more) => app({ secrets_environment: 'PW=db/password', ...more });
const rolling = reader({ restart_on_change: true });
const inNamespace = (namespace, manifests) =>
  manifests.map((one) => ({ ...one, metadata: { ...one.metadata, namespace } }));
const fileOf = (name, manifests) =>
  box.write(`${name}.yaml`, manifests.map((one) => JSON.stringify(one)).join('\n---\n'));
const isOutdated = (rid) => async (namespace) =>
  (await box.instance('web', namespace)).resources[rid].outdated;

/** `says` is all that `diff` tells of the service. `isDone` is for a change that makes no new generation. */
const CASES = {
  'later-restart': {
    from: [three(app())],
    to: [three(changed)],
    says: ['on n1: app#2 restarts for the change to start', 'on n1: app#3 restarts because of app#2'],
  },
  live: {
    from: [three(app())],
    to: [three(app({ stop_timeout: '9s' }), { comment: 'new' })],
    says: ['on n1: app#2 takes the change to stop_timeout without a restart', 'nothing restarts'],
  },
  reference: {
    from: [web({ 'app#1': app(), 'app#2': app({ start: 'sleep {env.time}' }) }, { env: { time: 1000 } })],
    to: [web({ 'app#1': app(), 'app#2': app({ start: 'sleep {env.time}' }) }, { env: { time: 1001 } })],
    says: ['on n1: app#2 restarts for the change to start'],
  },
  'scoped-elsewhere': {
    from: [web({ 'app#1': app() })],
    to: [web({ 'app#1': app({ 'start@n9': 'sleep 1001' }) })],
    says: ['nothing restarts'],
  },
  'added-and-removed': {
    from: [web({ 'app#1': app(), 'app#2': app() })],
    to: [web({ 'app#2': app(), 'app#3': app() })],
    says: ['on n1: app#1 stops', 'on n1: app#3 starts'],
  },
  'new-foundation': {
    from: [web({ 'app#1': app() })],
    to: [web({ 'fs#1': { type: 'directory', path: '{var}/foundation' }, 'app#1': app() })],
    says: ['on n1: fs#1 starts', 'on n1: app#1 restarts because of fs#1'],
  },
  created: { from: [], to: [web({ 'app#1': app() })], says: ['on n1: app#1 starts'] },
  'state-stopped': {
    from: [web({ 'app#1': app(), 'app#2': app({ standby: true }) })],
    to: [web({ 'app#1': app(), 'app#2': app({ standby: true }) }, { state: 'stopped' })],
    says: ['on n1: app#1 stops'],
  },
  'scaled-up': {
    from: [web({ 'app#1': app() }, { scale: 2 })],
    to: [web({ 'app#1': changed }, { scale: 3 })],
    says: [
      '0.web on n1, 1.web on n1: app#1 restarts for the change to start',
      '2.web on n1: app#1 starts',
      'the change reaches its instances in turn',
    ],
  },
  unscaled: {
    from: [web({ 'app#1': app() }, { scale: 1 })],
    to: [web({ 'app#1': app() })],
    says: ['on n1: app#1 starts', '0.web on n1: app#1 stops'],
  },
  frozen: {
    from: [three(app())],
    orders: (path) => [[path, 'freeze', '--wait']],
    to: [three(changed)],
    says: ['on n1: nothing starts or stops now, as it is frozen'],
  },
  stopped: {
    from: [three(app())],
    orders: (path) => [[path, 'stop', '--wait']],
    to: [three(changed)],
    says: ['on n1: nothing starts or stops now, as it is stopped'],
  },
  paused: {
    from: [three(app())],
    orders: (path) => [['rollout', 'pause', path]],
    to: [three(changed)],
    says: ['its rollout is paused, so what runs does not get the change until `kedge rollout resume`'],
  },
  'rollback-ends': {
    from: [web({ 'app#1': app() })],
    next: [web({ 'app#1': changed })],
    orders: (path) => [['rollout', 'undo', path]],
    to: [web({ 'app#1': changed }, { comment: 'new' })],
    warns: 'this ends the rollback to revision 1, so what it took back rolls out again: app#1.start',
    says: ['on n1: app#1 restarts for the change to start', 'this ends the rollback'],
  },
  'rollback-stands': {
    from: [web({ 'app#1': app() })],
    next: [web({ 'app#1': changed })],
    orders: (path) => [['rollout', 'undo', path]],
    to: [service('web', { 'app#1': changed }, {}, { labels: { tier: 'front' } })],
    says: ['nothing restarts', 'the rollback stands, as the spec does not change'],
  },
  'secret-rolls': {
    from: [secret(), web({ 'app#1': reader(), 'app#2': rolling, 'app#3': app() })],
    to: [secret({ password: 'hunter2-new' })],
    isDone: isOutdated('app#1'),
    says: [
      'on n1: app#2 restarts for the change to sec/db',
      'on n1: app#3 restarts because of app#2',
      'on n1: app#1 runs on with an outdated sec/db',
    ],
  },
  'other-key': {
    from: [secret(), web({ 'app#1': rolling, 'app#2': app({ secrets_environment: 'O=db/other' }) })],
    to: [secret({ other: 'b' })],
    isDone: isOutdated('app#2'),
    says: ['on n1: app#2 runs on with an outdated sec/db', 'nothing restarts'],
  },
  'file-and-signal': {
    from: [
      data('Config', 'site', { conf: 'one' }),
      web({
        'fs#1': { type: 'directory', path: '{var}/site', configs: 'site/conf:/', signal: 'usr1:app#1' },
        'app#1': simple('sh {var}/../../listener.sh'),
      }),
    ],
    to: [data('Config', 'site', { conf: 'two' })],
    isDone: () => box.exists('signalled') && box.read('root/var/site/conf') === 'two',
    says: ['on n1: fs#1 replaces its files from cfg/site', 'on n1: app#1 gets SIGUSR1', 'nothing restarts'],
  },
};

describe.concurrent('diff foretells what apply then does', () => {
  test.for(Object.entries(CASES))(
    '%s',
    async ([namespace, { from, next = [], orders, to, warns, says, isDone }], { expect }) => {
      const path = `${namespace}/svc/web`;
      for (const manifests of [from, next].filter(({ length }) => length > 0)) {
        await box.apply(...inNamespace(namespace, manifests));
        await settledPids(box, namespace);
      }
      for (const words of orders?.(path) ?? []) await box.ok(...words);
      const before = await settledPids(box, namespace);
      const manifests = inNamespace(namespace, to);

      const file = fileOf(namespace, manifests);
      const { code, stdout, stderr } = await box.run('diff', '-f', file);
      const warning = warns ? `${file}:1: warning: ${warns}\n` : '';
      expect([code, stderr]).toEqual([
        0,
        `${warning}${path}:\n${says.map((line) => `  ${line}\n`).join('')}`,
      ]);
      expect(stdout).toMatch(/^--- stored\/.*\n\+\+\+ file\/.*\n([-+ @].*\n)+$/);
      expect(stdout + stderr).not.toContain('hunter2');
      const prediction = await predicted(box, manifests);
      expect(await settledPids(box, namespace)).toEqual(before);

      await box.apply(...manifests);
      if (isDone) await until(() => isDone(namespace));
      expect(happened(before, await settledPids(box, namespace))).toEqual(prediction);
    },
  );
});

test('only a dry run that asks gets effects, and data reaches no namesake in another namespace', async () => {
  for (const namespace of ['ours', 'theirs']) {
    await box.apply(...inNamespace(namespace, [secret(), web({ 'app#1': rolling })]));
    await settledPids(box, namespace);
  }
  const documents = inNamespace('ours', [secret({ password: 'new' })]).map((manifest) => ({ manifest }));
  const reached = async (options) =>
    (await box.client.apply(documents, options)).effects.map(({ ref }) => ref.namespace);
  expect(await reached({ dryRun: true, withEffects: true })).toEqual(['ours']);
  expect(await reached({ dryRun: true })).toEqual([]);
  expect(await reached({ withEffects: true })).toEqual([]);
});

test('deleting data or a key that is in use warns, and goes ahead', async () => {
  const all = inNamespace('used', [secret(), web({ 'app#1': reader(), 'app#2': reader() })]);
  const [db] = all;
  await box.apply(...all, ...inNamespace('unused', [secret()]));
  const told = async (...words) => {
    const { code, stderr } = await box.run(...words);
    expect(code).toBe(0);
    return stderr;
  };
  const users = 'is in use by used/svc/web (app#1, app#2)\n';
  expect(await told('delete', 'sec', 'db', '-n', 'used', '--dry-run')).toBe(`warning: used/sec/db ${users}`);
  expect(await told('delete', '-f', fileOf('all', all), '--dry-run')).toBe('');
  expect(await told('delete', 'sec', 'db', '-n', 'unused')).toBe('');
  const without = fileOf('without', [{ ...db, spec: { data: { other: 'a' } } }]);
  expect(await told('apply', '--dry-run', '-f', without)).toContain(
    `the key "password" is removed, but ${users}`,
  );
  expect(await told('used/sec/db', 'remove', '--key', 'other')).toBe('');
  expect(await told('used/sec/db', 'remove', '--key', 'password')).toBe(
    `warning: used/sec/db: the key "password" is removed, but ${users}`,
  );
  expect(await told('used/sec/db', 'delete')).toBe(`warning: used/sec/db ${users}`);
  expect(await box.client.list({ kind: 'sec', namespace: 'used' })).toEqual([]);
});
