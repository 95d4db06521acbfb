import { expect, onTestFinished, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { FencingController } from '../../controllers/membership/fencing.js';
import { needsProofOfDeath } from '../../controllers/service/scheduling/candidates.js';
import { instanceKind } from '../../crds/instance.js';
import { membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { ilo } from '../../src/cluster/fencing/ilo.js';
import { devicesFor } from '../../src/cluster/fencing/stonith-devices.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import { PeerSilence } from '../../src/cluster/quorum/peer-silence.js';
import { nextPairStep, partnerOf } from '../../src/cluster/quorum/two-nodes.js';
import { ClusterEvalContext } from '../../src/config/cluster-eval-context.js';
import { Mirror } from '../../src/runtime/mirror.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { newObject, objectKey, writeObjects } from '../../src/store/objects.js';
import { sandbox, service } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/until.js';

const membershipOf = (voters, changes = {}, members = {}) => ({
  terms: { voters, deadtimeMs: 3000 },
  keepaliveMs: 250,
  etcdNodes: voters,
  members: { ...Object.fromEntries(voters.map((node) => [node, {}])), ...members },
  ...changes,
});

function stepOf(facts) {
  const usual = {
    membership: membershipOf(['a', 'b']),
    self: 'a',
    silentMs: 3000,
    hasMet: true,
    hasDevice: true,
  };
  return nextPairStep({ ...usual, delayMs: 10_000, ...facts }).type;
}

test('the first of two voters fences after the dead time, and the second only after the delay', () => {
  expect([2999, 3000].map((silentMs) => stepOf({ silentMs }))).toEqual(['none', 'stonith']);
  expect([12_999, 13_000].map((silentMs) => stepOf({ self: 'b', silentMs }))).toEqual(['wait', 'stonith']);
});

test('after a failure each waits for its next turn, so the two never start together', () => {
  const nextAfter = (self, failedAtMs) => {
    let silentMs = failedAtMs;
    while (stepOf({ self, failedAtMs, silentMs }) === 'wait') silentMs += 500;
    return silentMs;
  };
  expect([3000, 11_000, 24_000].map((at) => nextAfter('a', at))).toEqual([23_000, 23_000, 43_000]);
  expect([13_500, 21_000, 74_000].map((at) => nextAfter('b', at))).toEqual([33_000, 33_000, 93_000]);
});

test('a node that has not met its partner neither fences it nor goes on alone', () => {
  const membership = membershipOf(['a', 'b'], {}, { b: { absence: 'shut down' } });
  expect([stepOf({ hasMet: false }), stepOf({ membership, hasMet: false })]).toEqual(['stuck', 'stuck']);
  expect([stepOf({ hasDevice: false }), stepOf({ membership, hasDevice: false })]).toEqual([
    'stuck',
    'go on alone',
  ]);
});

test('only a voter has a partner, and only while no third node has a part in etcd', () => {
  const learning = membershipOf(['a'], { etcdNodes: ['a', 'b'] });
  expect([partnerOf(learning, 'a'), partnerOf(learning, 'b')]).toEqual(['b', undefined]);
  expect(partnerOf(membershipOf(['a', 'b'], { etcdNodes: ['a', 'b', 'c'] }), 'a')).toBeUndefined();
});

test("a pause between the guard's statuses does not count as a peer's silence", () => {
  const peerSilence = new PeerSilence();
  const take = (rx, now) =>
    peerSilence.take({ peers: { b: { links: { 'hb#0': { rx } } } } }, membershipOf(['a', 'b']), now);
  take(true, 0);
  take(false, 250);
  take(false, 60_000);
  expect([peerSilence.isHeard('b'), peerSilence.silentMs('b')]).toEqual([false, 1500]);
});

function namesOfDevices(victim, { nodes, sections = {}, services = [] }) {
  const facts = {
    cluster: { uid: '', spec: { sections } },
    nodes: nodes.map((name) => ({ name, labels: {} })),
  };
  const evalContext = new ClusterEvalContext(
    { nodename: 'a', etc: '/', var: '/', program: '' },
    catalog,
    facts,
  );
  const declarations = {
    reader: { list: () => services },
    catalog,
    evalContext,
    membership: membershipOf(nodes),
  };
  return devicesFor(victim, declarations).map(({ name }) => name);
}

test("a device is never taken for another node's", () => {
  const sections = {
    'stonith#1': { target: 'peer' },
    'stonith#b': { target: 'b' },
    'stonith#gone': { target: 'x' },
  };
  expect(namesOfDevices('b', { nodes: ['a', 'b'], sections })).toEqual(['stonith#1', 'stonith#b']);
  expect(namesOfDevices('b', { nodes: ['a', 'b', 'c'], sections })).toEqual(['stonith#b']);
  expect(namesOfDevices('a', { nodes: ['a', 'b'], sections })).toEqual([]);
  const on = (name, nodes) => service(name, { 'stonith#1': { target: name } }, { nodes });
  const services = [on('ab', 'a b'), on('bc', 'b c'), on('ac', 'a c'), on('abc', 'a b c')];
  expect(namesOfDevices('b', { nodes: ['a', 'b', 'c'], services })).toEqual(['stonith#1 of ab']);
});

test('a section for another pair or for other nodes is no device, and a broken one hides none', () => {
  const names = (victim, section) =>
    namesOfDevices(victim, { nodes: ['a', victim], sections: { 'stonith#1': section } });
  const pair = { 'target@a': 'b-ilo', 'target@b': 'a-ilo' };
  expect([names('b', pair), names('c', pair)]).toEqual([['stonith#1'], []]);
  expect(names('b', { type: 'ilo', 'target@b': 'a-ilo' })).toEqual([]);
  const sections = { 'stonith#c': { target: '{target}' }, 'stonith#b': { target: 'b' } };
  expect(namesOfDevices('b', { nodes: ['a', 'b', 'c'], sections })).toEqual(['stonith#b']);
});

/** The user and the key with which an iLO is called. */
async function loginFrom(authConf) {
  const box = sandbox();
  box.write('auth.conf', authConf);
  let login;
  const capture = async ({ argv }) => {
    login = ['-l', '-i'].map((flag) => argv[argv.indexOf(flag) + 1]);
    return { code: 0, stdout: 'status=0', stderr: '' };
  };
  const host = { paths: { etc: box.folder }, processes: { capture } };
  await ilo.powerOff({ host, values: { target: 'ilo.lan' }, credentials: {} });
  return login;
}

testNeeding('ssh')("auth.conf is read in OpenSVC's dialect, and a fault in it is placed", async () => {
  for (const text of [
    '[ilo.lan]\nusername: ops#1\nkey: /k;1 # old\n',
    '[DEFAULT]\nusername = ops#1\nkey = /other\n[ ILO.lan ] ; rack 4\nKey = "/k;1"\n',
    Buffer.from('\uFEFF[ilo.lan]\r\nusername = ops#1\r\n  key = /k;1\r\n', 'utf16le'),
  ])
    expect(await loginFrom(text)).toEqual(['ops#1', '/k;1']);
  await expect(loginFrom(Buffer.from('[a]\n# ren\xe9\n', 'latin1'))).rejects.toThrow(/auth.conf:2: .*UTF-8/);
});

test.for([
  [{}, 'needs one of command, agent and target'],
  [{ type: 'ilo', command: 'true' }, 'a device of the type ilo needs target'],
  [{ target: 'ilo', agent: 'fence_ilo' }, 'takes only one of'],
  [{ type: 'ipmi', target: 'ilo' }, 'command, ilo'],
  [{ target: '-oProxyCommand=x' }, 'a host name or an address'],
  [{ agent: 'fence_ipmilan', options: 'ip=1 password=x' }, 'a password belongs in a Secret'],
  [{ agent: 'fence_ipmilan', options: 'action=status' }, 'set by the keyword `action`'],
  [{ agent: 'fence_ipmilan', credentials: 'cfg/bmc' }, 'the path of a Secret'],
])('a device such as %j is refused', async ([section, message]) => {
  const box = sandbox();
  const cluster = { apiVersion: 'kedge/v1', kind: 'Cluster', metadata: { name: 'cluster' } };
  const file = box.write('c.json', {
    ...cluster,
    spec: { sections: { 'stonith#n1': { comment: 'x', ...section } } },
  });
  expect(await box.run('validate', '-f', file)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(message),
  });
});

test("a shared disk is released twice the watchdog's time after an eviction, unless its service asks for stonith", async () => {
  const [store, ending] = [new LmdbStore(scratchFolder()), new AbortController()];
  onTestFinished(() => ending.abort() ?? store.close());
  const spec = { node: 'b', isExclusive: true, claim: { epoch: 1, isFenced: true } };
  const status = { resources: { 'disk#1': { type: 'disk.loop', shared: true } } };
  const instance = { ...newObject(instanceKind, { name: 'db', namespace: 'root' }, spec), status };
  const membership = membershipOf(
    ['a', 'b', 'c'],
    {},
    { b: { epoch: 1, absence: 'evicted', watchdogMs: 100 } },
  );
  await writeObjects(store, [
    newObject(membershipKind, { name: 'cluster' }, membership),
    newObject(nodeKind, { name: 'b' }, {}),
    instance,
  ]);
  const mirror = new Mirror(store, console);
  await mirror.load();
  void mirror.follow(ending.signal);
  const controller = new FencingController('a', { store, mirror }, { devices: () => [] });
  const woken = [];
  controller.start((key) => woken.push(key));
  const reconcile = () => controller.reconcile(objectKey({ name: 'b' }), mirror);
  const victim = () => mirror.get(membershipKind, MEMBERSHIP_KEY).spec.members.b;

  expect((await reconcile()).afterMs).toBeCloseTo(200);
  expect([needsProofOfDeath(instance, victim()), victim().stonith]).toEqual([true, undefined]);
  await until(async () => (await reconcile()) && !needsProofOfDeath(instance, victim()));
  expect(needsProofOfDeath({ spec: { ...spec, needsStonith: true } }, victim())).toBe(true);

  // Only the instances of the evicted node wake it, and it sees one that is claimed late.
  const late = (node) =>
    newObject(instanceKind, { name: node, namespace: 'root' }, { ...spec, node, needsStonith: true });
  await mirror.reached(await writeObjects(store, [late('a'), late('b')]));
  await reconcile();
  expect([woken, victim().stonith.obstacle]).toEqual([['/b'], 'no stonith device is declared for it']);
});
