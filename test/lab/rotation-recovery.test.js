import { expect } from 'vitest';
import { loopbackCluster, memberSeenBy, viewOf } from '../support/cluster.js';
import { until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  holdUp,
  identityOf,
  letGoOn,
  passwordOf,
  rotationOf,
  untilHeldBy,
  untilStep,
} from '../support/rotation.js';
import { secret } from '../support/volumes.js';

// `cluster recover` goes on from one voter's copy of the store, which may be behind the keys on the nodes' disks.

const test = testNeeding('etcd');

async function threeVoters() {
  const nodes = await loopbackCluster(3);
  await until(async () => {
    const { spec } = await nodes[0].client.get({ kind: 'membership', name: 'cluster' });
    return spec.terms.voters.length === 3;
  });
  await nodes[0].apply(secret('db', { pw: 'hunter2' }));
  return nodes;
}

/** Until the rotation is done, or waits at the step for just these nodes, and each says why. */
const untilStuck = (asked, step, ...names) =>
  until(async () => {
    const rotation = await rotationOf(asked);
    const stuck = rotation.awaited.map(({ node, obstacle }) => obstacle && node).sort();
    return (rotation.step === 'done' || (rotation.step === step && `${stuck}` === `${names}`)) && rotation;
  });

test('no node gives the old key up while the etcd of a voter is behind, so a recovery there loses no Secret', async () => {
  const nodes = await threeVoters();
  const [n1, n2, n3] = nodes;
  const { etcdPid } = await viewOf(n3);
  process.kill(etcdPid, 'SIGSTOP');
  await until(() => n1.client.recovery.rotate({ key: 'secrets-key' }));
  expect((await untilStuck(n1, 'accept', 'n3')).step).toBe('accept');

  holdUp(n2);
  process.kill(etcdPid, 'SIGCONT');
  await untilHeldBy(n1, 'use', n2);
  process.kill(etcdPid, 'SIGSTOP');
  letGoOn(n2);
  expect((await untilStuck(n1, 'drop', 'n1', 'n2', 'n3')).step).toBe('drop');
  for (const node of nodes) expect(identityOf(node).spareKey).toBeDefined();

  await Promise.all(nodes.map((node) => node.close()));
  await n3.start();
  await n3.ok('cluster', 'recover');
  expect(await until(() => passwordOf(n3))).toBe('hunter2');
  await Promise.all([n1.start(), n2.start()]);
  await untilStep(n3, 'done');
  for (const node of nodes) expect(await until(() => passwordOf(node))).toBe('hunter2');
});

test('a node that has accepted a key which a recovery then loses accepts the next one too', async () => {
  const [n1, n2, n3] = await threeVoters();
  holdUp(n2);
  await n1.client.recovery.rotate({ key: 'secrets-key' });
  await untilHeldBy(n3, 'prepare', n2);
  await n3.close();
  letGoOn(n2);
  await until(async () => {
    const { step, awaited } = await rotationOf(n1);
    return step === 'accept' && awaited.length === 1;
  });
  await Promise.all([n1.close(), n2.close()]);
  const lost = identityOf(n1).spareKey;

  await n3.start();
  await n3.ok('cluster', 'recover');
  holdUp(n3);
  await Promise.all([n1.start(), n2.start()]);
  await untilHeldBy(n3, 'accept', n3);
  const { spareKey } = identityOf(n3);
  expect([identityOf(n1).spareKey, identityOf(n2).spareKey]).toEqual([spareKey, spareKey]);
  expect(spareKey).not.toBe(lost);
});

test("a node that boots after it was removed and the peers' CA replaced is told so, and can become a lone node", async () => {
  const [n1, , n3] = await threeVoters();
  await n3.close();
  await until(async () => (await memberSeenBy(n1, 'n3')).state === 'evicted');
  await n1.ok('cluster', 'leave', 'n3');
  await n1.ok('cluster', 'rotate', 'peer-ca');

  await n3.start();
  expect((await n3.run('cluster', 'leave')).stderr).toMatch(/the other nodes have another CA.*add --force/);
  await until(async () => /have another CA.*leave --force/.test((await n3.run('doctor')).stdout));
  await n3.ok('cluster', 'leave', '--force');
  expect([identityOf(n3), await n3.ok('**', 'ls')]).toEqual([undefined, '']);
});
