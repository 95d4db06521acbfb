import { expect, test } from 'vitest';
import { daemon, isRunning, until } from '../support/fixtures.js';
import { listeningDaemon, relayTo } from '../support/remote.js';

const config = (name, value) => ({
  apiVersion: 'kedge/v1',
  kind: 'Config',
  metadata: { name },
  spec: { data: { value } },
});

test('a CLI watch whose traffic is swallowed says so, and resumes with no gap', async () => {
  const { box, server, ca, login } = await listeningDaemon();
  const relay = await relayTo(server);
  const { token } = await login('gail', ['guest:root']);
  await box.ok(
    'context',
    'add',
    'far',
    '--server',
    relay.address,
    '--ca',
    box.write('ca.crt', ca),
    '--token-file',
    box.write('token', token),
  );
  await box.apply(config('counter', 'step-0'));
  const watch = box.launch(['get', 'cfg', '-w', '-o', 'json', '--context', 'far']);
  await until(() => watch.stdout.includes('step-0'));

  relay.swallow();
  for (const step of [1, 2, 3]) await box.apply(config('counter', `step-${step}`));
  await until(() => watch.stderr.includes('gone silent'));
  expect(watch.stdout).not.toContain('step-1');
  relay.recover();
  await until(() => watch.stdout.includes('step-3'));
  expect(watch.stdout.match(/step-\d/g)).toEqual(['step-0', 'step-1', 'step-2', 'step-3']);
});

test('a frozen watcher is dropped while 10,000 changes reach another, and holds up no shutdown', async () => {
  const box = await daemon();
  await box.apply(config('first', ''));
  const frozen = box.launch(['get', 'cfg', '-w']);
  await until(() => frozen.stdout.includes('first'));
  frozen.child.kill('SIGSTOP');

  const events = box.client.watch({ kind: 'cfg' });
  while ((await events.next()).value.type !== 'synced');
  const types = [];
  const counting = (async () => {
    for await (const { type } of events) if (types.push(type) === 10_000) return;
  })();
  for (let round = 0; round < 100; round++)
    await box.apply(
      ...Array.from({ length: 100 }, (_, index) => config(`c${index}`, `${round} ${'x'.repeat(500)}`)),
    );
  await counting;
  expect(new Set(types)).toEqual(new Set(['added', 'modified']));
  await until(() => box.read('root/var/log/daemon.log').includes('dropped a watcher'));

  const { pid } = await box.client.daemon.status({});
  await box.ok('daemon', 'stop');
  expect(isRunning(pid)).toBe(false);
  // What it finds on waking is all that was ever held for it.
  frozen.child.kill('SIGCONT');
  await until(() => frozen.stderr !== '');
  expect(frozen.stdout.split('\n').length).toBeLessThan(2000);
});
