import { join } from 'node:path';
import { currentCondition } from '../../crds/conditions.js';
import { widget, widgetDefinition } from '../support/custom-kinds.js';
import { launch, PROJECT } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { once, repeat, timed, withNode, withSandbox } from './measure.js';
import { processorMs, pssMiB } from './usage.js';

const [WARM_UPS, CHANGES] = [100, 200];
const [OBJECTS, RUNS] = [10_000, 5];

const own = (kind, name, spec) => ({ apiVersion: 'kedge/v1', kind, metadata: { name }, spec });

/** From sending a change until a watch shows the status for it. */
async function reactions(box, manifestOf) {
  const { kind, metadata } = manifestOf(0);
  await box.apply(manifestOf('first'));
  const ending = new AbortController();
  const events = box.client.watch({ kind, name: metadata.name }, { signal: ending.signal });
  const untilReported = async (comment) => {
    for (;;) {
      const { object } = (await events.next()).value;
      if (object?.spec.comment === comment && currentCondition(object)) return;
    }
  };
  await untilReported('first');
  const samples = await repeat(WARM_UPS + CHANGES, (n) =>
    timed(() => Promise.all([untilReported(`c${n}`), box.apply(manifestOf(`c${n}`))])),
  );
  ending.abort();
  return samples.slice(WARM_UPS);
}

async function ofTheKit(box) {
  await box.start();
  launch([process.execPath, join(PROJECT, 'test/bench/widget-controller.js')], { env: box.env });
  await until(() => box.client.find({ kind: 'crd', name: 'widgets.example.org' }));
  return reactions(box, (comment) => widget('a', { comment }));
}

const ofThePoolController = async (box) =>
  reactions(await box.start(), (comment) => own('Pool', 'a', { comment }));

/** Both sorts have the same three values. The definition is stored for both, so only the objects differ. */
async function cost(node, manifestOf) {
  await node.start();
  await node.apply(widgetDefinition());
  const manifests = Array.from({ length: OBJECTS }, (_, n) =>
    manifestOf(`o${n}`, { colour: 'red', size: 3, serial: `abc-${n}` }),
  );
  const file = node.write('all.json', manifests);
  const before = processorMs(node);
  const ms = await timed(async () => {
    await node.ok('apply', '-f', file);
    await node.ok('get', manifests[0].kind);
  });
  return { ms, processorMs: processorMs(node) - before, memory: pssMiB(node) };
}

/** Taken in turns, as the machine's speed drifts. */
const costs = once(() =>
  repeat(RUNS, async () => ({
    custom: await withNode((node) => cost(node, widget)),
    configs: await withNode((node) => cost(node, (name, data) => own('Config', name, { data }))),
  })),
);
const figure = (sort, field) => async () => (await costs()).map((run) => run[sort][field]);

export const benchmarks = [
  {
    name: 'custom kinds: an outside controller has reported on a change',
    needs: [],
    kedge: () => withSandbox(ofTheKit),
    beside: [
      { name: 'the controller of Pools', measure: () => withSandbox(ofThePoolController), targetRatio: 3 },
    ],
  },
  ...[
    ['ms', 'applied and listed', 'ms'],
    ['processorMs', "the daemon's processor time", 'ms'],
    ['memory', "the daemon's PSS", 'MiB'],
  ].map(([field, what, unit]) => ({
    name: `custom kinds: 10,000 objects, ${what}`,
    needs: [],
    unit,
    kedge: figure('custom', field),
    beside: [{ name: '10,000 Configs', measure: figure('configs', field), targetRatio: 1 }],
  })),
];
