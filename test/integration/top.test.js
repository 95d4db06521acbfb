import { expect } from 'vitest';
import { loopbackCluster, settlesOn } from '../support/cluster.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

testNeeding('etcd')('top and mon --stats count every node, and name one that they cannot', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  const spin = n1.write(
    'spin.sh',
    'while :; do sh -c "i=0; while [ \\$i -lt 20000 ]; do i=\\$((i+1)); done"; sleep 0.1; done',
  );
  await n1.apply(
    service('busy', { 'app#1': simple(`sh ${spin}`) }, { nodes: 'n2' }),
    service(
      'top',
      { 'app#1': simple('sleep 1000') },
      { nodes: 'n2 n3', topology: 'flex', flex_target: 2, orchestrate: 'ha' },
    ),
  );
  await settlesOn(n1, 'busy', 'n2');
  await settlesOn(n1, 'top', 'n2', 'n3');
  // All of its work is done by children that end.
  await until(async () => (await n1.json('top')).items.find(({ path }) => path === 'busy').cpu > 0.02);
  expect(await n1.ok('top')).toMatch(/^top +n3 +1 +0% +(?!0\.0m)[\d.]+m$/m);
  expect(await n1.ok('top', 'nodes')).toMatch(/^n3 +2 +\d+% /m);
  expect((await n1.json('top', '-n', 'other')).items).toEqual([]);
  expect(await n1.ok('mon', '--stats')).toMatch(/ top +up +flex\S* +2 /);
  expect(await n1.ok('top', 'print', 'status')).toContain('app#1');
  await n2.ok('busy', 'stop', '--wait');

  await n3.ok('daemon', 'stop');
  expect(await n1.run('top')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('n3 is not counted'),
  });
  expect(await n1.ok('mon', '--stats')).toContain('n3 is not counted');
});
