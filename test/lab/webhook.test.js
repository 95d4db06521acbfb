import { expect } from 'vitest';
import { form, loopbackNodes } from '../support/cluster.js';
import { until } from '../support/fixtures.js';
import { gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { config } from '../support/overlays.js';
import { deliver, hookSecret } from '../support/webhooks.js';

testNeeding('etcd', 'git')('whichever node takes a delivery, the leader fetches the overlay', async () => {
  const nodes = await loopbackNodes(3);
  for (const node of nodes) {
    await node.ok('daemon', 'restart', '--webhook-listen', '127.0.0.1:0');
    node.client.close();
  }
  await form(nodes);
  const [n1] = nodes;
  const repo = new Repository(n1);
  await repo.commit({ 'a.yaml': config('a'), 'kustomization.yaml': { resources: ['a.yaml'] } });
  await n1.apply(
    hookSecret(),
    gitSource('prod', repo.path, { kustomize: true, webhook_secret: 'system/sec/hook' }),
  );
  for (const [index, node] of nodes.entries()) {
    await sourceReaches(node, 'prod', 'ready');
    await repo.commit({ 'a.yaml': config('a', { index }) });
    expect((await deliver(node, 'prod')).status).toBe(202);
    await until(async () => (await n1.client.get({ kind: 'cfg', name: 'a' })).spec.data.index === index);
  }
});
