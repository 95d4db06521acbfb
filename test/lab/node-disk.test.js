import { expect } from 'vitest';
import { form, settlesOn, untilWhole } from '../support/cluster.js';
import { FAILOVER_NEEDS, pidOf, signal, webService } from '../support/failover-lab.js';
import { lab, until } from '../support/fixtures.js';
import { between } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { DISK_NEEDS } from '../support/node-disk.js';

const test = testNeeding(...FAILOVER_NEEDS, ...DISK_NEEDS);
const withDisks = (count) => lab(count, { diskBytes: 320 * 1024 * 1024 });
const oneNode = async () => (await withDisks(1)).nodes;

test("a power loss takes from a lab node's disk what was not flushed, and nothing else", async () => {
  const [node] = await oneNode();
  await node.sh('echo kept > root/flushed; sync -f root; echo lost > root/unflushed');
  await node.powerOff();
  await node.powerOn();
  expect([node.read('mounted/flushed'), node.read('mounted/unflushed')]).toEqual(['kept\n', '']);
});

test('a guard that was started on a full disk is known to the next daemon, which can replace it', async () => {
  const [node] = await form(await oneNode());
  const replace = async (part, name) => {
    const old = await signal(node, part, name);
    await until(async () => ![0, old].includes(await pidOf(node, part)));
    await untilWhole([node]);
    return pidOf(node, part);
  };
  // A full disk ends etcd as soon as its file has to grow, and the node could then never be whole again.
  await node.sh('fallocate --keep-size -l 32M root/var/cluster/etcd/member/snap/db');
  await node.disk.fill();
  const guard = await replace('guard', 'KILL');
  await replace('daemon', 'KILL');
  expect(await pidOf(node, 'guard')).toBe(guard);
  await replace('guard', 'STOP');
});

test('a voter with a full disk still votes, so that a service fails over', async () => {
  const hosts = await withDisks(3);
  const [n1, n2, n3] = await form(hosts.nodes);
  await n1.apply(webService(hosts));
  await settlesOn(n1, 'web', 'n1');
  await n3.disk.fill();
  // Only the beats are lost, as the etcd of n3 may not survive its disk, and the other two must make a quorum.
  await hosts.drop(between([n1], [n2, n3]), { match: 'tcp dport 1221' });
  await settlesOn(n2, 'web', 'n2');
});
