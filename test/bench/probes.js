import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { form } from '../support/cluster.js';
import { launch, service, simple } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { repeat, withLab, withSandbox } from './measure.js';

const [SERVICES, APPS] = [100, 10];
const INTERVAL_MS = 10_000;
const WINDOW_MS = 60_000;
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
    // Each window has one of the passes over every resource, which come once a minute.
    return await repeat(3, async () => {
      const before = { ms: processorMs(pid), at: performance.now(), hits };
      await pause(WINDOW_MS);
      if (hits - before.hits < (0.9 * SERVICES * APPS * WINDOW_MS) / INTERVAL_MS)
        throw new Error(`only ${hits - before.hits} probes came`);
      return (100 * (processorMs(pid) - before.ms)) / (performance.now() - before.at);
    });
  } finally {
    server.close();
  }
}

const program = (file) => [process.execPath, fileURLToPath(new URL(file, import.meta.url))];

/** The balancer is on n1 and the instance that fails on n2, so the news goes through etcd. */
async function lastRequestAfterFailure(lab) {
  const [n1, n2] = await form(lab.nodes);
  const start = program('spoilable-server.js').join(' ');
  await n1.applyReady(
    service(
      'app',
      { 'app#1': simple(start, { ready: 'http://127.0.0.1:8080/ready', ready_interval: '500ms' }) },
      { nodes: '*', topology: 'flex', flex_target: 3 },
    ),
    service('lb', { 'app#1': { type: 'haproxy', listen: `${n1.address}:80`, service: 'app', port: 8080 } }),
  );
  const client = launch([...lab.enter, ...program('../support/steady-client.js'), `http://${n1.address}/`], {
    env: lab.env,
  });
  const tell = (what) => lab.sh(`busybox wget -qO- http://${n2.address}:8080/${what}`);
  return repeat(21, async () => {
    client.stdout = '';
    await until(() => client.stdout.includes('200 n2'));
    await tell('spoil');
    // Long enough for a probe, and for a late request to show.
    await pause(1500);
    return Math.max(Number(await tell('mend')), 0);
  });
}

export const benchmarks = [
  {
    name: 'probes: from a failed probe to the last request that the instance gets',
    needs: ['haproxy'],
    targetMs: 200,
    kedge: () => withLab(lastRequestAfterFailure),
    beside: [],
  },
  {
    name: 'probes: the share of a core that 1,000 HTTP probes every 10 s take',
    needs: [],
    unit: '%',
    targetMs: 5,
    kedge: () => withSandbox(probing),
    beside: [],
  },
];
