import { readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { KedgeClient } from '../../src/client/client.js';
import { freezeWatches, slowSelector } from '../support/floods.js';
import { user } from '../support/remote.js';
import { service } from '../support/sandbox.js';
import { config } from '../support/volumes.js';
import { once, repeat, withSandbox } from './measure.js';
import { killAndTime, pidWritingScript } from './workloads.js';

const KILLS = 5;
const residentMiB = (pid, field) =>
  new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1] / 1024;

/** Repairs on a daemon that `flood` is kept busy with, and how far its memory has grown at its peak. */
const under = (flood) =>
  once(() =>
    withSandbox(async (box) => {
      await box.ok('daemon', 'start', '--listen', '127.0.0.1:0');
      const app = { 'app#1': { type: 'simple', start: pidWritingScript(box) } };
      await box.applyReady(service('web', app, { env: { text: `${'a'.repeat(40)}!` } }));
      await box.apply(user('guest', 'guest:root'));
      const { pid, listenAddress: server } = await box.client.daemon.status({});
      const { token } = await box.client.access.createToken({ user: 'guest' });
      const before = residentMiB(pid, 'VmRSS');
      const ending = new AbortController();
      const flooding = flood(box, { server, ca: await box.ok('ca'), token }, ending.signal);
      const repairs = await repeat(KILLS, () => killAndTime(box));
      ending.abort();
      await flooding;
      return { repairs, growth: [residentMiB(pid, 'VmHWM') - before] };
    }),
  );

const calm = under(async () => {});

const FLOODS = {
  '100 slow selectors at a time': under(async (_box, target, signal) => {
    const client = new KedgeClient(target);
    signal.addEventListener('abort', () => client.close());
    const ask = async () => {
      while (!signal.aborted) await slowSelector(client).catch(() => {});
    };
    await Promise.all(Array.from({ length: 100 }, ask));
  }),
  '200 frozen watches and ten changes to a 500 kB Config': under(async (box, target) => {
    await freezeWatches(box, target, 200);
    for (let round = 0; round < 10; round++) {
      await box.apply(config('big', { text: `${round}`.repeat(500_000) }));
      await pause(500);
    }
  }),
};

export const benchmarks = Object.entries(FLOODS).flatMap(([name, flooded]) =>
  [
    ['a repair', 'repairs', 'ms', 1000],
    ["the growth of the daemon's memory", 'growth', 'MiB', 100],
  ].map(([what, figure, unit, targetMs]) => ({
    name: `flood of ${name}: ${what}`,
    unit,
    targetMs,
    kedge: async () => (await flooded())[figure],
    beside: [{ name: 'without the flood', measure: async () => (await calm())[figure] }],
  })),
);
