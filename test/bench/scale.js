import { setTimeout as pause } from 'node:timers/promises';
import { form } from '../support/cluster.js';
import { service } from '../support/sandbox.js';
import { once, repeat, timed, withNode } from './measure.js';
import { processorMs, pssMiB } from './usage.js';
import { applyToReady, FLAG } from './workloads.js';

const CHANGES = 41;

/** From the apply of a service with one resource more, until a watch says that it is ready. */
async function change(node, index) {
  const name = `s${index}`;
  const changes = node.client.watch({ kind: 'svc', name });
  await changes.next();
  await pause(50);
  return timed(async () => {
    await node.apply(service(name, { ...FLAG, 'fs#2': { type: 'flag' } }));
    for await (const { object } of changes) {
      const { observedGeneration, conditions } = object?.status ?? {};
      if (observedGeneration === 2 && conditions[0].status === 'True') return;
    }
  });
}

/** Three nodes in turn, each given this many services. */
function loaded(store, count) {
  const load = async (node) => {
    await (store === 'etcd' ? form([node]) : node.start());
    const time = await applyToReady(node, count, FLAG);
    const memory = pssMiB(node);
    await pause(5000);
    return { time, memory, change: await repeat(CHANGES, (index) => change(node, index)) };
  };
  const runs = once(() => repeat(3, () => withNode(load)));
  return (figure) => async () => (await runs()).flatMap((run) => run[figure]);
}

/** The processor time of the whole node for one service of this many apps, from its apply until it is Ready. */
function oneLargeService(count) {
  const app = { type: 'simple', start: 'sleep 1000', min_uptime: '1ms' };
  const apps = Object.fromEntries(Array.from({ length: count }, (_, index) => [`app#${index}`, app]));
  return repeat(3, () =>
    withNode(async (node) => {
      const before = processorMs(await node.start());
      await applyToReady(node, 1, apps);
      return processorMs(node) - before;
    }),
  );
}

const largeService = {
  name: 'scale: the processor time that 500 resources in one service take',
  needs: [],
  kedge: () => oneLargeService(500),
  beside: [{ name: '50 resources', targetRatio: 12, measure: () => oneLargeService(50) }],
};

const manyServices = ['embedded', 'etcd'].flatMap((store) => {
  const [hundred, thousand, tenThousand] = [100, 1000, 10_000].map((count) => loaded(store, count));
  const growth = (figure, unit) => ({
    name: `scale, ${store} store: the ${figure} that 10,000 services take`,
    unit,
    kedge: tenThousand(figure),
    beside: [{ name: '1,000 services', targetRatio: 12, measure: thousand(figure) }],
  });
  return [
    growth('time'),
    growth('memory', 'MiB'),
    {
      name: `scale, ${store} store: one change among 10,000 services`,
      kedge: tenThousand('change'),
      // "The same", give or take what two runs differ by.
      beside: [{ name: 'among 100', targetRatio: 1.2, measure: hundred('change') }],
    },
  ];
});

export const benchmarks = [...manyServices, largeService];
