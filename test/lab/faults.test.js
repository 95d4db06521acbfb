import { renameSync } from 'node:fs';
import { machine } from 'node:os';
import { setTimeout as pause } from 'node:timers/promises';
import { pino } from 'pino';
import { expect, onTestFinished } from 'vitest';
import { MEMBERSHIP_OBJECT, membershipKind } from '../../crds/membership.js';
import { leadWhenNamed } from '../../src/cluster/membership/leadership.js';
import { changeMembership } from '../../src/cluster/membership/store.js';
import { Mirror } from '../../src/runtime/mirror.js';
import { newObject, writeObjects } from '../../src/store/objects.js';
import { form, labCluster, settlesOn, untilWhole, viewOf } from '../support/cluster.js';
import { openEtcdStore, startEtcd } from '../support/etcd.js';
import {
  FAILOVER_NEEDS,
  failoverLab,
  Pinger,
  SERVICE_ADDRESS,
  signal,
  webService,
} from '../support/failover-lab.js';
import { lab as bareLab, until } from '../support/fixtures.js';
import { flag, gitSource } from '../support/git.js';
import { addressOf, between } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { launch } from '../support/sandbox.js';

// Faults that have caught out other cluster managers. `starts` is what the workload itself recorded, and a
// second copy would have added TWICE to it.

const FAKETIME = `/usr/lib/${machine()}-linux-gnu/faketime/libfaketimeMT.so.1`;
const test = testNeeding(...FAILOVER_NEEDS, 'etcdctl', 'git', FAKETIME);
const DEADTIME_MS = 3000;
const [BEATS, ETCD_CLIENTS, ETCD_PEERS] = [1221, 1222, 1223];
const port = (number) => `tcp dport ${number}`;

const memberIn = async (node, name) => (await viewOf(node)).members.find((member) => member.name === name);
const epochsIn = async (node) => (await viewOf(node)).members.map(({ epoch }) => epoch);
const failureOf = (node) =>
  node.get('web').then(
    () => '',
    ({ message }) => message,
  );

/** Lasts that many dead times, and fails unless the service's address answers throughout. */
async function isServedFor(lab, deadtimes) {
  const pings = (deadtimes * DEADTIME_MS) / 200;
  expect(await lab.sh(`ping -qc ${pings} -i 0.2 ${SERVICE_ADDRESS}`)).toMatch(/ 0% packet loss/);
}

/** Filters what a node sends, also to itself. Gives the way to end that. */
async function filter(node, rule) {
  await node.sh(
    `nft 'add table ip out; add chain ip out o { type filter hook output priority 0; }; add rule ip out o ${rule}'`,
  );
  return () => node.sh('nft delete table ip out');
}

/** Gives the way to let the daemon start it again. */
async function stopEtcd(node) {
  await node.sh('mount --bind /dev/null /usr/bin/etcd');
  await signal(node, 'etcd', 'KILL');
  return () => node.sh('umount /usr/bin/etcd');
}

function etcdctl(node, command) {
  const [ca, cert, key] = ['ca.crt', 'node.crt', 'node.key'].map(
    (name) => `${node.root}/var/cluster/${name}`,
  );
  return node.sh(
    `etcdctl --endpoints https://${node.address}:${ETCD_CLIENTS} --cacert ${ca} --cert ${cert} --key ${key} ${command}`,
  );
}

async function etcdLeaderAmong(nodes) {
  const isLeader = ({ etcd }) => etcd === 'leader';
  const { name } = await until(async () =>
    (await nodes[0].client.cluster.describe({})).members.find(isLeader),
  );
  return nodes.find((node) => node.name === name);
}

test('etcd stops member by member, refuses, drops and has no leader, each for three dead times, and nothing moves', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [processes, epochs] = [nodes[0].processes('sleep 100000'), await epochsIn(nodes[0])];
  const stop = async (node) => {
    const remedy = await stopEtcd(node);
    await isServedFor(lab, 1 / 3);
    return remedy;
  };
  for (const [cause, inflict] of [
    [/ECONNREFUSED/, stop],
    [/ECONNREFUSED/, (node) => filter(node, `${port(ETCD_CLIENTS)} reject with tcp reset`)],
    [/no answer in time/, (node) => filter(node, `tcp sport ${ETCD_CLIENTS} drop`)],
    [/no leader/, (node) => filter(node, `${port(ETCD_PEERS)} drop`)],
  ]) {
    const remedies = [];
    for (const node of nodes) remedies.push(await inflict(node));
    await Promise.all([isServedFor(lab, 3), until(async () => cause.test(await failureOf(nodes[0])))]);
    await Promise.all(remedies.map((remedy) => remedy()));
    for (const node of nodes) await settlesOn(node, 'web', 'n1');
  }
  await untilWhole(nodes);
  expect([starts(), nodes[0].processes('sleep 100000')]).toEqual([['n1'], processes]);
  expect(await epochsIn(nodes[0])).toEqual(epochs);
});

test('no read keeps an isolated owner running, and its lagging etcd misleads nobody once it can be reached', async () => {
  const { lab, nodes, holders, starts } = await failoverLab();
  const [n1, n2, n3] = nodes;
  const storedAt = async (node) =>
    JSON.parse(await etcdctl(node, 'get /kedge/leader --consistency s -w json')).header.revision;
  const rejoinEtcd = await lab.drop(between([n1], [n2, n3]), { match: port(ETCD_PEERS) });
  const heal = await lab.drop(between([n1], [n2, n3]));
  await until(() => starts().length > 1);
  expect([starts(), await holders()]).toEqual([['n1', 'n2'], ['n2']]);
  await settlesOn(n2, 'web', 'n2');
  const processes = n2.processes('sleep 100000');
  // Its member is alive, and still holds the state in which n1 leads and owns the service.
  expect(await storedAt(n1)).toBeLessThan(await storedAt(n2));

  // All but etcd's own traffic flows again, and the lagging member is the only one that anybody can ask.
  const remedies = await Promise.all(
    nodes.map((node) =>
      filter(node, `ip daddr != ${n1.address} ${port(ETCD_CLIENTS)} reject with tcp reset`),
    ),
  );
  await heal();
  await isServedFor(lab, 2);
  for (const node of nodes) expect(await failureOf(node)).toMatch(/etcd is not available/);
  await rejoinEtcd();
  await untilWhole(nodes);
  for (const node of nodes) await settlesOn(node, 'web', 'n2');
  expect([starts(), await holders(), n2.processes('sleep 100000')]).toEqual([
    ['n1', 'n2'],
    ['n2'],
    processes,
  ]);

  // Nor does a read from a healthy etcd count for anything: here only the beats are lost.
  await Promise.all(remedies.map((remedy) => remedy()));
  await lab.drop(between([n2], [n1, n3]), { match: port(BEATS) });
  await settlesOn(n2, 'web', 'n1');
  expect([starts(), await holders()]).toEqual([['n1', 'n2', 'n1'], ['n1']]);
});

test('the right of a healthy owner outlasts a frozen etcd leader, a vote against it and an attempt to revoke it', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1, n2, n3] = nodes;
  // A thawed leader of etcd may revoke leases that were renewed meanwhile, so nothing may rest on one.
  expect(await etcdctl(n1, 'lease list')).toMatch(/^found 0 leases/);
  const leader = await etcdLeaderAmong(nodes);
  const pid = await signal(leader, 'etcd', 'STOP');
  await isServedFor(lab, 1.4);
  await leader.sh(`kill -CONT ${pid}`);

  const { epoch } = await memberIn(n2, 'n1');
  const heal = await lab.drop([[n1, n3]], { match: port(BEATS) });
  await until(async () => (await memberIn(n2, 'n1')).votes.includes('n3'));
  expect((await n2.run('cluster', 'leave', 'n1')).code).toBe(1);
  expect((await n2.run('node', 'confirm-down', '--node', 'n1')).code).toBe(1);
  await heal();
  await untilWhole(nodes);
  await isServedFor(lab, 1);
  expect((await memberIn(n2, 'n1')).epoch).toBeGreaterThan(epoch);
  expect(starts()).toEqual(['n1']);
});

test("the owner loses power, and etcd's leader late in the dead time: the failover keeps to its bound", async () => {
  const lab = await labCluster(5);
  await until(async () => (await viewOf(lab.nodes[0])).members.every(({ isVoter }) => isVoter));
  await untilWhole(lab.nodes);
  const leader = await etcdLeaderAmong(lab.nodes);
  const [owner, target] = lab.nodes.filter((node) => node !== leader);
  await target.apply(webService(lab, { nodes: `${owner.name} ${target.name}` }));
  await settlesOn(target, 'web', owner.name);
  const client = new Pinger(lab);
  await client.nextAnswer();
  expect(await etcdLeaderAmong(lab.nodes)).toBe(leader);

  await Promise.all([owner.powerOff(), pause(0.7 * DEADTIME_MS).then(() => leader.powerOff())]);
  await settlesOn(target, 'web', target.name);
  await client.nextAnswer();
  const { answers } = client;
  const gapMs = Math.max(...answers.slice(1).map((time, index) => time - answers[index]));
  // The bound of docs/promises.md.
  expect(gapMs).toBeLessThan(DEADTIME_MS + 5000);
  expect(lab.lines('web.trace')).toEqual([owner.name, target.name]);
});

test('with its traffic swallowed and the wall clocks stepped by an hour either way, the owner stops in time', async () => {
  const lab = await bareLab(3);
  const [n1, n2, n3] = lab.nodes;
  const setClock = (node, hours) => renameSync(node.write('clock.new', `+${hours}h\n`), node.path('clock'));
  for (const node of lab.nodes) {
    setClock(node, 0);
    // The library leaves files there.
    await node.sh('mount -t tmpfs shm /dev/shm');
    const faking = [`LD_PRELOAD=${FAKETIME}`, `FAKETIME_TIMESTAMP_FILE=${node.path('clock')}`];
    faking.push('FAKETIME_NO_CACHE=1', 'FAKETIME_DONT_FAKE_MONOTONIC=1', 'NO_FAKE_STAT=1');
    node.program.splice(node.enter.length, 0, 'env', ...faking);
  }
  await form(lab.nodes);
  await n1.apply(webService(lab));
  await settlesOn(n1, 'web', 'n1');

  // The clocks are first put ahead, so that no step takes one to before the certificates were issued.
  for (const [owner, target, step] of [
    [n1, n2, -1],
    [n2, n1, +1],
  ]) {
    const others = [target, n3];
    for (const node of lab.nodes) setClock(node, 2);
    await isServedFor(lab, 1 / 3);
    const before = lab.lines('web.trace');
    const heal = await lab.drop(between([owner], others));
    const cutAt = Date.now();
    setClock(owner, 2 + step);
    for (const node of others) setClock(node, 2 - step);
    await settlesOn(target, 'web', target.name);
    expect([lab.lines('web.trace'), await owner.hasAddress(SERVICE_ADDRESS)]).toEqual([
      [...before, target.name],
      false,
    ]);
    // The guard's own log shows both that it saw the step and when it had finished.
    const { time } = JSON.parse(
      owner.lines('root/var/log/guard.log').findLast((line) => /taken them down/.test(line)),
    );
    const tookMs = Date.parse(time) - (2 + step) * 3_600_000 - cutAt;
    expect(tookMs).toBeGreaterThan(0);
    expect(tookMs).toBeLessThan(DEADTIME_MS);
    await heal();
    await untilWhole(lab.nodes);
  }
  expect(lab.lines('web.trace')).toEqual(['n1', 'n2', 'n1']);
});

test('after etcd was down for 2, 10 and 60 dead times, one node leads, with one set of controllers', async () => {
  const lab = await labCluster(3);
  const { nodes } = lab;
  const [n1] = nodes;
  // Each set of the leader's controllers tries to fetch a source once an interval, which its server can count.
  const intervalMs = 500;
  const serve = `require('http').createServer(({ socket }, response) => {
    console.log(socket.remoteAddress);
    response.writeHead(404).end();
  }).listen(80, '${addressOf(254)}')`;
  const server = launch([...lab.enter, process.execPath, '-e', serve], { env: lab.env });
  const fetches = () => server.stdout.split('\n').slice(0, -1);
  await n1.apply(gitSource('prod', `http://${addressOf(254)}/repo`, { interval: `${intervalMs}ms` }));
  await n1.applyReady(flag('web', { nodes: 'n1' }));
  // A third of the default, so that one minute stands for three.
  const deadtimeMs = 1000;
  await n1.ok('cluster', 'set', '--kw', `cluster.deadtime=${deadtimeMs}ms`);
  await until(async () => (await viewOf(n1)).deadtimeMs === deadtimeMs);

  for (const deadtimes of [2, 10, 60]) {
    const remedies = await Promise.all(nodes.map(stopEtcd));
    await pause(deadtimes * deadtimeMs);
    await Promise.all(remedies.map((remedy) => remedy()));
    for (const node of nodes) await settlesOn(node, 'web', 'n1');
    await untilWhole(nodes);

    const [first, since] = [fetches().length, performance.now()];
    await until(() => fetches().length >= first + 8);
    expect(performance.now() - since).toBeGreaterThan(6 * intervalMs);
    const leaders = new Set(await Promise.all(nodes.map(async (node) => (await viewOf(node)).leader)));
    const fetchers = nodes.filter(({ address }) => fetches().slice(-4).includes(address));
    expect([leaders.size, fetchers.map(({ name }) => name)]).toEqual([1, [...leaders]]);
  }
});

test('a leader that has not heard of its successor can write nothing', async () => {
  const store = openEtcdStore((await startEtcd()).url);
  const log = pino({ level: 'silent' });
  const ending = new AbortController();
  onTestFinished(() => ending.abort());
  /** Gives the store of the node's term. Its mirror stops there, like that of a daemon that has lost etcd. */
  const makeLeader = async (node) => {
    await changeMembership(store, (membership) => ({ ...membership, leader: node }));
    const mirror = new Mirror(store, log);
    await mirror.load();
    const following = new AbortController();
    void mirror.follow(following.signal);
    const led = await new Promise(
      (lead) => void leadWhenNamed({ node, store, mirror, log }, lead, ending.signal),
    );
    following.abort();
    return led;
  };
  const writes = async (led) =>
    (await led.transact({ preconditions: [], operations: [{ key: '/a', value: '' }] })).succeeded;
  await writeObjects(store, [newObject(membershipKind, { name: MEMBERSHIP_OBJECT }, { members: {} })]);
  const first = await makeLeader('n1');
  expect(await writes(first)).toBe(true);
  const second = await makeLeader('n2');
  expect([await writes(first), await writes(second)]).toEqual([false, true]);
  const third = await makeLeader('n1');
  expect([await writes(first), await writes(second), await writes(third)]).toEqual([false, false, true]);
});
