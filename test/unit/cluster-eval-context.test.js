import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { ClusterEvalContext } from '../../src/config/cluster-eval-context.js';

test('nodes are in the order of their names, whatever order they joined in', () => {
  const nodes = ['n3', 'n1', 'n2'].map((name) => ({ name, labels: {}, spec: {} }));
  const evalContext = new ClusterEvalContext({ nodename: 'n2', etc: '/', var: '/', program: '' }, catalog, {
    nodes,
  });
  expect(evalContext.nodes.map(({ name }) => name)).toEqual(['n1', 'n2', 'n3']);
});
