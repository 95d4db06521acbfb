import { setTimeout as pause } from 'node:timers/promises';
import { form, settlesOn } from '../support/cluster.js';
import { service } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { addressOnly, defaultLosses, gapDuring } from './failover.js';
import { repeat, withLab } from './measure.js';
import { FLAG, writeServices } from './workloads.js';

// Failing over from n3 to n2, with n1 leading, while the cluster has thousands of other services.

const BYSTANDERS = 5000;
const PLACEMENT = { nodes: 'n3 n2', orchestrate: 'ha' };

const applyBystanders = (node, nodes, ...flags) =>
  node.ok('apply', '-f', writeServices(node, BYSTANDERS, FLAG, { nodes }), ...flags);

const powerLosses = (...applyFlags) =>
  repeat(3, () =>
    withLab(async (lab) => {
      const [n1, , n3] = await form(lab.nodes);
      await n1.apply({ ...addressOnly, spec: { ...addressOnly.spec, ...PLACEMENT } });
      await settlesOn(n1, 'web', 'n3');
      await applyBystanders(n1, 'n2', ...applyFlags);
      return gapDuring(lab, () => n3.powerOff());
    }),
  );

/** An app with no process for the guard to kill, which notes when and where it starts and stops. */
function handedOver(lab) {
  const marker = `${lab.path('up-')}{nodename}`;
  const note = lab.write('note.sh', `echo "$1 $KEDGE_NODE,$(date +%s%3N)" >>${lab.path('trace')}; "$@"`);
  const [start, stop] = ['touch', 'rm'].map((program) => `sh ${note} ${program} ${marker}`);
  return service('web', { 'app#1': { type: 'forking', start, stop, check: `test -e ${marker}` } }, PLACEMENT);
}

/** The time from the cut until the owner runs `stop`. Fails if the next node has started before that. */
const fences = (isBusy) =>
  repeat(3, () =>
    withLab(async (lab) => {
      const [n1, , n3] = await form(lab.nodes);
      await n1.ok('cluster', 'set', '--kw', 'cluster.deadtime=1s');
      // Leases that were given under the default run out first.
      await pause(3000);
      await n1.apply(handedOver(lab));
      await settlesOn(n1, 'web', 'n3');
      if (isBusy) {
        await applyBystanders(n1, 'n3');
        await n1.reaches('s500', 'ready');
      }
      await lab.cutOff(n3);
      const cutAt = Date.now();
      await until(() => lab.lines('trace').length >= 3);
      const trace = lab.lines('trace').map((line) => line.split(','));
      const order = trace.map(([step]) => step).join(', ');
      if (order !== 'touch n3, rm n3, touch n2') throw new Error(`it was not handed over in order: ${order}`);
      return trace[1][1] - cutAt;
    }),
  );

export const benchmarks = [
  {
    name: 'failover beside 5,000 other services that are up',
    kedge: () => powerLosses('--wait', '--timeout', '20m'),
    beside: [{ name: 'with no others', measure: defaultLosses }],
  },
  {
    name: 'failover beside 5,000 other services that were applied a moment ago',
    kedge: () => powerLosses(),
    beside: [{ name: 'with no others', measure: defaultLosses }],
  },
  {
    name: "a fence's stop on a node that is starting 5,000 services, with a timeout of 1 s",
    targetMs: 1000,
    kedge: () => fences(true),
    beside: [{ name: 'on an idle node', measure: () => fences(false) }],
  },
];
