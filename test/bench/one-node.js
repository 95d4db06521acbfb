import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { watch, writeFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { stringify } from 'yaml';
import { service, succeed } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { repeat, timed, withSandbox } from './measure.js';

const COUNT = 1000;
const KILLS = 11;
const many = (resources) =>
  Array.from({ length: COUNT }, (_, index) => stringify(service(`s${index}`, resources))).join('---\n');
const bareNode = () => timed(() => succeed([process.execPath, '-e', '0']));

function applyToReady(resources) {
  return withSandbox(async (box) => {
    await box.start();
    const file = box.write('all.yaml', many(resources));
    return timed(() => box.ok('apply', '-f', file, '--wait'));
  });
}

/** The time from a SIGKILL until the next process has written its pid. */
function restarts(supervise) {
  return withSandbox(async (box) => {
    const pid = () => Number(box.read('pid'));
    await supervise(box, `echo $$ > ${box.path('pid')}; exec sleep 1000`);
    await until(pid);
    return repeat(KILLS, async () => {
      // Long enough for the last restart to be forgiven, so that no backoff is measured.
      await pause(2600);
      const old = pid();
      const watcher = watch(box.path('pid'));
      const ms = await timed(async () => {
        process.kill(old, 'SIGKILL');
        while (!pid() || pid() === old) await once(watcher, 'change');
      });
      watcher.close();
      return ms;
    });
  });
}

export const benchmarks = [
  {
    name: '1,000 fs.flag services, apply to Ready',
    targetMs: 4000,
    kedge: () => repeat(5, () => applyToReady({ 'fs#1': { type: 'flag' } })),
    floorName: 'starting Node and writing 1,000 files',
    floor: () =>
      repeat(5, () =>
        withSandbox(
          async (box) =>
            (await bareNode()) +
            (await timed(() => repeat(COUNT, (index) => writeFileSync(box.path(`${index}`), '')))),
        ),
      ),
  },
  {
    name: '1,000 processes, apply to Ready',
    kedge: () => repeat(3, () => applyToReady({ 'app#1': { type: 'simple', start: 'sleep 1000' } })),
    floorName: '1,000 bare spawns',
    floor: () =>
      repeat(3, () =>
        withSandbox((box) =>
          timed(() => repeat(COUNT, () => spawn('sleep', ['1000'], { env: box.env, stdio: 'ignore' }))),
        ),
      ),
  },
  {
    name: 'killed process running again',
    targetMs: 50,
    kedge: () =>
      restarts(async (box, start) => {
        await box.start();
        await box.applyReady(service('web', { 'app#1': { type: 'simple', start } }));
      }),
    floorName: 'a shell loop',
    floor: () =>
      restarts((box, start) =>
        spawn('sh', ['-c', 'while :; do sh -c "$0"; done', start], { env: box.env, stdio: 'ignore' }),
      ),
  },
  {
    name: 'status of 1,000 services, whole command',
    kedge: () =>
      withSandbox(async (box) => {
        await box.start();
        await box.ok('apply', '--wait', '-f', box.write('all.yaml', many({ 'fs#1': { type: 'flag' } })));
        return repeat(11, () => timed(() => box.ok('get', 'svc')));
      }),
    floorName: 'starting Node',
    floor: () => repeat(11, bareNode),
  },
];
