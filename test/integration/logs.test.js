import { cpSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { collectorFolder } from '../../src/host/logs/collector-protocol.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { readProcess } from '../../src/host/system/procfs.js';
import { daemon, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { isFrozen, launch, PROJECT, succeed } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

const LOG = 'root/var/log/svc/web@app#1.log';
const TIME = /\d{4}-\d\d-\d\dT[\d:.]{12}Z/g;

const when = (box, name) => `until test -e ${box.path(name)}; do sleep 0.02; done`;
const output = (box, ...flags) => box.ok('web', 'logs', '--rid', 'app#1', ...flags);
const counted = (from, to) =>
  Array.from({ length: to - from + 1 }, (_, index) => `${from + index}\n`).join('');

async function running(scriptFor, more, box) {
  box ??= await daemon();
  await box.applyReady(service('web', { 'app#1': simple(`${scriptFor(box)}; sleep 1000`, more) }));
  return box;
}

/** The shell that keeps the collector running, and the collector. */
function collectorOf(box) {
  const line = `${process.execPath} --max-semi-space-size=1 ${box.program[1].replace(/kedge.js$/, 'collector.js')}`;
  const [pid] = box.processes(`${line} ${collectorFolder(resolvePaths(box.env))}`);
  return { shell: readProcess(pid).parent, pid };
}

test('both streams keep their order, and writing to /dev/stderr empties nothing', async () => {
  const box = await running(() => 'echo 1; echo 2 >&2; echo 3 >/dev/stderr; echo 4 >/dev/stdout; printf 5');
  await until(async () => (await output(box)) === counted(1, 5));
  expect((await output(box, '--timestamps')).replace(TIME, 'T')).toBe('T 1\nT 2\nT 3\nT 4\nT 5\n');
});

testNeeding('root', 'setpriv')('a workload that has dropped its rights can open /dev/stderr', async () => {
  const box = await running(() => "setpriv --reuid nobody sh -c 'echo mine >/dev/stderr'");
  await until(async () => (await output(box)) === 'mine\n');
});

test('a log whose folder was removed comes back, also for a follower', async () => {
  const box = await running((box) => `echo before; ${when(box, 'go')}; echo after`);
  const following = box.launch(['web', 'logs', '-f', '--rid', 'app#1']);
  await until(() => following.stdout === 'before\n');
  rmSync(box.path('root/var/log/svc'), { recursive: true });
  box.write('go', '');
  await until(() => following.stdout === 'before\nafter\n');
  expect(await output(box)).toBe('after\n');
});

test('a flood stays within the rotation while no daemon runs', async () => {
  const box = await running((box) => `${when(box, 'go')}; yes 0123456789 | head -n 3000000; echo last`);
  await box.killDaemon();
  box.write('go', '');
  await until(() => box.read(LOG).endsWith('last\n'));
  const folder = box.path('root/var/log/svc');
  const sizes = readdirSync(folder).flatMap((name) =>
    name.includes('@') ? statSync(join(folder, name)).size : [],
  );
  expect(sizes).toHaveLength(4);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(8 * 2 ** 20);
  await box.start();
  expect(await output(box, '-n', '2')).toBe('0123456789\nlast\n');
  expect(new Set((await output(box)).split('\n').slice(1))).toEqual(new Set(['0123456789', 'last', '']));
});

test('the death of the collector, with or without a daemon, loses no line and kills no workload', async () => {
  const steps = (box) => [1, 2, 3].map((n) => `${when(box, `go${n}`)}; seq ${n}00000 ${n}19999`).join('; ');
  const box = await running((box) => `echo 0; ${steps(box)}`);
  const pid = await box.pid('web');
  let expected = '0\n';
  const write = async (n) => {
    box.write(`go${n}`, '');
    expected += counted(n * 100_000, n * 100_000 + 19_999);
    await until(() => box.read(LOG).endsWith(`${n}19999\n`));
  };
  const kill = async (...pids) => {
    for (const one of pids) process.kill(one, 'SIGKILL');
    await until(() => !pids.some(isRunning));
  };
  await until(async () => (await output(box)) === expected);
  await kill(...Object.values(collectorOf(box)));
  await write(1);
  await box.killDaemon();
  await kill(collectorOf(box).pid);
  await write(2);
  await kill(...Object.values(collectorOf(box)));
  box.write('go3', '');
  await box.start();
  await write(3);
  expect([await output(box), await box.pid('web')]).toEqual([expected, pid]);
});

test('the last words of a workload wait for the next collector', async () => {
  const box = await running(
    (box) => `echo up; ${when(box, 'die')}; rm ${box.path('die')}; echo last words; exit 1`,
  );
  await until(() => box.read(LOG).includes('up'));
  const [app, { pid }] = [await box.pid('web'), collectorOf(box)];
  process.kill(pid, 'SIGSTOP');
  await until(() => isFrozen(pid));
  box.write('die', '');
  await until(() => !isRunning(app));
  process.kill(pid, 'SIGKILL');
  await until(() => box.read(LOG).includes('last words'));
});

test('a collector that has lost its shell gets a new one, even if it hangs', async () => {
  const box = await running((box) => `echo up; ${when(box, 'go')}; echo on`);
  await until(() => box.read(LOG).includes('up'));
  const { shell, pid } = collectorOf(box);
  process.kill(pid, 'SIGSTOP');
  process.kill(shell, 'SIGKILL');
  box.write('go', '');
  await until(() => box.read(LOG).includes(' on\n'), 45_000);
  const next = collectorOf(box);
  process.kill(next.shell, 'SIGKILL');
  await until(() => !isRunning(pid) && !isRunning(next.pid));
});

testNeeding('perl')('a Node program that exits right after a large dump loses none of it', async () => {
  const box = await daemon();
  const script = box.write('dump.js', "console.error('a line\\n'.repeat(100000) + 'FATAL'); process.exit(1)");
  await box.apply(service('web', { 'app#1': simple(`${process.execPath} ${script}`, { min_uptime: '1m' }) }));
  await box.reaches('web', 'StartFailed');
  expect((await box.instance('web')).failure.output).toMatch(/a line\nFATAL$/);
});

test("an unfinished line does not run into another command's, and a pipe gets every byte", async () => {
  const box = await daemon();
  const post_start = `until grep -qs progress '${box.path(LOG)}'; do sleep 0.02; done; echo trigger`;
  await box.applyReady(
    service('web', {
      'app#1': simple('printf progress; sleep 1000', { post_start }),
      'task#1': { command: String.raw`sh -c "head -c 200000 /dev/zero | tr '\0' '\377'; echo"` },
    }),
  );
  expect(await output(box)).toBe('progress\ntrigger\n');
  const run = `"$@" web run --rid 'task#1' >${box.path('out')}`;
  await succeed(['sh', '-c', run, 'sh', ...box.program], { env: box.env });
  expect(readFileSync(box.path('out'), 'latin1')).toBe(`${'\xff'.repeat(200_000)}\n`);
});

test('an upgrade replaces the collector under a workload that goes on printing', async () => {
  const folder = scratchFolder();
  cpSync(join(PROJECT, 'dist'), join(folder, 'dist'), { recursive: true });
  for (const name of ['node_modules', 'package.json']) symlinkSync(join(PROJECT, name), join(folder, name));
  const box = await sandbox({ program: [process.execPath, join(folder, 'dist/kedge.js')] }).start();
  const script = `i=0; until test -e ${box.path('stop')}; do echo $((i += 1)); sleep 0.005; done; echo end`;
  await running(() => script, {}, box);
  await until(() => box.read(LOG) !== '');
  const old = collectorOf(box).pid;
  utimesSync(join(folder, 'dist/collector.js'), new Date(), new Date());
  await box.ok('daemon', 'restart');
  await until(() => !isRunning(old));
  box.write('stop', '');
  await until(() => box.read(LOG).endsWith('end\n'));
  const text = await output(box);
  expect(text).toBe(`${counted(1, text.split('\n').length - 2)}end\n`);
});

test("the first release's logs are read whole, and so is a workload that still writes to one", async () => {
  const box = sandbox();
  const dated = '2020-01-01T00:00:00.000Z a time of its own\n';
  box.write(`${LOG}.2`, dated);
  box.write(`${LOG}.1`, 'old\n');
  box.write(LOG, 'current\n');
  const script = `${when(box, 'go')}; seq 1 2000000; ${when(box, 'again')}; echo end`;
  launch(['sh', '-c', `exec >>"$0"; ${script}`, box.path(LOG)], { env: box.env });
  await until(() => box.processes('sleep 0.02').length > 0);
  await box.start();
  await box.apply(service('web', { 'app#1': simple('sleep 1000') }));
  expect(await output(box)).toBe(`${dated}old\ncurrent\n`);
  box.write('go', '');
  await until(async () => (await output(box, '-n', '1')) === '2000000\n');
  await until(() => statSync(box.path(`${LOG}.direct`)).blocks * 512 < 2 ** 20 + 8192);
  await box.ok('daemon', 'restart');
  box.write('again', '');
  await until(async () => (await output(box, '-n', '1')) === 'end\n');
  // Not toBe, whose difference would take minutes.
  expect((await output(box)) === `${dated}old\ncurrent\n${counted(1, 2_000_000)}end\n`).toBe(true);
});

test('resources and services are merged in the order of time, and --since cuts at a time', async () => {
  const box = await daemon();
  const says = (...numbers) =>
    simple(`${numbers.map((n) => `${when(box, `go${n}`)}; echo ${n}`).join('; ')}; sleep 1000`);
  await box.applyReady(
    service('web', { 'app#1': says(1, 4), 'app#2': says(2, 5) }),
    service('db', { 'app#1': says(3, 6) }),
  );
  const printed = async (...flags) =>
    (await box.ok('logs', 'svc/web', 'svc/db', ...flags)).split('\n').filter((line) => line.includes('|'));
  for (let n = 1; n <= 6; n++) {
    box.write(`go${n}`, '');
    await until(async () => (await printed()).length === n);
  }
  const lines = [1, 2, 3, 4, 5, 6].map((n) => `${['db app#1', 'web app#1', 'web app#2'][n % 3]} | ${n}`);
  expect(await printed()).toEqual(lines);
  const times = (await printed('--timestamps')).map((line) => line.match(TIME)[0]);
  expect(await printed('--since', times[3])).toEqual(lines.slice(3));
  expect(await printed('--since-time', times[5])).toEqual(lines.slice(5));
  expect(await printed('--since', '1h')).toEqual(lines);
  const { code, stderr } = await box.run('web', 'logs', '--since', 'yesterday');
  expect([code, stderr]).toEqual([2, expect.stringContaining('--since')]);
});

test('a program that knows nothing of times gets the bytes as they were written', async () => {
  const box = await running(() => String.raw`printf 'a\377\nb'`);
  const read = async (source) => {
    const pieces = [];
    for await (const { data } of box.client.logs.readLogs({
      ref: { kind: 'svc', name: 'web' },
      sources: [source],
    }))
      pieces.push(data);
    return Buffer.concat(pieces).toString('latin1');
  };
  await until(async () => (await read('app#1')) === 'a\xff\nb');
  expect((await read('actions')).replace(TIME, 'T')).toMatch(
    /^T app#1: started process \d+\nT app#1: started\n$/,
  );
});

testNeeding('root', 'unshare')(
  'a full disk stops no workload, and the log says what it has lost',
  async () => {
    const box = sandbox();
    box.write('root/var/log/svc/.keep', '');
    const start = `mount -t tmpfs -o size=256k none ${box.path('root/var/log/svc')} && exec "$@"`;
    await succeed(['unshare', '-m', 'sh', '-c', start, 'sh', ...box.program, 'daemon', 'start'], {
      env: box.env,
    });
    const full = box.path('root/var/log/svc/full');
    const script = `echo before; ${when(box, 'fill')}; cat /dev/zero >${full} 2>&-; seq 1 300000; touch ${box.path('written')}; ${when(box, 'free')}; rm ${full}; echo after`;
    await running(() => script, {}, box);
    await until(async () => (await output(box)) === 'before\n');
    box.write('fill', '');
    await until(() => box.exists('written'));
    expect(await output(box)).not.toContain('50000');
    box.write('free', '');
    await until(async () => (await output(box)).endsWith('after\n'));
    expect(await output(box)).toMatch(
      /^before\n[\s\S]*kedge: \d+ bytes of output were lost: .*no space left/,
    );
  },
);
