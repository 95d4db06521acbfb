import { expect } from 'vitest';
import { IMAGE } from '../support/engines.js';
import { example } from '../support/examples.js';
import { lab, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { addressIn, POD_NEEDS, resourcesOf, withDocker } from '../support/pods.js';

testNeeding(...POD_NEEDS)(
  'the example pod is found by name, and keeps its address over a repair',
  async () => {
    const [node] = (await lab(1)).nodes;
    await (await withDocker(node)).start();
    const manifest = example('pod/pod.yaml', {
      '192.0.2.1': node.address,
      'registry.k8s.io/pause:3.9': IMAGE,
      'docker.io/library/busybox:1.36': IMAGE,
    });
    await node.ok('apply', '--wait', '-f', node.write('pod.yaml', manifest));
    const visit = () => node.ok('visitor', 'run', '--rid', 'task#fetch');
    expect(await visit()).toContain('Hello from hello on n1');

    const server = async () => (await resourcesOf(node, 'hello'))['container#1'].info?.pid;
    const [address, killed] = [await addressIn(node, 'hello'), await server()];
    await node.docker('kill', 'hello.container.1');
    await until(async () => ![killed, undefined].includes(await server()));
    expect(await until(visit)).toContain('Hello from hello on n1');
    expect(await addressIn(node, 'hello')).toBe(address);
  },
);
