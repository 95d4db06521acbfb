import { expect } from 'vitest';
import { stringify } from 'yaml';
import { loopbackCluster } from '../support/cluster.js';
import { happened, predicted, settledPids } from '../support/effects.js';
import { service, simple, until } from '../support/fixtures.js';
import { flag, gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('etcd');

test('any node foretells on which nodes a change acts, and previews a source', async () => {
  const nodes = await loopbackCluster(3);
  const [n1, , n3] = nodes;
  const web = (spec, more) =>
    service('web', { 'app#1': simple('sleep 1000', more) }, { nodes: 'n1 n2 n3', topology: 'flex', ...spec });
  const other = { start: 'sleep 1002' };
  for (const [manifest, actions] of [
    [web({ flex_target: 2 }), ['n1 START', 'n2 START']],
    [web({ flex_target: 2 }, { 'start@n2': 'sleep 1001' }), ['n2 RESTART']],
    [web({ flex_target: 3 }, other), ['n1 RESTART', 'n2 RESTART', 'n3 START']],
    [web({ flex_target: 1, nodes: 'n2 n3' }, other), ['n1 STOP', 'n3 STOP']],
    [web({ topology: 'failover', nodes: 'n1 n3' }, other), ['n1 START', 'n2 STOP']],
  ]) {
    const before = await settledPids(n3, 'root');
    const prediction = await predicted(n3, [manifest]);
    expect(prediction).toEqual(actions.map((action) => `web ${action.replace(' ', ' app#1 ')}`));
    await n1.apply(manifest);
    await until(async () => happened(before, await settledPids(n3, 'root')).join() === prediction.join());
  }

  const repo = new Repository(n1);
  await repo.commit({ 'a.yaml': flag('a') });
  n1.write('folder/b.yaml', stringify(flag('b')));
  const spec = { path: n1.path('folder'), suspend: true };
  await n3.apply(gitSource('prod', repo.path, { ref: 'main' }), {
    ...gitSource('local'),
    kind: 'FolderSource',
    spec,
  });
  await sourceReaches(n1, 'prod', 'ready');
  await repo.git('checkout', '-q', '-b', 'next');
  await repo.commit({ 'a.yaml': flag('a', { comment: 'next' }) });
  for (const node of nodes)
    expect(await node.ok('diff', '--source', 'prod', '--revision', 'next')).toContain('+  comment: next');
  // A new service gets the source's home node, whichever node is asked.
  expect((await n1.run('diff', '--source', 'local')).stderr).toContain('svc/b:\n  on n3: fs#1 starts\n');
});
