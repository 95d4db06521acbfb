import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { daemon, service, until } from '../support/fixtures.js';

/** An agent that records each call, and whose actions a test can replace. */
function fakeAgent(box, { start = 'serve', stop = 'rm -f $state' } = {}, more = {}) {
  const script = `#!/bin/sh
    cd ${box.folder}
    state=$HA_RSCTMP/$OCF_RESOURCE_INSTANCE
    serve() { sleep 1000 & touch $state; }
    echo $1 $OCF_RESKEY_CRM_meta_interval $OCF_RESKEY_CRM_meta_timeout $OCF_RESKEY_word >>calls
    case $1 in
      meta-data) echo '<parameter name="word" required="1"/><action name="start" timeout="90s"/>
        <action name="stop" timeout="80s"/><action name="monitor" timeout="50s" interval="1s"/>';;
      start) ${start};;
      stop) ${stop};;
      monitor) test -e $state || exit 7;;
    esac`;
  box.write('ocf/resource.d/test/fake', script, { mode: 0o755 });
  const app = { type: 'ocf', agent: 'test:fake', ocf_root: box.path('ocf'), params: 'word="a b"', ...more };
  return service('web', { 'app#1': app });
}

const failureOf = async (box, reason) => (await box.reaches('web', reason)).status.message;

test('an agent gets its parameters and advised times, and what it leaves is ended', async () => {
  const box = await daemon();
  await box.applyReady(fakeAgent(box, {}, { stop_timeout: '70s' }));
  await box.ok('delete', 'svc', 'web', '--wait');
  expect([...new Set(box.lines('calls'))].slice(1)).toEqual([
    'monitor 0 50000 a b',
    'start 0 90000 a b',
    'monitor 1000 50000 a b',
    'stop 0 70000 a b',
  ]);
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('a failed start gives its reason, and is followed by a stop', async () => {
  const box = await daemon();
  const start = 'sleep 1000 & echo ocf-exit-reason:no such port >&2; exit 6';
  await box.apply(fakeAgent(box, { start }));
  expect(await failureOf(box, 'StartFailed')).toContain(
    'code 6 (the parameters are not valid): no such port',
  );
  expect(box.read('calls')).toContain('stop');
  await until(() => box.processes('sleep 1000').length === 0);
});

test.each([
  [{ agent: 'test:absent' }, 'resource-agents package'],
  [{ params: 'ward=1' }, 'requires word in params'],
  [{ start_timeout: '1s' }, 'timed out'],
])('%j fails the start, and can be deleted', async (keywords, message) => {
  const box = await daemon();
  await box.apply(fakeAgent(box, { start: 'sleep 1000' }, keywords));
  expect(await failureOf(box, 'StartFailed')).toContain(message);
  await box.ok('delete', 'svc', 'web', '--wait');
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('a failed stop is a failure, and kills nothing', async () => {
  const box = await daemon();
  box.write('busy', '');
  const web = fakeAgent(box, { stop: 'test ! -e busy && rm $state' });
  await box.applyReady(web);
  await box.apply({ ...web, spec: { ...web.spec, state: 'stopped' } });
  expect(await failureOf(box, 'StopFailed')).toContain("the agent's stop exited with code 1");
  expect(box.processes('sleep 1000')).toHaveLength(1);
  rmSync(box.path('busy'));
  await box.reaches('web', 'ready');
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('a start that outlives its daemon is not made twice', async () => {
  const box = await daemon();
  await box.apply(fakeAgent(box, { start: 'until test -e go; do sleep 0.05; done; serve' }));
  await until(() => box.read('calls').includes('start'));
  await box.killDaemon();
  const restarted = box.start();
  box.write('go', '');
  await restarted;
  await box.reaches('web', 'ready');
  expect(box.lines('calls').filter((line) => /^(start|stop)/.test(line))).toHaveLength(1);
  expect(box.processes('sleep 1000')).toHaveLength(1);
});
