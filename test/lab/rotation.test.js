import { expect } from 'vitest';
import { nodeKind } from '../../crds/node.js';
import { parseJoinToken } from '../../src/cluster/join/join-token.js';
import { PeerConnection } from '../../src/cluster/peers/peers.js';
import { KEYS_PREFIX, NODE_LIFETIME_MS, PEER_CA_KEY } from '../../src/cluster/pki/cluster-keys.js';
import { PeerServiceDefinition } from '../../src/gen/kedge/peer/v1/peer_service.js';
import { makeNodeCertificate, newPrivateKey } from '../../src/secrets/certificates.js';
import { opened, secretPaths } from '../../src/secrets/secret-fields.js';
import { Vault } from '../../src/secrets/vault.js';
import { readAll } from '../../src/store/listing.js';
import { newObject, storeKey, writeObjects } from '../../src/store/objects.js';
import {
  form,
  loopbackNodes,
  memberSeenBy,
  settlesOn,
  untilWhole,
  viewOf,
  witnessedApp,
} from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  beatsTo,
  holdUp,
  identityOf,
  killAll,
  letGoOn,
  passwordOf,
  portsOpenTo,
  rotationOf,
  storeOf,
  untilHeldBy,
  untilStep,
} from '../support/rotation.js';
import { secret } from '../support/volumes.js';

const test = testNeeding('etcd', 'etcdctl', 'rsync', 'flock');
const ALL_PORTS = ['api', 'beats', 'etcdClients', 'etcdPeers'];
const at = ({ address, port }) => ['--address', address, '--port', String(port)];
const rotating = (node, key, ...more) => node.run('cluster', 'rotate', key, ...more);

/** A failover service that restarts for a changed Secret, and has data to sync. */
function manifestsFor(nodes) {
  const paths = nodes.map((node) => [`data@${node.name}`, node.path('data')]);
  const env = { data: nodes[0].path('data'), ...Object.fromEntries(paths) };
  const resources = {
    'fs#1': { type: 'directory', path: '{env.data}' },
    'sync#1': { src: '{env.data}' },
    'app#1': witnessedApp(nodes[0], 'web', { secrets_environment: 'PW=db/pw', restart_on_change: true }),
  };
  const spec = { nodes: nodes.map(({ name }) => name).join(' '), orchestrate: 'ha', env };
  return [secret('db', { pw: 'hunter2' }), service('web', resources, spec)];
}

/** Gives the way to check that nothing about the service has changed since. */
async function runWeb(nodes) {
  const [n1] = nodes;
  const manifests = manifestsFor(nodes);
  await n1.apply(...manifests);
  const look = async () => {
    await settlesOn(n1, 'web', 'n1');
    const instances = await n1.client.list({ kind: 'instance' });
    return {
      pid: await n1.pid('web'),
      starts: n1.lines('web.trace'),
      digests: instances.map(({ spec }) => spec.config.data_digest),
      generation: (await n1.client.get({ kind: 'sec', name: 'db' })).metadata.generation,
    };
  };
  const before = await look();
  expect(before).toMatchObject({ pid: expect.anything(), digests: nodes.map(() => expect.any(String)) });
  return async (members) => {
    for (const node of members) {
      expect(await passwordOf(node)).toBe('hunter2');
      expect((await node.apply(...manifests)).map(({ outcome }) => outcome)).toEqual([
        'unchanged',
        'unchanged',
      ]);
    }
    expect(await look()).toEqual(before);
  };
}

/** The keys of the store that have something sealed, and those of them that the vault opens. */
async function sealedIn(store, vault, revision) {
  const { entries } = revision ? await store.list('/kedge/', { revision }) : await readAll(store, '/kedge/');
  const sealed = entries.filter(({ value }) => value.includes('aes-256-gcm:'));
  const opens = ({ key, value }) => {
    if (key.startsWith(KEYS_PREFIX)) return vault.tryUnseal(value, key) !== undefined;
    // Nothing else may hold a sealed value, as nothing else is resealed.
    expect(secretPaths(JSON.parse(value)), key).not.toEqual([]);
    try {
      return Boolean(opened(JSON.parse(value), vault));
    } catch {
      return false;
    }
  };
  return { all: sealed.map(({ key }) => key), open: sealed.filter(opens).map(({ key }) => key) };
}

test("after both rotations a removed node's keys open nothing, and the service has not noticed", async () => {
  const [n1, n2, n3, n4] = await loopbackNodes(4);
  const nodes = [n1, n2, n3];
  await form([...nodes, n4]);
  const expectUntouched = await runWeb(nodes);
  await n1.ok('cluster', 'set', '--kw', 'cluster.secret=0123456789abcdef');
  await n1.ok('ca');
  const [token, backup] = [(await n1.ok('cluster', 'token')).trim(), await n1.client.backup()];
  const removed = await until(() => identityOf(n4).authorityKey && identityOf(n4));
  await n4.ok('cluster', 'leave');
  await untilWhole(nodes);

  const key = newPrivateKey();
  const authority = { certificate: removed.ca, key: removed.authorityKey };
  const validity = { now: Date.now(), lifetimeMs: NODE_LIFETIME_MS };
  const minted = { key, certificate: await makeNodeCertificate(authority, identityOf(n2), key, validity) };
  // The peer API alone also asks whether the name is a member's.
  expect(await portsOpenTo(n1, removed)).toEqual(ALL_PORTS.slice(1));
  expect(await portsOpenTo(n1, minted)).toEqual(ALL_PORTS);
  const stream = beatsTo(n1, removed);
  expect(await stream.isAnswered()).toBe(true);
  await n1.ok('web', 'sync');
  const epochs = async () => (await viewOf(n1)).members.map(({ name, epoch }) => [name, epoch]);
  const epochsBefore = await epochs();

  expect(await rotating(n2, 'peer-ca')).toMatchObject({
    code: 0,
    stdout: "the peers' CA has been replaced\n",
  });
  for (const node of nodes) {
    expect([await portsOpenTo(node, removed), await portsOpenTo(node, minted)]).toEqual([[], []]);
    expect(await portsOpenTo(node, identityOf(n2))).toEqual(ALL_PORTS);
  }
  expect(await stream.isAnswered()).toBe(false);
  const [store, oldVault] = [storeOf(n1), new Vault(removed, 'its disk')];
  expect(oldVault.unseal((await store.get(PEER_CA_KEY)).value, PEER_CA_KEY)).not.toMatch(/PRIVATE KEY/);
  const [before, revision] = [await sealedIn(store, oldVault), await store.revision()];
  expect([before.open, before.all.length]).toEqual([before.all, 5]);

  expect((await rotating(n3, 'secrets-key')).code).toBe(0);
  expect(await sealedIn(store, oldVault)).toEqual({ all: before.all, open: [] });
  await expect(sealedIn(store, oldVault, revision)).rejects.toMatchObject({ code: 'too-old' });
  const { secretsKey, spareKey } = identityOf(n1);
  expect([spareKey, secretsKey === removed.secretsKey]).toEqual([undefined, false]);
  await expectUntouched(nodes);
  expect(await epochs()).toEqual(epochsBefore);
  n1.write('data/row', 'after');
  await n1.ok('web', 'sync');
  expect(n3.read('data/row')).toBe('after');
  expect(await n1.ok('events')).toMatch(/Rotating.*replace the peers' CA.*Rotated/s);
  expect(await n1.ok('restore', n1.write('backup', backup), '--overwrite')).toBe(
    'node/n4  skipped  there is no such node here\n',
  );

  expect((await n4.run('cluster', 'join', token, ...at(n4))).stderr).toMatch(
    /before the peers' CA was replaced/,
  );
  const fresh = (await n1.ok('cluster', 'token')).trim();
  const older = new PeerConnection({ ca: identityOf(n1).ca }, 'n1', n1);
  const admit = (text) =>
    older.stubs(PeerServiceDefinition).admit({
      secret: parseJoinToken(text).secret,
      node: 'n4',
      address: n4.address,
      port: n4.port,
      publicKey: key,
    });
  await expect(admit(token)).rejects.toThrow('the token is not known');
  await expect(admit(fresh)).rejects.toThrow('the Kedge on n4 would misread; upgrade it');
  older.close();
  await n4.ok('cluster', 'join', fresh, ...at(n4));
  await n4.ok('cluster', 'renew');
  await expectUntouched([n4]);
  await n4.apply(secret('db', { pw: 'changed' }));
  await until(() => n1.lines('web.trace').length === 2);
});

test('a node that is down holds a rotation up until it is back or removed, and a kill at any step loses nothing', async () => {
  const [n1, n2, n3, n4] = await loopbackNodes(4);
  const nodes = await form([n1, n2, n3]);
  const expectUntouched = await runWeb([n1]);
  const token = (await n1.ok('cluster', 'token')).trim();
  const first = await until(() => identityOf(n1).authorityKey && identityOf(n1));
  // etcd restarts in this order, so only the last node can hold up a step with restarts that the others have taken.
  const { etcdNodes } = await until(async () => {
    const { spec } = await n1.client.get({ kind: 'membership', name: 'cluster' });
    return spec.terms.voters.length === 3 && spec;
  });
  const [, second, last] = etcdNodes.map((name) => nodes.find((node) => node.name === name));

  async function killAtEachStep() {
    for (const [index, step] of ['prepare', 'accept', 'use', 'drop'].entries()) {
      const [holder, next] = index % 2 === 0 ? [second, last] : [last, second];
      await untilHeldBy(n1, step, holder);
      await killAll(holder);
      if (step === 'use') await n1.killDaemon().then(() => n1.start());
      if (step !== 'drop') holdUp(next);
      letGoOn(holder);
      await holder.start();
    }
    await untilStep(n1, 'done');
  }

  holdUp(second);
  const interrupted = n1.launch(['cluster', 'rotate', 'secrets-key']);
  await until(() =>
    new RegExp(`step 1 of 4.*${second.name} \\(.*rotation.json`, 's').test(interrupted.stderr),
  );
  interrupted.child.kill('SIGINT');
  await interrupted.ended;
  const [doctor, other, joining] = await Promise.all([
    n1.run('doctor'),
    rotating(n2, 'peer-ca'),
    n4.run('cluster', 'join', token, ...at(n4)),
  ]);
  expect(doctor.stdout).toMatch(/rotation of the Secrets' key is unfinished, at step 1 of 4/);
  expect(other.stderr).toMatch(/CA cannot be replaced while the Secrets' key is being replaced/);
  expect(joining.stderr).toMatch(/no node can join while/);
  const again = n1.launch(['cluster', 'rotate', 'secrets-key']);
  await until(() => again.stderr.includes('is being replaced already'));
  await killAtEachStep();
  expect([(await again.ended).code, (await rotationOf(n1)).serial]).toEqual([0, 1]);
  expect((await sealedIn(storeOf(n1), new Vault(first, 'its disk'))).open).toEqual([]);

  holdUp(second);
  await n1.client.recovery.rotate({ key: 'peer-ca' });
  await killAtEachStep();
  await untilWhole(nodes);
  for (const node of nodes) expect(await portsOpenTo(node, first)).toEqual([]);
  await expectUntouched(nodes);

  holdUp(n2);
  await n1.client.recovery.rotate({ key: 'secrets-key' });
  await untilHeldBy(n1, 'prepare', n2);
  await n3.close();
  letGoOn(n2);
  const waiting = n1.launch(['cluster', 'rotate', 'secrets-key']);
  await until(() => /step 2 of 4.*waiting for n3 \(evicted; .*cluster leave n3/s.test(waiting.stderr));
  await expectUntouched([n1, n2]);
  await n1.ok('cluster', 'leave', 'n3');
  expect(await waiting.ended).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/n3 was removed meanwhile/),
  });

  // Each restart of etcd now takes the quorum along.
  const { epoch } = await memberSeenBy(n1, 'n1');
  expect((await rotating(n2, 'peer-ca')).code).toBe(0);
  await expectUntouched([n1, n2]);
  expect((await memberSeenBy(n1, 'n1')).epoch).toBe(epoch);
});

test('a rotation is refused while a node that has been admitted has yet to say which Kedge it runs', async () => {
  const [n1, { address, port }] = await loopbackNodes(2);
  await form([n1]);
  const token = parseJoinToken((await n1.ok('cluster', 'token')).trim());
  const older = new PeerConnection({ ca: identityOf(n1).ca }, 'n1', n1);
  const request = { node: 'n2', address, port, hasEtcd: true, settingsJson: '{"spec":{}}' };
  await older
    .stubs(PeerServiceDefinition)
    .admit({ ...request, secret: token.secret, publicKey: newPrivateKey() });
  older.close();
  await expect(n1.client.recovery.rotate({ key: 'secrets-key' })).rejects.toThrow('n2 is still joining');
  await n1.ok('cluster', 'leave', 'n2');
  await n1.ok('cluster', 'rotate', 'secrets-key');
});

test("with an etcd of the user's, a snapshot from before a rotation is refused, and a later one is used", async () => {
  const [etcd, [n1]] = await Promise.all([startEtcd(), loopbackNodes(1)]);
  await form([n1], { init: ['--etcd', etcd.url] });
  await n1.apply(secret('db', { pw: 'hunter2' }));
  const older = {
    ...newObject(nodeKind, { name: 'older' }, {}),
    status: { version: '0.1.0', conditions: [] },
  };
  const store = storeOf(n1);
  await writeObjects(store, [older]);
  expect((await rotating(n1, 'secrets-key')).stderr).toMatch(/older would misread it; upgrade/);
  await store.transact({ preconditions: [], operations: [{ key: storeKey('Node', '/older') }] });
  await etcd.saveSnapshot('earlier');
  expect((await rotating(n1, 'peer-ca')).stderr).toMatch(/the etcd is yours, and so is its TLS/);
  await n1.ok('cluster', 'rotate', 'secrets-key');
  await etcd.saveSnapshot('later');
  await n1.apply(secret('db', { pw: 'newer' }));

  await etcd.restoreSnapshot('earlier');
  await until(() => n1.read('root/var/log/daemon.log').includes('from before a key was replaced'));
  await etcd.restoreSnapshot('later');
  await until(async () => (await passwordOf(n1)) === 'hunter2');

  // The last node takes the keys along.
  await n1.ok('cluster', 'leave');
  await n1.ok('cluster', 'rotate', 'secrets-key');
  await form([n1]);
  expect(await passwordOf(n1)).toBe('hunter2');
});
