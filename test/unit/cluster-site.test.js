import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { ClusterSite } from '../../src/config/cluster-site.js';

test('nodes are in the order of their names, whatever order they joined in', () => {
  const nodes = ['n3', 'n1', 'n2'].map((name) => ({ name, labels: {}, spec: {} }));
  const site = new ClusterSite({ nodename: 'n2', etc: '/', var: '/', program: '' }, catalog, { nodes });
  expect(site.nodes.map(({ name }) => name)).toEqual(['n1', 'n2', 'n3']);
});
