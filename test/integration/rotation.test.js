import { once } from 'node:events';
import { mkdirSync, readFileSync, rmdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { identityChanges } from '../../src/cluster/membership/identity-changes.js';
import { dialSender, SyncPort } from '../../src/cluster/peers/sync-port.js';
import { CA_KEY, SEAL_KEY } from '../../src/cluster/pki/cluster-keys.js';
import { ROTATION_KEY } from '../../src/rotation/record.js';
import { sealingWrites } from '../../src/rotation/resealing.js';
import { makeAuthority, makeNodeCertificate, newPrivateKey } from '../../src/secrets/certificates.js';
import { newSecretsKey } from '../../src/secrets/keyring.js';
import { publicSealKey, sealedPlace, unseal } from '../../src/secrets/seal.js';
import { opened } from '../../src/secrets/secret-fields.js';
import { Vault } from '../../src/secrets/vault.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { writingThrough } from '../../src/store/store.js';
import { daemon, freePort, service, simple, until } from '../support/fixtures.js';
import { passwordOf, rotationOf } from '../support/rotation.js';
import { scratchFolder } from '../support/scratch.js';
import { secret } from '../support/volumes.js';

test('what is sealed after a rotation is closed to the old key, and what was sealed before still opens', async () => {
  const box = await daemon();
  const sealedAs = async (pw) =>
    box.write(`${pw}.yaml`, await box.ok('seal', '-f', box.write('plain.json', secret('db', { pw }))));
  const [before, oldPublic] = [await sealedAs('before'), await box.ok('seal', '--print-key')];
  const passphrase = ['--passphrase-file', box.write('passphrase', 'a long enough passphrase')];
  await box.ok('backup', box.path('backup'), ...passphrase);
  await box.ok('daemon', 'stop');
  const store = new LmdbStore(box.path('root/var/store'));
  const secretsKey = readFileSync(box.path('root/var/store/secrets.key'), 'base64');
  const oldKey = JSON.parse(
    new Vault({ secretsKey }, 'file').unseal((await store.get(SEAL_KEY)).value, SEAL_KEY),
  );
  await store.close();
  expect(publicSealKey(oldKey)).toBe(oldPublic);

  await box.start();
  await box.ok('cluster', 'rotate', 'secrets-key');
  const after = await sealedAs('after');
  const withOldKey = (file) => {
    const manifest = parse(readFileSync(file, 'utf8'));
    return unseal(manifest.spec.sealedData.pw, sealedPlace(manifest, 'pw'), oldKey)?.toString();
  };
  expect([before, after].map(withOldKey)).toEqual(['before', undefined]);
  await box.ok('restore', box.path('backup'), ...passphrase);
  for (const [pw, file] of Object.entries({ before, after })) {
    await box.ok('apply', '-f', file);
    expect(await passwordOf(box)).toBe(pw);
  }
});

test("a lone node replaces the Secrets' key through a kill, and restarts nothing", async () => {
  const box = await daemon();
  const app = simple('sleep 3000', { secrets_environment: 'PW=db/pw', restart_on_change: true });
  const manifests = [secret('db', { pw: 'hunter2' }), service('web', { 'app#1': app })];
  await box.apply(...manifests);
  await box.reaches('web', 'ready');
  const [pid, ca] = [await box.pid('web'), await box.ok('ca')];
  const oldKey = readFileSync(box.path('root/var/store/secrets.key'));
  expect(oldKey.length).toBe(32);
  expect((await box.run('cluster', 'rotate', 'peer-ca')).stderr).toMatch(/this node is in no cluster/);

  const draft = box.path('root/var/store/secrets.key.durable');
  mkdirSync(draft);
  expect(await box.run('cluster', 'rotate', 'secrets-key', '--timeout', '1s')).toMatchObject({
    stdout: '',
    stderr: expect.stringMatching(/it is still waiting for n1.*the daemons carry on/),
  });
  await until(async () => (await rotationOf(box)).awaited[0].obstacle);
  await expect(box.client.cluster.init({ address: '127.0.0.1' })).rejects.toThrow(
    'no cluster can be founded while',
  );
  await box.killDaemon();
  rmdirSync(draft);
  await box.start();
  await until(async () => (await rotationOf(box)).step === 'done');
  expect(await box.ok('cluster', 'rotate', 'secrets-key')).toBe("the Secrets' key has been replaced\n");

  await box.ok('daemon', 'stop');
  const store = new LmdbStore(box.path('root/var/store'));
  const stored = JSON.parse((await store.get('/kedge/objects/Secret/root/db')).value);
  await store.close();
  expect(() => opened(stored, new Vault({ secretsKey: oldKey.toString('base64') }, 'file'))).toThrow(
    'cannot decrypt',
  );
  await box.start();
  expect((await box.apply(...manifests)).map(({ outcome }) => outcome)).toEqual(['unchanged', 'unchanged']);
  await box.reaches('web', 'ready');
  expect([await passwordOf(box), await box.pid('web'), await box.ok('ca')]).toEqual(['hunter2', pid, ca]);
  await box.apply(secret('db', { pw: 'changed' }));
  await until(async () => ![pid, undefined].includes(await box.pid('web')));
});

test('a write that is on its way while the node changes its key is stored under the new one', async () => {
  const store = new LmdbStore(scratchFolder());
  onTestFinished(() => store.close());
  const [old, next] = [newSecretsKey(), newSecretsKey()];
  const vault = new Vault({ secretsKey: old }, 'file');
  const slow = writingThrough(store, async (transaction) => {
    if (vault.keyring.secretsKey === old) {
      vault.use({ secretsKey: next, rootKey: old });
      await store.transact({ preconditions: [], operations: [{ key: ROTATION_KEY, value: '{}' }] });
    }
    return store.transact(transaction);
  });
  const write = () =>
    sealingWrites(slow, vault).transact({
      preconditions: [{ key: CA_KEY, revision: 0 }],
      operations: [{ key: CA_KEY, value: vault.seal('text', CA_KEY) }],
    });
  expect([(await write()).succeeded, (await write()).succeeded]).toEqual([true, false]);
  expect(new Vault({ secretsKey: next }, 'file').unseal((await store.get(CA_KEY)).value, CA_KEY)).toBe(
    'text',
  );
});

test('the port for syncs refuses the old authority once that is dropped, even with a ticket', async () => {
  const [address, validity] = ['127.0.0.1', { now: Date.now(), lifetimeMs: 3_600_000 }];
  const [old, next] = [await makeAuthority(undefined, validity), await makeAuthority(undefined, validity)];
  const keysOf = async (node, authority, other, key = newPrivateKey()) => ({
    node,
    key,
    ca: authority.certificate + other.certificate,
    certificate: await makeNodeCertificate(authority, { node, address }, key, validity),
  });
  const sender = await keysOf('n1', next, old);
  const port = new SyncPort(sender, { address, port: await freePort() });
  onTestFinished(() => port.close());
  const { signal } = new AbortController();
  const send = async (receiver) => {
    // As the receiver's call does, it lasts as long as the connection.
    const fetch = async (request) => {
      const link = await dialSender(receiver, address, request, signal);
      await once(link.signal, 'abort');
      throw link.signal.reason;
    };
    (await port.open('n2', fetch, signal)).close();
    return 'taken';
  };
  const [stale, current] = [await keysOf('n2', old, next), await keysOf('n2', next, old)];
  expect([await send(stale), await send(current)]).toEqual(['taken', 'taken']);
  identityChanges.call(Object.assign(sender, { ca: next.certificate }));
  await expect(send(stale)).rejects.toThrow('the other node has hung up');
  expect(await send(current)).toBe('taken');
});
