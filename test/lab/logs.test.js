import { expect } from 'vitest';
import { labCluster, settlesOn, untilWhole } from '../support/cluster.js';
import { FAILOVER_NEEDS } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding(...FAILOVER_NEEDS);

const ticksIn = (text) =>
  [...text.matchAll(/^(n\d) app#1 \| (\d+)$/gm)].map(([, node, n]) => [node, Number(n)]);

test('logs -f goes on across a failover and a return, in order and with no line twice', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  // The count is in a file that the nodes share, so it runs on from one to the next.
  const count = lab.write('count', '');
  const app = simple(`while :; do echo >>${count}; wc -l <${count}; sleep 0.05; done`);
  await n1.apply(service('web', { 'app#1': app }, { nodes: 'n1 n2', orchestrate: 'ha' }));
  await settlesOn(n1, 'web', 'n1');
  const following = n3.launch(['web', 'logs', '-f']);
  const hears = (node) => until(() => ticksIn(following.stdout).at(-1)?.[0] === node);
  await hears('n1');

  await n1.powerOff();
  await hears('n2');
  const { stdout, stderr, code } = await n2.run('web', 'logs');
  expect([code, stderr]).toEqual([0, expect.stringMatching(/^warning: the logs of n1 may be missing: /)]);
  expect(new Set(ticksIn(stdout).map(([node]) => node))).toEqual(new Set(['n2']));

  await n1.powerOn();
  await n1.start();
  await untilWhole(lab.nodes);
  await n3.ok('web', 'switch', '--node', 'n1', '--wait');
  await until(() => /n1 \S+ app#1: started\n[\s\S]*n1 \S+ app#1: started\n/.test(following.stdout));
  await n3.ok('web', 'stop', '--wait');
  const all = ticksIn(await n3.ok('web', 'logs'));
  expect(all.map(([node]) => node).join('')).toMatch(/^(n1)+(n2)+(n1)+$/);
  expect(all).toEqual(all.toSorted((a, b) => a[1] - b[1]));
  // What n1 wrote just before it went reaches the follower only on its return.
  await until(() => ticksIn(following.stdout).length >= all.length);
  expect(ticksIn(following.stdout).toSorted((a, b) => a[1] - b[1])).toEqual(all);
  expect(await n3.ok('web', 'logs', '--node', 'n2', '--rid', 'app#1', '-n', '1')).toBe(
    `${all.findLast(([node]) => node === 'n2')[1]}\n`,
  );
});
