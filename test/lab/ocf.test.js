import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { readProcess, signalProcess } from '../../src/host/system/procfs.js';
import { daemon, freePort, isRunning, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT, succeed } from '../support/sandbox.js';

const AGENTS = '/usr/lib/ocf/resource.d/heartbeat';

/** These servers overwrite their environment, so the sandbox cannot find them by itself. */
function endWithTest(box, name) {
  onTestFinished(async () => {
    const exists = await box.get(name).catch(() => false);
    if (exists) await box.run('delete', 'svc', name, '--wait');
  });
}

function childrenOf(pid) {
  return readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);
}

/** Takes a started server through a kill, a new daemon and a stop. */
async function exercise(box, name, pidFile, answers) {
  const serverPid = () => Number(box.read(pidFile));
  await box.reaches(name, 'ready');
  expect(await answers()).toBe(true);

  const first = serverPid();
  const firstTree = [first, ...childrenOf(first)];
  process.kill(first, 'SIGKILL');
  const second = await until(() => serverPid() !== first && isRunning(serverPid()) && serverPid());
  const identity = readProcess(second);
  onTestFinished(() => signalProcess(identity, 'SIGTERM'));
  await until(answers);
  await box.reaches(name, 'ready');
  expect(firstTree.filter(isRunning)).toEqual([]);

  await box.killDaemon();
  await box.start();
  await box.reaches(name, 'ready');
  expect(serverPid()).toBe(second);

  const secondTree = [second, ...childrenOf(second)];
  await box.ok('delete', 'svc', name, '--wait');
  expect(secondTree.filter(isRunning)).toEqual([]);
  await expect(answers()).rejects.toThrow();
}

testNeeding(
  'root',
  `${AGENTS}/nginx`,
  'nginx',
  'pgrep',
)('the nginx example runs under its agent', async () => {
  const box = await daemon();
  const port = await freePort();
  const example = readFileSync(join(PROJECT, 'manifests/ocf/nginx.yaml'), 'utf8');
  endWithTest(box, 'nginx');
  await box.ok('apply', '-f', box.write('nginx.yaml', example.replace('8081', port)));
  const answers = async () => (await (await fetch(`http://127.0.0.1:${port}`)).text()) === 'Hello from nginx';
  await exercise(box, 'nginx', 'root/var/nginx/nginx.pid', answers);
});

testNeeding(
  'root',
  `${AGENTS}/redis`,
  'redis-server',
)('Redis runs under its agent, as another user', async () => {
  const box = await daemon();
  const port = await freePort();
  const config = box.write('redis.conf', `bind 127.0.0.1\nport ${port}\nsave ""\ndir ${box.path('redis')}\n`);
  const params = `config=${config} rundir=${box.path('redis')} port=${port} user=nobody`;
  endWithTest(box, 'cache');
  await box.apply(
    service('cache', {
      'app#1': { type: 'ocf', agent: 'ocf:heartbeat:redis', params, check_interval: '1s' },
    }),
  );
  const answers = async () =>
    (await succeed(['redis-cli', '-h', '127.0.0.1', '-p', `${port}`, 'ping'])) === 'PONG\n';
  await exercise(box, 'cache', 'redis/redis-server.pid', answers);
});

testNeeding('root', `${AGENTS}/Dummy`)('an agent that runs as another user can keep state', async () => {
  const box = await daemon();
  box.write('root/var/ocf/boot-earlier/0/state', '');
  const dummy = { type: 'ocf', agent: 'heartbeat:Dummy', user: 'nobody' };
  await box.applyReady(service('web', { 'app#1': dummy, 'app#2': dummy }));
  const files = await succeed(['find', box.path('root/var/ocf'), '-type', 'f', '-printf', '%u %f\n']);
  expect(files).toMatch(/^(nobody Dummy-web_app_\d_\w{12}\.state\n){2}$/);
});
