import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { daemon, freePort, sandbox, service, simple, until } from '../support/fixtures.js';

/** A server whose status a test sets. Each answer has another body. */
async function site(status) {
  const state = { status, hits: 0 };
  const server = createServer((_, response) => {
    state.hits += 1;
    if (state.status) response.writeHead(state.status).end(`no database, request ${state.hits}`);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const isProbedAgain = (wanted = state.hits + 4) => until(() => state.hits >= wanted);
  return Object.assign(state, { at: `127.0.0.1:${server.address().port}`, isProbedAgain });
}

const stored = async (box) => (await box.json('get', 'instances')).items[0];
const app = async (box, name = 'web') => (await box.instance(name)).resources['app#1'];

test('ready gates the status, restarts nothing, writes only changes and outlives the daemon', async () => {
  const [box, backend] = await Promise.all([daemon(), site(503)]);
  const ready = `http://me:hunter2@${backend.at}/ready?key=hunter2`;
  const web = (more) =>
    service('web', {
      'app#1': simple('sleep 1000', { ready, ready_interval: '50ms', ready_timeout: '1m', ...more }),
    });
  const saying = (text) => until(async () => (await box.get('web')).status.message.includes(text));
  await box.apply(web());
  await saying(`app#1 is not ready yet: http://${backend.at}/ready answered 503: no database, request 1`);
  const pid = await box.pid('web');
  const { resourceVersion } = (await stored(box)).metadata;
  await backend.isProbedAgain();
  expect((await stored(box)).metadata.resourceVersion).toBe(resourceVersion);

  for (const status of [200, 500, 200, 500, 200]) {
    backend.status = status;
    await box.reaches('web', status === 200 ? 'ready' : 'stalled');
  }
  const events = (await box.json('get', 'events')).items.map(({ spec }) => spec);
  expect(events.filter(({ reason }) => /^Resource/.test(reason)).map(({ message }) => message)).toEqual([
    expect.stringMatching(/^app#1 is not ready: http:\/\/127.* answered 500: no database/),
    'app#1 is ready.',
  ]);

  // The next daemon's probe gets no answer, so only what it has taken over can keep the instance ready.
  await box.killDaemon();
  backend.status = undefined;
  await box.start();
  await box.applyReady(web({ ready_interval: '60ms' }));
  expect((await stored(box)).status.serving.state).toBe('ready');

  await box.apply(web({ ready: `tcp://127.0.0.1:${await freePort()}` }));
  await saying('refused the connection');
  expect(await box.pid('web')).toBe(pid);

  backend.status = 200;
  await box.applyReady(web());
  backend.status = 503;
  process.kill(pid, 'SIGKILL');
  await saying('is not ready yet');
});

test('a ready that is added and never answers keeps the instance serving, and fails its trial', async () => {
  const [box, hung] = await Promise.all([daemon(), site(undefined)]);
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const probed = simple('sleep 1000', { ready: `http://${hung.at}`, ready_timeout: '10m' });
  await box.apply(service('web', { 'app#1': probed }, { rollout_deadline: '300ms' }));
  await until(async () => (await stored(box)).status.trial?.outcome === 'overdue');
  expect((await stored(box)).status.serving.state).toBe('ready');
});

test('a failed ready is written while a slow check holds the pass, and hides secrets', async () => {
  const box = await daemon();
  const keywords = {
    ready: `echo "denied for $PW"; test ! -e ${box.path('bad')}`,
    ready_interval: '50ms',
    ready_timeout: '1m',
    check: `test ! -e ${box.path('slow')} || sleep 999`,
    check_interval: '100ms',
    check_timeout: 0,
    status_timeout: 0,
    secrets_environment: 'PW=db/password',
  };
  await box.apply({
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name: 'db' },
    spec: { data: { password: 'hunter2' } },
  });
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000', keywords) }));
  box.write('slow', '');
  await until(() => box.processes('sleep 999').length === 1);
  const held = box.processes('sleep 999');
  box.write('bad', '');
  const { message } = (await box.reaches('web', 'NotReady')).status;
  expect(message).toContain('exited with code 1: denied for');
  expect(message).not.toContain('hunter2');
  expect(box.processes('sleep 999')).toEqual(held);
});

test('a check at an address completes a start, and restarts after its threshold', async () => {
  const [box, backend] = await Promise.all([daemon(), site(503)]);
  const keywords = {
    check: `http://${backend.at}`,
    check_interval: '50ms',
    check_timeout: '1m',
    check_failures: 4,
  };
  await box.apply(service('web', { 'app#1': simple('sleep 1000', keywords) }));
  await backend.isProbedAgain();
  await box.reaches('web', 'Starting');
  backend.status = 200;
  await box.reaches('web', 'ready');
  const [pid, hits] = [await box.pid('web'), backend.hits];
  backend.status = 500;
  await until(() => !box.processes('sleep 1000').includes(pid));
  expect(backend.hits - hits).toBeGreaterThanOrEqual(4);
  backend.status = 200;
  await until(async () => (await app(box)).restarts === 1);
  await box.reaches('web', 'ready');
  expect(JSON.stringify(await box.json('get', 'events'))).toMatch(
    /app#1 is down: check: http:\S+ answered 500/,
  );

  const port = await freePort();
  const serve = box.write(
    'serve.cjs',
    `require('net').createServer((one) => one.destroy()).listen(${port}, '127.0.0.1')`,
  );
  const forking = {
    start: `${process.execPath} ${serve} & true;`,
    stop: '/bin/true',
    check: `tcp://127.0.0.1:${port}`,
  };
  await box.applyReady(service('db', { 'app#1': forking }));
  expect((await app(box, 'db')).status).toBe('up');
  await box.applyReady(service('db', { 'app#1': forking }, { state: 'stopped' }));
  expect((await app(box, 'db')).status).toBe('down');
});

test("an OCF agent's server has both probes", async () => {
  const [box, backend] = await Promise.all([daemon(), site(503)]);
  const [state, well] = [box.path('state'), box.path('well')];
  const script = `#!/bin/sh
    case $1 in start) touch ${state} ${well};; stop) rm -f ${state};; monitor) test -e ${state} || exit 7;; esac`;
  box.write('ocf/resource.d/test/plain', script, { mode: 0o755 });
  const agent = { type: 'ocf', agent: 'test:plain', ocf_root: box.path('ocf') };
  const probes = {
    ready: `http://${backend.at}`,
    check: `test -e ${well}`,
    check_interval: '200ms',
    check_failures: 1,
  };
  await box.apply(service('web', { 'app#1': { ...agent, ...probes } }));
  await box.reaches('web', 'NotReady');
  backend.status = 204;
  await box.reaches('web', 'ready');
  rmSync(well);
  await until(async () => (await app(box)).restarts === 1);
  await box.reaches('web', 'ready');
});

test('a bad probe is refused by name', async () => {
  const box = sandbox();
  const resources = {
    'app#1': simple('sleep 1', { ready: 'htp://localhost/' }),
    'app#2': simple('sleep 1', { check: 'tcp://localhost' }),
    'app#3': simple('sleep 1', { ready: 'tcp://localhost:1', ready_interval: 0 }),
    'app#4': simple('sleep 1', { check: 'tcp://localhost:1', check_interval: '0s' }),
    'app#5': { type: 'systemd', unit: 'web', ready: 'healthcheck' },
    'container#1': { image: 'busybox', detach: false, ready: 'healthcheck' },
  };
  const { code, stdout, stderr } = await box.run(
    'validate',
    '-f',
    box.write('web.json', service('web', resources)),
  );
  expect(code).not.toBe(0);
  for (const fault of [
    /app#1.*ready.*not htp:/,
    /app#2.*check.*needs a port/,
    /app#3.*ready_interval.*longer than 0/,
    /app#4.*check_interval.*longer than 0/,
    /app#5.*ready.*only a container/,
    /container#1.*ready.*nothing to probe/,
  ])
    expect(stdout + stderr).toMatch(fault);
});
