import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout as pause } from 'node:timers/promises';
import { service } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { repeat, withSandbox } from './measure.js';

const [SERVICES, APPS] = [100, 10];
const INTERVAL_MS = 10_000;
const MS_A_TICK = 10;

function processorMs(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
  const [user, system] = stat.slice(stat.lastIndexOf(')')).split(' ').slice(12, 14);
  return (Number(user) + Number(system)) * MS_A_TICK;
}

/** The daemon's processor time over wall time. The apps have no processes, and this process answers for them all. */
async function probing(box) {
  let hits = 0;
  const server = createServer((_, response) => response.end(`${++hits}`));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  try {
    const app = { ready: `http://127.0.0.1:${server.address().port}/`, ready_interval: `${INTERVAL_MS}ms` };
    const apps = Object.fromEntries(Array.from({ length: APPS }, (_, index) => [`app#${index}`, app]));
    await box.start();
    await box.applyReady(...Array.from({ length: SERVICES }, (_, index) => service(`s${index}`, apps)));
    const { pid } = await box.client.daemon.status({});
    await until(() => hits >= 2 * SERVICES * APPS);
    return await repeat(5, async () => {
      const before = { ms: processorMs(pid), at: performance.now(), hits };
      await pause(INTERVAL_MS);
      if (hits - before.hits < 0.9 * SERVICES * APPS)
        throw new Error(`only ${hits - before.hits} probes came`);
      return (100 * (processorMs(pid) - before.ms)) / (performance.now() - before.at);
    });
  } finally {
    server.close();
  }
}

export const benchmarks = [
  {
    name: 'probes: the share of a core that 1,000 HTTP probes every 10 s take',
    unit: '%',
    targetMs: 5,
    kedge: () => withSandbox(probing),
    beside: [],
  },
];
