import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { jobOutcomesOf, overdueTasksOf } from '../../crds/job-outcomes.js';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { isExitRecorder } from '../../src/host/process/exit-record.js';
import { readProcess, signalProcess } from '../../src/host/system/procfs.js';
import { loopbackCluster, settlesOn } from '../support/cluster.js';
import { daemon, freePort, isRunning, sandbox, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { buildPatched } from '../support/patched-build.js';
import { notifier, receiver } from '../support/receiver.js';

const runsOf = async (box, name = 'jobs') =>
  (await box.client.tasks.listRuns({ ref: { kind: 'svc', name } })).runs;
const ended = (box, count) =>
  until(async () => {
    const runs = await runsOf(box);
    return runs.filter(({ result }) => result !== 'running').length === count && runs;
  });
async function run(box, rid) {
  const request = { ref: { kind: 'svc', name: 'jobs' }, action: Action.RUN, resources: { rid } };
  for await (const _ of box.client.actions.act(request));
}
/** A script that says that it has begun, and goes on once the file `go` exists. */
const gated = (box, name, then, more) => ({
  command: `sh ${box.write(`${name}.sh`, `echo begin ${name}; echo ${name} >>${box.path('begun')}; until [ -e ${box.path('go')} ]; do sleep 0.05; done; ${then}`)}`,
  ...more,
});
/** A script that cleans up after SIGTERM, until the file `go` exists. */
const tidying = (
  box,
  code,
) => `trap 'echo >${box.path('told')}; until [ -e ${box.path('go')} ]; do sleep 0.05; done; exit ${code}' TERM
echo >${box.path('begun')}; while :; do sleep 0.05; done`;
/** A command's process, after those that record its end. */
function withRecorders(pid) {
  const parent = readProcess(pid)?.parent;
  return [...(parent && isExitRecorder(parent) ? withRecorders(parent) : []), pid];
}
const byRid = (runs, pick) => Object.fromEntries(runs.map((one) => [one.rid, pick(one)]));

test('runs lists how each run went, and prints what each one printed', async () => {
  const box = await daemon();
  await box.applyReady(
    service('runs', {
      'task#code': { command: 'echo out; echo err >&2; exit 137' },
      'task#kill': { command: 'kill -PIPE $$;' },
      'task#gone': { command: '/no/such/program' },
      'task#loud': { command: 'seq 100000' },
      'task#side': gated(box, 'side', 'echo end $WHO', { max_parallel: 2 }),
    }),
  );
  expect(await box.run('runs', 'runs', 'last')).toMatchObject({ code: 1, stderr: 'error: no run is kept\n' });
  for (const name of ['code', 'kill', 'gone', 'loud']) await box.run('runs', 'run', '--rid', `task#${name}`);
  const sides = ['a', 'b'].map((who) => box.run('runs', 'run', '--rid', 'task#side', '--env', `WHO=${who}`));
  await until(() => box.lines('begun').length === 2);
  const table = (await box.ok('runs', 'runs')).trimEnd().split('\n');
  expect(
    table.map((line) => line.replace(/^\w{8} +(\S+) +n1 +\S+ \S+ +[\d.]+m?s +/, '$1 ').replace(/ +/g, ' ')),
  ).toEqual([
    'ID RID NODE STARTED DURATION BY EXIT RESULT',
    'task#code hand 137 failed: the command exited with code 137',
    'task#kill hand SIGPIPE failed: the command was killed by SIGPIPE',
    'task#gone hand - failed: cannot run /no/such/program: there is no such file',
    'task#loud hand 0 succeeded',
    'task#side hand - running',
    'task#side hand - running',
  ]);
  expect(await box.ok('runs', 'runs', 'last')).toBe('begin side\n');
  box.write('go', '');
  await Promise.all(sides);

  expect(await box.ok('runs', 'runs', table[1].slice(0, 8))).toBe('out\nerr\n');
  const both = await box.json('runs', 'runs', '--rid', 'task#side');
  const outputs = await Promise.all(both.map(({ id }) => box.ok('runs', 'runs', id)));
  expect(outputs.sort()).toEqual(['begin side\nend a\n', 'begin side\nend b\n']);
  const loud = await box.run('runs', 'runs', 'last', '--rid', 'task#loud');
  expect([loud.stdout.length, loud.stdout.slice(-13)]).toEqual([64 * 1024, '99999\n100000\n']);
  expect(loud.stderr).toContain('only the last 64 KiB');
  expect((await box.run('runs', 'runs', '--rid', 'task#lod')).stderr).toContain('task#loud');
  expect(await box.ok('logs', 'svc/runs', '-c', 'task#code')).toBe('out\nerr\n');
  const outside = { ref: { kind: 'svc', name: 'runs' }, id: '../index' };
  await expect(box.client.tasks.readOutput(outside)).rejects.toMatchObject({ code: 'not-found' });
});

test('successes push out old runs and their files, but not the latest failure', async () => {
  const box = await daemon();
  await box.applyReady(service('jobs', { 'task#1': { command: `echo hi; test -e ${box.path('fine')}` } }));
  for (const _ of [1, 2]) await box.run('jobs', 'run');
  const [, second] = await runsOf(box);
  box.write('fine', '');
  for (let count = 0; count < 21; count++) await run(box, 'task#1');
  const runs = await runsOf(box);
  expect([runs.length, runs[0], runs[1].result]).toEqual([21, second, 'succeeded']);
  expect(readdirSync(`${box.root}/var/task-runs/root+svc+jobs`).sort()).toEqual(
    [...runs.map(({ id }) => `${id}.txt`), 'index.json'].sort(),
  );
});

testNeeding('root')('a task sees nothing of what records its end', async () => {
  const box = await daemon();
  const report = `id -un; pwd; umask; ulimit -n; readlink /proc/$$/fd/0; find /proc/$$/fd -name '?' -printf '%f\\n'; grep SigIgn /proc/$$/status
[ "$(cut -d' ' -f6 /proc/$$/stat)" = $$ ] && echo leader; printf '[%s]' "$@"; echo
tr '\\0' '\\n' </proc/$$/environ | grep -E '^(odd|E[0-9]|EXIT_FILE|_=x)'`;
  const task = {
    command: `sh ${box.write('report.sh', report, { mode: 0o644 })} '' 'a  b' '$HOME\\n'`,
    environment: 'odd.name=1',
    limit_nofile: 77,
    umask: '027',
    cwd: '/usr',
  };
  await box.applyReady(service('jobs', { 'task#1': task, 'task#2': { command: 'id -un', user: 'nobody' } }));
  expect((await box.ok('jobs', 'run', '--rid', 'task#1')).split('\n')).toEqual([
    ...['root', '/usr', '0027', '77', '/dev/null', '0', '1', '2', 'SigIgn:\t0000000000000000', 'leader'],
    ...['[][a  b][$HOME\\n]', 'odd.name=1', ''],
  ]);
  expect(await box.ok('jobs', 'run', '--rid', 'task#2')).toBe('nobody\n');
});

test.each(['before', 'after'])(
  'a run that ends %s the next daemon starts counts like any other',
  async (when) => {
    const box = await daemon();
    const hooks = (name) => ({ on_error: box.trace(`error-${name}`), post_run: box.trace(`post-${name}`) });
    const tasks = {
      'task#good': gated(box, 'good', 'echo done; exit 3', { retcodes: '3:up', ...hooks('good') }),
      'task#bad': gated(box, 'bad', 'exit 4', hooks('bad')),
      'task#shot': gated(box, 'shot', 'kill -KILL $$'),
      'task#fenced': gated(box, 'fenced', 'true'),
      'task#early': { pre_run: gated(box, 'early', 'true').command, command: box.trace('wrong') },
    };
    await box.applyReady(service('jobs', tasks));
    for (const rid of Object.keys(tasks)) run(box, rid).catch(() => {});
    await until(() => box.lines('begun').length === 5);
    const trees = Object.values(tasks).map(({ command }) => box.processes(command).flatMap(withRecorders));
    await box.killDaemon();
    if (when === 'after') await box.start();
    for (const pid of trees[3]) signalProcess(readProcess(pid), 'SIGKILL');
    box.write('go', '');
    await until(() => !trees.flat().some(isRunning));
    const overAt = Date.now();
    if (when === 'before') await box.start();

    const runs = await ended(box, 5);
    expect(
      byRid(runs, ({ result, exitCode, signal, cause }) => [result, exitCode ?? (signal || cause)]),
    ).toEqual({
      'task#good': ['succeeded', 3],
      'task#bad': ['failed', 4],
      'task#shot': ['failed', 'SIGKILL'],
      'task#fenced': ['failed', 'it was killed, and no daemon saw by what'],
      'task#early': ['failed', 'the daemon ended before it had started the command'],
    });
    const good = runs.find(({ rid }) => rid === 'task#good');
    expect(Date.parse(good.startedAt) + good.durationMs).toBeLessThanOrEqual(overAt);
    expect(await box.ok('jobs', 'runs', good.id)).toBe('begin good\ndone\n');
    await until(() => box.lines('trace').length === 2);
    expect(box.lines('trace').sort()).toEqual(['error-bad', 'post-good']);
    await until(async () =>
      /TaskFailed.*task#bad failed: the command exited with code 4/.test(await box.ok('events')),
    );
    await until(async () => /task#bad failed on n1/.test(await box.ok('get', 'svc')));
  },
);

test('a run that hangs makes its task overdue, until it ends or the service is stopped', async () => {
  const [box, hook, port] = [sandbox(), await receiver(), await freePort()];
  await box.ok('daemon', 'start', '--metrics-listen', `127.0.0.1:${port}`);
  await box.ok('cluster', 'set', '--kw', 'cluster.service_metrics=true');
  const metrics = async () =>
    (await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).match(/^kedge_\w*overdue.*/gm);
  await box.apply(notifier('oncall', { type: 'webhook', url: hook.url, fold: '0' }));
  const soon = { schedule: '@1s', max_delay: '1s' };
  await box.applyReady(
    service('jobs', { 'task#1': gated(box, 'hang', 'true', soon) }),
    service('halted', { 'task#1': { command: 'sleep 1000', ...soon } }),
    service('yearly', { 'task#1': { command: 'true', schedule: '02:30 *:29 * feb', max_delay: '1s' } }),
  );
  const { message } = await hook.hears('svc/jobs TaskOverdue firing');
  expect(message).toMatch(/^task#1 is overdue: it was due at \S+Z, and the run of \S+Z has not ended\.$/);
  await hook.hears('svc/halted TaskOverdue firing');
  await box.ok('halted', 'stop', '--wait');
  await hook.hears('svc/halted TaskOverdue resolved');

  expect(await box.ok('get', 'svc', 'jobs')).toContain(message);
  expect(await box.run('doctor', '--strict')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/is overdue.*\n.*Set `timeout` to end runs that hang/),
  });
  expect(await metrics()).toEqual([
    'kedge_overdue_tasks 1',
    'kedge_task_overdue{path="jobs",rid="task#1"} 1',
    'kedge_task_overdue{path="yearly",rid="task#1"} 0',
  ]);
  box.write('go', '');
  await hook.hears('svc/jobs TaskOverdue resolved');
  expect((await runsOf(box))[0]).toMatchObject({ isScheduled: true, result: 'succeeded' });
});

testNeeding('etcd')(
  'the runs of all nodes are merged, and the latest of them decides the warning',
  async () => {
    const [n1, n2, n3] = await loopbackCluster(3);
    const command = `echo on $KEDGE_NODE; test $KEDGE_NODE != n2`;
    const resources = {
      'fs#1': { type: 'flag' },
      'task#1': { command, check: 'last_run' },
      'task#2': { command, check: 'last_run_warn' },
      'task#3': { command: 'true', schedule: '@60', max_delay: '5s' },
    };
    await n1.apply(service('jobs', resources, { nodes: 'n2 n3', orchestrate: 'ha' }));
    await settlesOn(n1, 'jobs', 'n2');
    await ended(n1, 1);
    for (const rid of ['task#1', 'task#2']) await n1.run('jobs', 'run', '--rid', rid);
    await n1.ok('jobs', 'switch', '--wait');
    const status = async () => (await n1.get('jobs')).status;
    const before = await status();
    expect(before.instances.n2.resources['task#2'].log).toHaveLength(1);
    expect(before.overall).toBe('warn');

    for (const rid of ['task#1', 'task#2']) await n1.ok('jobs', 'run', '--rid', rid);
    await until(async () => (await status()).overall === 'up');
    const { instances, dueRuns } = await status();
    expect([instances.n2.resources['task#1'].status, instances.n2.resources['task#2'].log]).toEqual([
      'n/a',
      undefined,
    ]);
    expect(Date.parse(dueRuns['task#3'].at) - Date.now()).toBeGreaterThan(3_000_000);
    const runs = await n1.json('jobs', 'runs', '--rid', 'task#1');
    expect(runs.map(({ node, exit_code }) => `${node} ${exit_code}`)).toEqual(['n2 1', 'n3 0']);
    expect(await n3.ok('jobs', 'runs', runs[0].id)).toBe('on n2\n');

    await n2.killDaemon();
    expect(await n1.run('jobs', 'runs', 'last')).toMatchObject({
      code: 0,
      stdout: 'on n3\n',
      stderr: expect.stringContaining('the runs of jobs on n2 are missing'),
    });
  },
);

testNeeding('etcd')('a lost node keeps no task failed or overdue that has been changed since', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const often = { command: 'false', schedule: '@1s', max_delay: '1s' };
  const changes = {
    'task#slower': { schedule: '@1h' },
    'task#patient': { max_delay: '0' },
    'task#asks': { confirmation: true },
    'task#off': { disable: true },
    'task#same': {},
  };
  const jobs = (tasks) => service('jobs', Object.fromEntries(tasks), { nodes: 'n2' });
  const rids = [...Object.keys(changes), 'task#gone'];
  const alarms = async () => {
    const { status } = await n1.get('jobs');
    const failed = jobOutcomesOf(status?.instances).filter(({ failure }) => failure);
    const [failing, overdue] = [failed, overdueTasksOf(status)].map((all) =>
      all.map(({ rid }) => rid).sort(),
    );
    return { failing, overdue, status };
  };
  await n1.apply(jobs(rids.map((rid) => [rid, often])));
  await until(async () => (await alarms()).failing.length === rids.length);
  await n2.close();
  await until(async () => {
    const { overdue, status } = await alarms();
    return status.instances.n2.state === 'lost' && overdue.length === rids.length;
  });

  await n1.apply(jobs(Object.entries(changes).map(([rid, change]) => [rid, { ...often, ...change }])));
  const { generation } = (await n1.get('jobs')).metadata;
  await until(async () => (await alarms()).status.observedGeneration === generation);
  expect(await alarms()).toMatchObject({
    failing: ['task#asks', 'task#patient', 'task#same', 'task#slower'],
    overdue: ['task#same'],
  });
});

testNeeding('etcd')("a success takes away the warning of a lost node's last run", async () => {
  const [n1, n2] = await loopbackCluster(3);
  const task = { command: 'test $KEDGE_NODE = n3;', check: 'last_run_warn' };
  await n1.apply(
    service('jobs', { 'fs#1': { type: 'flag' }, 'task#1': task }, { nodes: 'n2 n3', orchestrate: 'ha' }),
  );
  await settlesOn(n1, 'jobs', 'n2');
  await n1.run('jobs', 'run');
  const taskOn = async (node) => (await n1.get('jobs')).status.instances[node].resources['task#1'];
  await until(async () => (await taskOn('n2')).log && (await taskOn('n2')).runs.failure);
  await n2.close();
  await settlesOn(n1, 'jobs', 'n3');
  expect(await n1.ok('jobs', 'status')).toContain('warn: the last run exited with code 1');

  await n1.ok('jobs', 'run');
  await until(async () => (await taskOn('n3')).runs.succeededAt);
  expect(await n1.ok('jobs', 'status')).not.toContain('the last run');
});

test('a run that a real-time signal kills has failed', async () => {
  const box = await daemon();
  await box.applyReady(service('jobs', { 'task#1': { command: 'kill -35 $$;' } }));
  expect((await box.run('jobs', 'run')).code).toBe(1);
  expect(await runsOf(box)).toMatchObject([{ result: 'failed', signal: 'SIG35' }]);
});

test('a run that is stopped has its time to clean up, and its exit code is kept', async () => {
  const box = await daemon();
  await box.applyReady(
    service('jobs', { 'task#1': { command: `sh ${box.write('tidy.sh', tidying(box, 5))}` } }),
  );
  run(box, 'task#1').catch(() => {});
  await until(() => box.exists('begun'));
  const stopping = box.ok('jobs', 'stop', '--wait');
  await until(() => box.exists('told'));
  box.write('go', '');
  await stopping;
  expect(await runsOf(box)).toMatchObject([{ result: 'stopped', exitCode: 5 }]);
});

test('a run that was told to stop is no success, even if it exits with 0 while no daemon runs', async () => {
  const box = await daemon();
  const command = `sh ${box.write('tidy.sh', tidying(box, 0))}`;
  await box.applyReady(service('jobs', { 'task#1': { command } }));
  run(box, 'task#1').catch(() => {});
  await until(() => box.exists('begun'));
  const tree = box.processes(command).flatMap(withRecorders);
  box.run('jobs', 'stop');
  await until(() => box.exists('told'));
  await box.killDaemon();
  box.write('go', '');
  await until(() => !tree.some(isRunning));
  await box.start();
  expect(await ended(box, 1)).toMatchObject([{ result: 'failed' }]);
});

test('a run has failed if its daemon dies just as it turns to the command', async () => {
  const box = await daemon();
  await box.applyReady(service('jobs', { 'task#1': { command: 'true' } }));
  await box.killDaemon();
  const piece = "local.ledger.advanceTaskRun(id, 'command');";
  const replacement = `${piece} process.kill(process.pid, 'SIGKILL');`;
  const { program } = box;
  const patch = { file: 'controllers/instance/jobs/tasks.ts', piece, replacement };
  box.program = [process.execPath, await buildPatched(box.path('patched'), patch)];
  await box.start();
  const { pid } = await box.client.daemon.status({});
  await box.run('jobs', 'run');
  await until(() => !isRunning(pid));
  box.program = program;
  await box.start();
  expect(await ended(box, 1)).toMatchObject([
    { result: 'failed', cause: 'the daemon ended before it had started the command' },
  ]);
});

test('a run that the next daemon times out names its whole timeout', async () => {
  const box = await daemon();
  await box.applyReady(service('jobs', { 'task#1': gated(box, 'slow', 'true', { timeout: '5s' }) }));
  run(box, 'task#1').catch(() => {});
  await until(() => box.exists('begun'));
  await box.killDaemon();
  await box.start();
  expect(await ended(box, 1)).toMatchObject([{ result: 'failed', cause: 'timed out after 5s' }]);
});
