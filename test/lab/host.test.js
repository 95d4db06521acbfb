import { mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { daemon, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { succeed } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

testNeeding('root', 'mount')('a full disk fails the apply, stops nothing, and passes', async () => {
  const folder = scratchFolder();
  const root = join(folder, 'root');
  mkdirSync(root);
  await succeed(['mount', '-t', 'tmpfs', '-o', 'size=4m', 'kedge-test', root]);
  onTestFinished(() => succeed(['umount', '--lazy', root]));
  const box = await sandbox({ root }, folder).start();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const pid = await box.pid('web');
  expect(() => writeFileSync(join(root, 'filler'), Buffer.alloc(8 * 2 ** 20))).toThrow('ENOSPC');

  const big = box.write(
    'big.json',
    service('big', { 'fs#1': { type: 'flag' } }, { comment: 'x'.repeat(500_000) }),
  );
  for (const _ of [1, 2])
    expect(await box.run('apply', '-f', big)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no space'),
    });
  expect((await box.json('get', 'svc')).items).toHaveLength(1);
  expect(isRunning(pid)).toBe(true);
  process.kill(pid, 'SIGKILL');
  const replacement = await until(() => box.processes('sleep 1000').find((other) => other !== pid));

  rmSync(join(root, 'filler'));
  await box.ok('apply', '-f', big, '--wait');
  await until(async () => (await box.pid('web')) === replacement);
  await box.ok('daemon', 'restart');
  expect(box.processes('sleep 1000')).toEqual([replacement]);
});

testNeeding('root', 'setpriv')('apps and directories get their user and group', async () => {
  const box = await daemon();
  const resources = {
    'fs#1': { type: 'directory', path: box.path('data'), directories: 'sub' },
    'app#1': simple('echo $(id -un) $(id -gn) $USER; exec sleep 1000', { group: 'daemon' }),
  };
  await box.applyReady(service('web', resources, { user: 'nobody' }));
  expect(await until(() => box.ok('web', 'logs', '--rid', 'app#1'))).toBe('nobody daemon nobody\n');
  expect(statSync(box.path('data/sub')).uid).toBe(65534);
});

testNeeding('redis-server')(
  'a daemon that leaves its session and overwrites its environment is still stopped',
  async () => {
    const box = await daemon();
    const start = `redis-server --daemonize yes --port 0 --unixsocket ${box.path('sock')} --pidfile ${box.path('pid')} --dir ${box.folder}`;
    await box.applyReady(service('cache', { 'app#1': { start } }));
    const pid = Number(await until(() => box.read('pid')));
    onTestFinished(() => isRunning(pid) && process.kill(pid, 'SIGKILL'));
    await box.ok('delete', 'svc', 'cache', '--wait');
    expect(isRunning(pid)).toBe(false);
  },
);
