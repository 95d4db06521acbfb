import { expect } from 'vitest';
import { labCluster } from '../support/cluster.js';
import { example } from '../support/examples.js';
import { addressOf, between, LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { switchTo, untilInRoles, untilStatus, untilTakenOver } from '../support/roles.js';
import { until } from '../support/until.js';

const test = testNeeding(...LAB_NEEDS, 'etcd', 'redis-server', 'redis-cli');
const ADDRESS = addressOf(100);
const cli = (host) => `REDISCLI_AUTH=change-me timeout 5 redis-cli -e -h ${host}`;

test('the Redis example keeps its data through a power loss, a switch and an empty restart', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  const ask = async (node, command) => (await lab.sh(`${cli(node?.address ?? ADDRESS)} ${command}`)).trim();
  const allHave = (key, value) =>
    Promise.all(lab.nodes.map((node) => until(async () => (await ask(node, `get ${key}`)) === value)));
  lab.write(
    'redis.yaml',
    example('redis/redis.yaml', { '192.0.2.30': ADDRESS, '/srv/redis': '"{var}/redis"' }),
  );
  await n1.ok('apply', '-f', lab.path('redis.yaml'));
  const first = await untilInRoles(n1, 'redis');
  if (first !== 'n1') await n1.ok('redis', 'switch', '--node', 'n1', '--wait');
  await untilInRoles(n1, 'redis', 'n1');
  await ask(undefined, 'set colour red');
  await allHave('colour', 'red');
  await expect(ask(n2, 'set colour blue')).rejects.toThrow(/READONLY/);

  // n2 is next in `nodes`, and falls behind n3. Then n1 runs further than both, and saves that.
  const replication = { match: 'tcp sport 6379' };
  const healN2 = await lab.drop(between([n1], [n2]), replication);
  await ask(undefined, 'set colour green');
  await until(async () => (await ask(n3, 'get colour')) === 'green');
  await untilStatus(
    n1,
    'redis',
    ({ phase, instances }) => phase !== 'ready' && /is not ready/.test(instances.n2.message),
  );
  const healN3 = await lab.drop(between([n1], [n3]), replication);
  await ask(undefined, 'set unreplicated yes');
  await ask(undefined, 'save');
  expect(await ask(n2, 'get colour')).toBe('red');
  await n1.powerOff();
  expect(await untilTakenOver(n2, 'redis', 'n1')).toBe('n3');
  await Promise.all([healN2(), healN3()]);
  await n1.powerOn();
  await n1.start();
  await untilInRoles(n2, 'redis', 'n3');
  await allHave('colour', 'green');
  expect(await ask(n1, 'role')).toMatch(`slave\n${n3.address}`);
  expect(await ask(n1, 'exists unreplicated')).toBe('0');
  await n1.sh(`grep -q unreplicated ${n1.root}/var/redis/before-follow.rdb`);

  // The writer goes to the node's own address, which stays up, so only `demote` ends its writes.
  const writer = lab.sh(`while ${cli(n3.address)} incr count >>${lab.path('acknowledged')}; do :; done`);
  await until(() => lab.lines('acknowledged').length > 5);
  expect(await switchTo(n1, 'redis', 'n2')).toMatchObject({ code: 0 });
  await writer;
  await untilInRoles(n1, 'redis', 'n2');
  const count = lab.lines('acknowledged').findLast((line) => /^\d+$/.test(line));
  await allHave('count', count);

  await ask(n2, 'config set save ""');
  await n2.sh(
    `rm -f ${n2.root}/var/redis/*.rdb; kill -KILL ${(await ask(n2, 'info server')).match(/process_id:(\d+)/)[1]}`,
  );
  await untilTakenOver(n1, 'redis', 'n2');
  await untilInRoles(n1, 'redis');
  await allHave('count', count);
}, 180_000);
