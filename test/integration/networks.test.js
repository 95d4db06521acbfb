import { expect, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { daemon, sandbox, service, until } from '../support/fixtures.js';

const network = (name, spec) => ({ apiVersion: 'kedge/v1', kind: 'Network', metadata: { name }, spec });

test('networks come from cluster.conf, an overlap waits for its range, and the default one always exists', async () => {
  const box = await daemon();
  const get = (name) => box.client.get({ kind: 'network', name });
  const reaches = (name, reason) =>
    until(async () => {
      const object = await get(name);
      return currentCondition(object)?.reason === reason && object.status;
    });
  expect((await reaches('default', 'Allotted')).subnets).toEqual({ n1: '10.22.0.0/22' });

  const conf = `[network#back]
type = routed_bridge
network = 10.40.0.0/16
subnet@n1 = 10.40.9.0/24
[network#late]
network = 10.22.8.0/24
`;
  await box.ok('apply', '-f', box.write('cluster.conf', conf));
  expect((await reaches('late', 'Overlap')).message).toContain('10.22.0.0/16 of the network default');
  expect(await box.ok('network', 'ls')).toBe('back\ndefault\nlate\n');
  expect(await box.ok('node', 'network', 'status', '--name', 'back')).toMatch(/back +n1 +10\.40\.9\.0\/24/);

  await box.apply(network('default', { network: '10.23.0.0/16', ips_per_node: 200 }));
  expect((await reaches('late', 'Allotted')).subnets).toEqual({ n1: '10.22.8.0/27' });
  expect((await reaches('default', 'Allotted')).subnets).toEqual({ n1: '10.23.0.0/24' });

  await box.ok('delete', 'network', 'late', '--wait');
  await box.ok('delete', 'network', 'default');
  await until(async () => (await get('default')).status.layout.range === '10.22.0.0/16');
  expect(Object.keys(await box.json('network', 'status'))).toEqual(['back', 'default']);
});

test('what cannot work is refused, with its remedy', async () => {
  const box = sandbox();
  const inPod = (name, ip) => service(name, { 'ip#0': { netns: 'container#0', ...ip } });
  const netns = { type: 'netns', name: '10.0.0.1', dev: 'eth0' };
  const cases = [
    [network('a', {}), 'it has no range; set network'],
    [network('b', { network: '10.1.2.3/16' }), 'as in 10.1.0.0/16'],
    [network('c', { network: '127.1.0.0/16' }), 'ordinary unicast addresses'],
    [network('d', { network: '10.1.0.0/24', ips_per_node: 512 }), 'lower ips_per_node'],
    [network('e', { network: '10.1.0.0/24', type: 'weave' }), '"weave" is not supported'],
    [network('f', { network: '10.1.0.0/24', tunnel: 'always' }), '"always" is not supported'],
    [inPod('g', { ...netns, mode: 'ovs' }), '"ovs" is not supported'],
    [inPod('h', { ...netns, mode: 'ipvlan-l2', macaddr: '02:00:00:00:00:01' }), "an ipvlan has its parent's"],
    [inPod('i', { type: 'cni', expose: '80/tcp:8080 81/tcp:8080' }), "the host's port 8080/tcp twice"],
    [
      inPod('j', { type: 'docker', name: '10.0.0.1', dev: 'br0', netns: 'container#7' }),
      'no resource container#7',
    ],
  ];
  const file = box.write('all.yaml', cases.map(([manifest]) => JSON.stringify(manifest)).join('\n---\n'));
  const { code, stderr } = await box.run('validate', '-f', file);
  expect(code).toBe(1);
  for (const [, message] of cases) expect(stderr).toContain(message);
});
