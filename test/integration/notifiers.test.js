import { createHmac } from 'node:crypto';
import { rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { form, loopbackCluster, loopbackNodes, settlesOn, viewOf, witnessedApp } from '../support/cluster.js';
import { daemon, freePort, service, simple, until } from '../support/fixtures.js';
import { gitSource } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { notifier, receiver } from '../support/receiver.js';
import { launch } from '../support/sandbox.js';

const webhook = (name, url, more) => notifier(name, { type: 'webhook', url, ...more });
const reaches = (box, name, reason) =>
  until(async () => {
    const found = await box.client.get({ kind: 'notifier', name });
    return currentCondition(found)?.reason === reason && found.status;
  });
/** Its task fails for as long as the file `broken` exists. */
const withBackup = (box, name, spec, metadata) =>
  service(
    name,
    { 'fs#1': { type: 'flag' }, 'task#backup': { type: 'host', command: `test ! -e ${box.path('broken')}` } },
    spec,
    metadata,
  );
const runBackup = (box, path) => box.run(path, 'run', '--rid', 'task#backup', '--wait');
const failing = (name, metadata) =>
  service(name, { 'app#1': { type: 'forking', start: '/bin/false' } }, {}, metadata);

test('stalls, crash loops, failed tasks and failed sources are told, and so are their ends', async () => {
  const [box, hook] = await Promise.all([daemon(), receiver()]);
  await box.apply(failing('early'));
  await box.reaches('early', 'stalled');
  await box.apply(webhook('oncall', hook.url));
  expect((await hook.hears('svc/early Stalled firing')).message).toContain('app#1 failed to start');
  await box.apply(service('early', { 'fs#1': { type: 'flag' } }));
  await hook.hears('svc/early Stalled resolved');

  await box.applyReady(withBackup(box, 'db'));
  box.write('broken', '');
  await runBackup(box, 'db');
  const cause = 'task#backup failed on n1: the command exited with code 1.';
  expect(await hook.hears('svc/db TaskFailed firing')).toMatchObject({
    resource: 'task#backup',
    message: cause,
  });
  expect(await box.ok('get', 'svc', 'db')).toContain(cause);
  expect(await box.run('doctor', '--strict')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(cause),
  });
  rmSync(box.path('broken'));
  await runBackup(box, 'db');
  await hook.hears('svc/db TaskFailed resolved');
  expect(await box.ok('get', 'svc', 'db')).not.toContain('failed');

  await box.apply(
    service('shaky', {
      'app#1': simple('sleep 0.3', { min_uptime: '50ms', restart: 100, restart_delay: '10ms' }),
    }),
  );
  await hook.hears('svc/shaky CrashLoop firing');
  await box.ok('delete', 'svc', 'shaky');
  expect((await hook.hears('svc/shaky CrashLoop resolved')).message).toBe('It has been deleted.');

  await box.apply(gitSource('prod', box.path('nowhere')));
  await hook.hears('gitsource/prod SyncFailed firing');
  expect(hook.heard().filter((line) => !line.startsWith('svc/shaky'))).toHaveLength(5);
});

test('a failed rollout is told, and its end', async () => {
  const [box, hook] = await Promise.all([daemon(), receiver()]);
  const web = (start) =>
    service('web', { 'app#1': simple(start, { min_uptime: '2s' }) }, { rollout_on_failure: 'rollback' });
  await box.apply(webhook('oncall', hook.url, { reasons: ['RolloutFailed'] }));
  await box.applyReady(web('sleep 1000'));
  await box.apply(web('/bin/false'));
  await hook.hears('svc/web RolloutFailed firing');
  await box.reaches('web', 'RolledBack');
  await box.apply(web('sleep 1001'));
  await hook.hears('svc/web RolloutFailed resolved');
  expect(hook.heard()).toHaveLength(2);
});

test('a dead receiver shows in status, delays no other, and gets all in order after a restart', async () => {
  const [box, dead, well] = await Promise.all([daemon(), receiver(), receiver()]);
  dead.answer = () => {};
  await box.apply(
    webhook('dead', dead.url, { timeout: '5m', reasons: ['Stalled'], namespaces: ['root'] }),
    webhook('well', well.url),
  );
  await box.apply(failing('a'));
  await well.hears('svc/a Stalled firing');
  await reaches(box, 'dead', 'Delivering');

  dead.answer = (_, response) => response.writeHead(503).end('out to lunch');
  await box.killDaemon();
  await box.start();
  expect((await reaches(box, 'dead', 'DeliveryFailed')).message).toContain(
    'it answered 503: out to lunch. Waiting: 1 notice.',
  );
  await well.hears('notifier/dead Stalled firing');
  await box.ok('delete', 'svc', 'a', '--wait');
  await box.apply(failing('b'));
  await until(async () => (await reaches(box, 'dead', 'DeliveryFailed')).outbox.length === 3);
  await box.killDaemon();
  dead.answer = undefined;
  await box.start();
  await reaches(box, 'dead', 'Delivered');
  expect(dead.heard().slice(0, 1)).toEqual(['svc/a Stalled firing']);
  expect(dead.heard().slice(1).sort()).toEqual(['svc/a Stalled resolved', 'svc/b Stalled firing']);
  await well.hears('notifier/dead Stalled resolved');
});

test('what happens during a slow delivery is told, and so is a task whose end nobody saw', async () => {
  const [box, hook] = await Promise.all([daemon(), receiver()]);
  const held = new Promise((resolve) => {
    hook.answer = (_, response) => resolve(response);
  });
  const slow = {
    type: 'host',
    command: `sh -c 'while [ ! -e ${box.path('go')} ]; do sleep 0.1; done; exit 1'`,
  };
  await box.applyReady(withBackup(box, 'db'), service('long', { 'task#1': slow }));
  await box.apply(webhook('oncall', hook.url, { timeout: '5m' }), failing('first'));
  const response = await held;
  const waiting = (count) =>
    until(async () => (await reaches(box, 'oncall', 'Delivering')).outbox.length === count);
  box.write('broken', '');
  await runBackup(box, 'db');
  await waiting(2);
  rmSync(box.path('broken'));
  await runBackup(box, 'db');
  await waiting(3);
  hook.answer = undefined;
  response.end();
  await reaches(box, 'oncall', 'Delivered');
  expect(hook.heard()).toEqual(['svc/db TaskFailed firing', 'svc/db TaskFailed resolved']);

  box.launch(['long', 'run', '--rid', 'task#1']);
  await until(() => box.processes('sleep 0.1').length > 0);
  await box.ok('daemon', 'restart');
  box.write('go', '');
  expect((await hook.hears('svc/long TaskFailed firing')).message).toContain(
    'task#1 failed on n1: the command exited with code 1',
  );
});

test('a Secret gives the address and the signature, and no message gives them away', async () => {
  const [box, hook] = await Promise.all([daemon(), receiver()]);
  await box.apply(notifier('chat', { type: 'webhook', format: 'slack', secret: 'system/sec/chat' }));
  expect((await reaches(box, 'chat', 'InvalidConfig')).message).toContain('system/sec/chat does not exist');
  const data = { url: `${hook.url}/hooks/hunter2\n`, signing_key: 'sesame', authorization: 'Bearer x' };
  await box.apply({
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name: 'chat', namespace: 'system' },
    spec: { data },
  });
  await reaches(box, 'chat', 'Delivered');

  expect(await box.ok('notifier', 'test', 'chat')).toBe('notifier/chat has delivered a test from n1\n');
  const [{ headers, path, body }] = hook.deliveries;
  expect([path, headers.authorization, headers['x-kedge-signature']]).toEqual([
    '/hooks/hunter2',
    'Bearer x',
    `sha256=${createHmac('sha256', 'sesame').update(body).digest('hex')}`,
  ]);
  expect(JSON.parse(body).text).toContain('notifier/chat: Test.');

  hook.answer = ({ url }, response) => response.writeHead(302, { location: '/other' }).end(`No ${url} here`);
  expect(await box.run('notifier', 'test', 'chat')).toMatchObject({
    code: 1,
    stderr: `error: cannot deliver to ${new URL(hook.url).host}: it answered 302\n`,
  });
});

test('a command gets text and a summary, for the labels and reasons that it has asked for', async () => {
  const box = await daemon();
  const script = box.write(
    'mail',
    `[ -e ${box.path('hang')} ] && exec sleep 1001\n{ echo "$KEDGE_SUMMARY"; cat; } >> ${box.path('inbox')}`,
  );
  const mail = (more) =>
    notifier('mail', {
      type: 'command',
      command: `sh ${script}`,
      selector: 'tier=db',
      reasons: ['Stalled', 'Created'],
      ...more,
    });
  await box.apply(mail());
  await reaches(box, 'mail', 'Delivered');
  await box.apply(failing('other'));
  await box.reaches('other', 'stalled');
  await box.apply(service('db', { 'fs#1': { type: 'flag' } }, {}, { labels: { tier: 'db' } }));
  await until(() => box.lines('inbox').length >= 2);
  expect(box.lines('inbox')).toEqual([
    '[default] svc/db: Created',
    expect.stringMatching(/^\S+Z svc\/db: Created\. Created\.$/),
  ]);

  box.write('hang', '');
  await box.apply(mail({ timeout: '200ms' }));
  expect((await box.run('notifier', 'test', 'mail')).stderr).toContain(
    'cannot deliver to the command: timed out',
  );
  expect(box.processes('sleep 1001')).toEqual([]);
});

testNeeding('prometheus-alertmanager')('Alertmanager has an alert for as long as it lasts', async () => {
  const [box, address] = [await daemon(), `127.0.0.1:${await freePort()}`];
  const config = box.write('am.json', { route: { receiver: 'none' }, receivers: [{ name: 'none' }] });
  const flags = [
    `--config.file=${config}`,
    `--storage.path=${box.path('am')}`,
    `--web.listen-address=${address}`,
  ];
  const { child } = launch(['prometheus-alertmanager', ...flags, '--cluster.listen-address='], {
    env: box.env,
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const url = `http://${address}/api/v2/alerts`;
  const active = async () => (await (await fetch(url)).json()).map(({ labels }) => labels);
  await until(active);
  await box.apply(webhook('am', url, { format: 'alertmanager' }), failing('web', { namespace: 'shop' }));
  await until(async () => (await active()).length > 0);
  const labels = { alertname: 'KedgeStalled', severity: 'warning', cluster: 'default', path: 'shop/svc/web' };
  expect(await active()).toEqual([{ ...labels, kind: 'Service', namespace: 'shop', name: 'web' }]);
  await box.ok('delete', 'shop/svc/web', '--wait');
  await until(async () => (await active()).length === 0);
  await box.ok('notifier', 'test', 'am');
  expect(await active()).toMatchObject([{ alertname: 'KedgeTest' }]);
});

testNeeding('etcd')(
  "the leader's death is told by the next, with what the last had yet to deliver",
  async () => {
    const [nodes, hook] = await Promise.all([loopbackCluster(3), receiver()]);
    const leaderName = (await viewOf(nodes[0])).leader;
    const leader = nodes.find(({ name }) => name === leaderName);
    const [next, other] = nodes.filter((node) => node !== leader);
    const placed = { orchestrate: 'ha', nodes: [leader, next, other].map(({ name }) => name).join(' ') };
    const { resources } = withBackup(next, 'web').spec;
    await next.apply(
      webhook('oncall', hook.url),
      service('web', { ...resources, 'app#1': witnessedApp(next) }, placed),
    );
    await settlesOn(next, 'web', leader.name);
    hook.answer = (_, response) => response.writeHead(500).end();
    next.write('broken', '');
    await runBackup(leader, 'web');
    await reaches(next, 'oncall', 'DeliveryFailed');

    await until(() => {
      const pids = leader.processes();
      for (const pid of pids) process.kill(pid, 'SIGKILL');
      return pids.length === 0;
    });
    hook.answer = undefined;
    await hook.hears(`node/${leader.name} NodeLost firing`);
    expect(await hook.hears('svc/web Moving firing')).toMatchObject({ severity: 'warning' });
    expect((await hook.hears('svc/web Moving resolved')).message).toContain(`It runs on ${next.name}.`);
    expect(hook.heard()[0]).toBe('svc/web TaskFailed firing');
    expect(hook.heard()).not.toContain('svc/web TaskFailed resolved');

    rmSync(next.path('broken'));
    await runBackup(next, 'web');
    await hook.hears('svc/web TaskFailed resolved');
    await leader.start();
    await hook.hears(`node/${leader.name} NodeLost resolved`);
    expect(hook.heard().filter((line) => line.includes('TaskFailed'))).toHaveLength(2);
  },
);

testNeeding('etcd')('founding a cluster repeats nothing, and what follows is told', async () => {
  const [[node], hook] = await Promise.all([loopbackNodes(1), receiver()]);
  const config = (name) => ({ apiVersion: 'kedge/v1', kind: 'Config', metadata: { name }, spec: {} });
  await node.start();
  await node.apply(webhook('oncall', hook.url, { reasons: ['Created'], namespaces: ['root'], fold: 0 }));
  await reaches(node, 'oncall', 'Delivered');
  const names = Array.from({ length: 30 }, (_, n) => `c${n}`);
  for (const name of names) await node.apply(config(name));
  await hook.hears('cfg/c29 Created event');
  await reaches(node, 'oncall', 'Delivered');
  await form([node]);
  await node.apply(config('later'));
  await hook.hears('cfg/later Created event');
  expect(hook.heard()).toEqual([...names, 'later'].map((name) => `cfg/${name} Created event`));
});
