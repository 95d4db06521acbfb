import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { featureGate } from '../../src/admission/features.js';
import { daemon, freePort, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { filesOf, gitSource, Repository } from '../support/git.js';

/** Notes each start in `trace`. The version `dead` exits at once, and `sour` a moment after it is ready. */
function build(box, version, spec = {}, more = {}) {
  const script = box.write(
    'app.sh',
    `started=${box.path('started')}; rm -f $started
echo $OPENSVC_NAME:$1$PW >>${box.path('trace')}
[ -e ${box.path('mended')} ] || case $1 in dead) echo no such build; exit 3;; sour) until rm $started; do sleep 0.05; done; sleep 1; exit 4;; esac
exec sleep 100000
`,
  );
  const app = simple(`sh ${script} {env.version}`, {
    min_uptime: '300ms',
    post_start: `touch ${box.path('started')}`,
    ...more,
  });
  return service('web', { 'app#1': app }, { env: { version }, ...spec });
}

const deploy = (box, manifest) =>
  box.run('apply', '-f', box.write('web.json', manifest), '--wait', '--timeout', '1m');
const secret = (data) => ({
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: 'db' },
  spec: { data },
});
const startsOf = (box, version) => [
  ...new Set(box.lines('trace').filter((line) => line.endsWith(`:${version}`))),
];
const SOUR_IS_CAUGHT = { rollout_min_ready: '5s' };

test('a build that goes bad is rolled back, and stays so until the spec changes', async () => {
  const box = await daemon();
  const spec = { rollout_on_failure: 'rollback' };
  expect((await deploy(box, build(box, 'v1', spec))).code).toBe(0);
  const sour = build(box, 'sour', { ...spec, ...SOUR_IS_CAUGHT });
  const why =
    /Rolled back to revision 1, as revision 2 failed at n1: It went bad within its rollout_min_ready of 5s: app#1 is down: the process exited with code 4\./;
  for (const _ of ['the apply', 'the same again']) {
    const { code, stderr } = await deploy(box, sour);
    expect([code, stderr]).toEqual([1, expect.stringMatching(why)]);
  }
  expect(box.lines('trace').at(-1)).toBe('web:v1');
  expect(await box.ok('get', 'svc')).toMatch(
    /^NAME +READY +AVAIL +NODES +AGE +INSTANCES +RUNS-ON +PRIMARY +REPLICAS +MESSAGE\nweb +False +up +n1 +\S+ +1\/1 +n1 +- +- +Rolled back/,
  );
  expect((await box.run('rollout', 'resume', 'web')).stderr).toContain('is rolled back, not paused');

  // No other order lifts it, and neither does a new daemon.
  await box.ok('web', 'restart', '--wait');
  await box.killDaemon();
  await box.start();
  await box.reaches('web', 'RolledBack');
  expect(box.lines('trace').at(-1)).toBe('web:v1');

  expect((await deploy(box, build(box, 'v3', spec))).code).toBe(0);
  await box.ok('rollout', 'undo', 'web', '--wait');
  expect(box.lines('trace').slice(-2)).toEqual(['web:v3', 'web:v1']);
  expect(await box.json('rollout', 'status', 'web')).toMatchObject({
    revision: 1,
    declaredRevision: 3,
    state: 'complete',
  });
  expect(await box.json('rollout', 'history', 'root/svc/web')).toMatchObject([
    { revision: 1, by: 'local', outcome: 'in force', changed: [] },
    { revision: 2, outcome: 'failed', changed: ['rollout_min_ready', 'env.version'] },
    { revision: 3, outcome: 'rolled back' },
  ]);
  expect((await box.run('rollout', 'undo', 'web')).stderr).toContain('has no earlier revision');
  expect((await box.run('rollout', 'undo', 'web', '--to', '9')).stderr).toContain(
    'has no revision 9; it has 1, 2, 3',
  );
  await box.ok('rollout', 'undo', 'web', '--to', '3', '--wait');
  await box.reaches('web', 'ready');
  const events = await box.ok('events', 'svc', 'web');
  for (const text of [
    'Revision 2 changes rollout_min_ready, env.version.',
    'RollingBack',
    'That ends the rollback.',
    'Revision 3 is running.',
  ])
    expect(events).toContain(text);
});

test('slices take a change in turn, and it halts, is replaced, pauses after a canary and is resumed', async () => {
  const box = await daemon();
  const scaled = (version, more) => build(box, version, { scale: 3, rollout_deadline: '1m', ...more });
  await deploy(box, scaled('v1'));
  const halted = await deploy(box, scaled('dead'));
  expect(halted.code).toBe(1);
  expect(halted.stderr).toMatch(/halted at 0.web, and 1.web, 2.web keep the old spec.*exited with code 3/);
  expect(await box.ok('get', 'svc', 'web')).toContain(' 2/3 ');

  expect((await deploy(box, scaled('v2', { rollout_canary: 1 }))).stderr).toContain(
    'paused after its canary',
  );
  expect(startsOf(box, 'dead')).toEqual(['0.web:dead']);
  expect(startsOf(box, 'v2')).toEqual(['0.web:v2']);
  await box.ok('rollout', 'resume', 'web', '--wait');
  expect(startsOf(box, 'v2')).toEqual(['0.web:v2', '1.web:v2', '2.web:v2']);

  await box.ok('rollout', 'pause', 'web');
  expect((await deploy(box, scaled('sour', SOUR_IS_CAUGHT))).stderr).toContain('paused by an order');
  expect(startsOf(box, 'sour')).toEqual([]);
  expect((await box.run('rollout', 'resume', 'web', '--wait')).code).toBe(1);
  // What has once gone bad is not trusted by itself again, but an operator may give it another trial.
  box.write('mended', '');
  await box.ok('0.web', 'restart', '--wait');
  await until(async () => (await box.get('web')).status.replicas.ready === 3);
  expect(currentCondition(await box.get('web')).reason).toBe('RolloutHalted');
  await box.ok('rollout', 'resume', 'web');
  await until(() => startsOf(box, 'sour').length === 2);
  await box.ok('rollout', 'undo', 'web', '--wait');
  expect(await box.json('rollout', 'status', 'web')).toMatchObject({ revision: 3, ready: 3 });
  expect((await box.run('rollout', 'undo', '1.web')).stderr).toContain('is a slice; name its scaler, web');
});

test('a wrong probe restarts nothing by itself, and still reaches only one slice', async () => {
  const box = await daemon();
  const web = (more) =>
    build(box, 'v1', { scale: 2, rollout_on_failure: 'rollback' }, { ready: '/bin/true', ...more });
  await deploy(box, web());
  const untouched = await box.pid('1.web');
  for (const wrong of [
    { ready: '/bin/false' },
    { check: `tcp://127.0.0.1:${await freePort()}`, check_interval: '200ms' },
  ]) {
    const { code, stderr } = await deploy(box, web(wrong));
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/Rolled back to revision 1, as revision \d failed at 0.web/),
    ]);
    expect(await box.pid('1.web')).toBe(untouched);
  }
  expect(await box.ok('events', 'svc', '1.web')).not.toContain('Warning');
});

test('a start that hangs is overdue at the deadline, and is called off by the rollback', async () => {
  const box = await daemon();
  const spec = { rollout_on_failure: 'rollback' };
  await deploy(box, build(box, 'v1', spec));
  const { code, stderr } = await deploy(
    box,
    build(box, 'v2', { ...spec, rollout_deadline: '2s' }, { blocking_pre_start: 'sleep 1000' }),
  );
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/Rolled back.*not passed within its rollout_deadline of 2s. Starting app#1/),
  ]);
  expect([box.lines('trace'), box.processes('sleep 1000')]).toEqual([['web:v1', 'web:v1'], []]);
});

test('a scaled service is rolled back as a whole', async () => {
  const box = await daemon();
  const spec = { scale: 2, rollout_on_failure: 'rollback' };
  await deploy(box, build(box, 'v1', spec));
  const untouched = await box.pid('1.web');
  expect((await deploy(box, build(box, 'dead', spec))).stderr).toContain(
    'Rolled back to revision 1, as revision 2 failed at 0.web',
  );
  expect((await box.get('web')).status.replicas).toEqual({ ready: 2, wanted: 2, nodes: ['n1'] });
  expect(await box.pid('1.web')).toBe(untouched);
});

test('scaling after a rollback warns, and tries the bad build on one slice only; a restart takes turns', async () => {
  const box = await daemon();
  const gate = box.write('open', '');
  const web = (version) =>
    build(
      box,
      version,
      { scale: 2, rollout_on_failure: 'rollback' },
      { ready: `test -e ${gate}`, ready_interval: '1h' },
    );
  await deploy(box, web('v1'));
  await deploy(box, web('dead'));
  expect((await box.run('web', 'scale', '--to', '4')).stderr).toContain(
    'ends the rollback to revision 1, so what it took back rolls out again: env.version',
  );
  await box.reaches('web', 'RolledBack');
  expect(startsOf(box, 'dead')).toEqual(['0.web:dead']);

  const second = await box.pid('1.web');
  rmSync(gate);
  const restart = box.launch(['web', 'restart', '--wait']);
  await until(async () => (await box.instance('0.web')).message.includes('not ready yet: '));
  expect((await box.get('1.web')).orders?.request).toBeUndefined();
  box.write('open', '');
  expect((await restart.ended).code).toBe(0);
  expect(await box.pid('1.web')).not.toBe(second);
});

test('a backup that was made during a rollback keeps the way back', async () => {
  const [first, second] = await Promise.all([daemon(), daemon()]);
  const web = (version, more) => build(first, version, { rollout_on_failure: 'rollback', ...more });
  await deploy(first, web('v1'));
  await deploy(first, web('dead'));
  await first.ok('backup', first.path('saved'));
  await second.ok('restore', first.path('saved'));
  await second.reaches('web', 'RolledBack');
  expect((await deploy(second, web('dead', { comment: 'again' }))).stderr).toContain(
    'Rolled back to revision 1, as revision 3',
  );
});

test('a rollback keeps the size that a volume has grown to', async () => {
  const box = await daemon();
  const web = (version, size) => {
    const manifest = build(box, version, { rollout_on_failure: 'rollback' });
    manifest.spec.resources['volume#1'] = { size };
    return manifest;
  };
  await deploy(box, web('v1', '10m'));
  await deploy(box, web('dead', '20m'));
  expect((await box.get('web')).orders.rollout.pin.config).toMatchObject({
    env: { version: 'v1' },
    resources: { 'volume#1': { size: '20m' } },
  });
});

test('a repair whose check goes on failing is trouble, and quotes no secret that has since changed', async () => {
  const box = await daemon();
  const [well, fine] = [box.write('well', ''), box.write('fine', '')];
  const probes = {
    check: `test -e ${well}`,
    check_interval: '100ms',
    ready: `test -e ${fine} || ! cat ${box.path('trace')}`,
    ready_interval: '100ms',
  };
  await box.apply(secret({ pw: '-old-pw' }));
  await box.applyReady(build(box, 'v1', {}, { secrets_environment: 'PW=db/pw', ...probes }));
  await box.apply(secret({ pw: '-new-pw' }));
  await until(async () => (await box.instance('web')).resources['app#1'].outdated);
  rmSync(fine);
  expect((await box.reaches('web', 'NotReady')).status.message).not.toContain('old-pw');
  rmSync(well);
  expect((await box.reaches('web', 'CheckFailing')).status.message).toBe(
    'app#1 has been restarted, and is still not up: check says down.',
  );
});

test('ten revisions are kept, and the last good one, and they go with the service', async () => {
  const box = await daemon();
  await box.applyReady(build(box, 'v1'));
  for (let count = 2; count <= 14; count++) await box.apply(build(box, 'dead', { comment: `try ${count}` }));
  const numbers = async () =>
    (await box.client.list({ kind: 'Revision' })).map(({ spec }) => spec.number).sort((a, b) => a - b);
  expect(await numbers()).toEqual([1, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]);
  expect(await box.ok('rollout', 'undo', 'web', '--wait')).toContain('rolls back to revision 1');
  await box.ok('delete', 'svc', 'web', '--wait');
  expect(await numbers()).toEqual([]);
});

test('a commit alone rotates a password, one slice at a time, and a rollback outlasts a sync', async () => {
  const box = await daemon();
  const repo = new Repository(box);
  const web = (version) =>
    build(
      box,
      version,
      { scale: 2, rollout_on_failure: 'rollback' },
      { secrets_environment: 'PW=db/pw', restart_on_change: true },
    );
  await repo.commit(filesOf(web('v1'), secret({ pw: '-first-pw', other: 1 })));
  await box.apply(gitSource('prod', repo.path));
  await box.ok('sync', 'prod', '--wait');
  await repo.commit(filesOf(secret({ pw: '-first-pw', other: 2 })));
  await box.ok('sync', 'prod', '--wait');
  expect(box.lines('trace')).toHaveLength(2);
  await repo.commit(filesOf(secret({ pw: '-second-pw' })));
  await box.ok('sync', 'prod', '--wait');
  expect(box.lines('trace').slice(2)).toEqual(['0.web:v1-second-pw', '1.web:v1-second-pw']);

  const commit = await repo.commit(filesOf(web('dead')));
  for (const _ of ['the commit', 'the same again']) {
    const { code, stderr } = await box.run('sync', 'prod', '--wait');
    expect([code, stderr]).toEqual([1, expect.stringContaining('Rolled back to revision 1')]);
  }
  const history = await box.json('rollout', 'history', 'web');
  // An edit that the source puts back does not end it either.
  await box.ok('web', 'set', '--kw', 'comment=by-hand');
  await until(async () => !(await box.get('web')).spec.comment);
  expect((await box.get('web')).orders.rollout.pin.cause).toContain('0.web');
  expect(await box.ok('events', 'svc', 'web')).not.toContain('ends the rollback');
  expect(history[1]).toMatchObject({ by: 'gitsource/prod', changed: ['env.version'] });
  expect(commit.startsWith(history[1].commit)).toBe(true);
  const told = [
    await box.ok('events'),
    await box.ok('get', 'revisions', '-o', 'json'),
    await box.ok('get', 'svc', '-o', 'json'),
  ].join();
  expect(told).toContain('It changes data.pw, data.other.');
  expect(told).not.toMatch(/first-pw|second-pw/);
});

test('a resource says that its Secret is outdated, and is not restarted into a missing one', async () => {
  const box = await daemon();
  const web = (more) => build(box, 'v1', {}, { secrets_environment: 'PW=db/pw', ...more });
  await box.apply(secret({ pw: '-a' }));
  await box.applyReady(web());
  await box.apply(secret({ pw: '-b' }));
  await until(async () => (await box.instance('web')).resources['app#1'].outdated?.join() === 'sec/db');
  expect((await box.reaches('web', 'ready')).status.message).toBe(
    'Running app#1. Until it restarts, app#1 has an outdated sec/db.',
  );
  await box.applyReady(web({ restart_on_change: true }));
  expect(box.lines('trace')).toEqual(['web:v1-a', 'web:v1-b']);

  await box.ok('delete', 'sec', 'db');
  await until(async () => (await box.get('web')).status.rollout.data['sec/db'] === 0);
  expect((await box.reaches('web', 'ready')).status.message).toContain('outdated sec/db');
  // The wait covers the service, which is not in the file.
  expect((await deploy(box, secret({ pw: '-c' }))).stderr).toContain('Running app#1.');
  expect(box.lines('trace').slice(2)).toEqual(['web:v1-c']);
});

/** Every version of the service's conditions from now on. */
function conditionsSeen(box, name) {
  const seen = [];
  const ending = new AbortController();
  const follow = async () => {
    for await (const { object } of box.client.watch({ kind: 'svc', name }, { signal: ending.signal }))
      if (object) seen.push(object.status.conditions);
  };
  follow().catch(() => {});
  return () => {
    ending.abort();
    return seen;
  };
}

test.each([
  [
    'sour',
    'CrashLoop',
    /app#1 is in a crash loop: it has died \d times in a row, and the last time the process exited with code 4/,
  ],
  ['dead', 'StartFailed', /app#1 failed to start/],
])('a %s build stays stalled through its retries, until it has held', async (version, reason, message) => {
  const box = await daemon();
  await box.apply(build(box, version, {}, { crash_loop_window: '4s', restart_delay: '100ms' }));
  expect((await box.reaches('web', reason)).status.message).toMatch(message);
  const stopWatching = conditionsSeen(box, 'web');
  const starts = box.lines('trace').length;
  await until(() => box.lines('trace').length >= starts + 3);
  const stalls = stopWatching().map((conditions) => conditions.find(({ type }) => type === 'Stalled'));
  expect(stalls.length).toBeGreaterThan(1);
  expect(
    new Set(stalls.map(({ status, lastTransitionTime }) => `${status} ${lastTransitionTime}`)).size,
  ).toBe(1);
  box.write('mended', '');
  await box.reaches('web', 'ready');
});

test('a frozen service whose process has died is in trouble', async () => {
  const box = await daemon();
  await box.applyReady(build(box, 'v1'));
  await box.ok('web', 'freeze', '--wait');
  const pid = await box.pid('web');
  process.kill(pid, 'SIGKILL');
  await until(() => !isRunning(pid));
  const { status } = await box.reaches('web', 'DownWhileFrozen');
  expect(status.conditions.find(({ type }) => type === 'Stalled').status).toBe('True');
  expect(status.replicas).toMatchObject({ ready: 0, wanted: 1 });
  await box.ok('web', 'set', '--kw', 'env.version=v2');
  await until(async () => (await box.json('rollout', 'status', 'web')).outdated.includes('n1'));
  await box.ok('web', 'unfreeze');
  await box.reaches('web', 'ready');
});

test('a bad rollout setting is refused by name', async () => {
  const box = sandbox();
  const cases = {
    'rollout_min_ready: must be shorter than rollout_deadline, which is 5m': { rollout_min_ready: '5m' },
    'rollout_deadline: must be longer than 0': { rollout_deadline: 0 },
    'rollout_on_failure: expected one of halt, rollback': { rollout_on_failure: 'undo' },
    'rollout_max_unavailable: expected': { rollout_max_unavailable: 0 },
    'rollout_canary cannot be scoped': { 'rollout_canary@n1': 1 },
  };
  const manifests = Object.values(cases).map((spec, index) => service(`s${index}`, {}, spec));
  const volume = { ...service('data', {}, { rollout_canary: 1 }), kind: 'Volume' };
  const file = box.write(
    'bad.yaml',
    [...manifests, volume].map((one) => JSON.stringify(one)).join('\n---\n'),
  );
  const { code, stderr } = await box.run('validate', '-f', file);
  expect(code).toBe(1);
  for (const text of [...Object.keys(cases), 'rollout_canary: this keyword is for services only'])
    expect(stderr).toContain(text);
});

test('a node lacks a feature unless it lists it', () => {
  const node = (name, status) => ({ metadata: { name }, status });
  const nodes = [
    node('old', { version: '0.1.0' }),
    node('new', { version: '0.1.0', features: ['probes'] }),
    node('joining', { version: '' }),
  ];
  expect(featureGate(nodes)('probes')).toMatch(/^old would misread it/);
  expect(featureGate(nodes)('rollouts')).toMatch(/^old and new would/);
  expect(featureGate(nodes.slice(1))('probes')).toBeUndefined();
});
