import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { connect } from 'node:tls';
import pino from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { ClusterKeys, DAY_MS } from '../../src/cluster/pki/cluster-keys.js';
import { ClusterEvalContext } from '../../src/config/cluster-eval-context.js';
import { NetworkListener } from '../../src/daemon/listener.js';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { Mirror } from '../../src/runtime/mirror.js';
import { makeAuthority, makeClientCertificate, newPrivateKey } from '../../src/secrets/certificates.js';
import { Vault } from '../../src/secrets/vault.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { daemon, freePort, sandbox, until } from '../support/fixtures.js';
import { flag } from '../support/git.js';
import { listeningDaemon, relayTo, remoteClient, user } from '../support/remote.js';
import { succeed } from '../support/sandbox.js';

const validity = () => ({ now: Date.now(), lifetimeMs: DAY_MS });

/** Opens a watch, and gives the promise of the error that ends it. */
async function openWatch(client) {
  const events = client.watch({ kind: 'svc' });
  await events.next();
  return { ended: events.next().catch((error) => error) };
}

test('the listener is off until a setting asks for it, and a port that is taken is reported', async () => {
  const box = await daemon();
  const address = async (one = box) => (await one.client.daemon.status({})).listenAddress;
  expect(await box.ok('daemon', 'status')).toMatch(/Listener: +off/);
  const port = await freePort();
  const settings = ['node', 'set', '--kw', 'listener.addr=127.0.0.1', '--kw', `listener.port=${port}`];
  await box.ok(...settings);
  expect(await until(address)).toBe(`127.0.0.1:${port}`);

  const second = sandbox();
  expect((await second.run('daemon', 'start', '--listen', `127.0.0.1:${port}`)).stderr).toContain(
    'EADDRINUSE',
  );
  await (await second.start()).ok(...settings);
  await until(async () => (await second.ok('events')).includes('ListenFailed'));

  await box.ok('node', 'unset', '--kw', 'listener.addr');
  await until(async () => (await address()) === '');
});

test('a context takes the CLI to a remote cluster, by token or by certificate', async () => {
  const { box, server, ca } = await listeningDaemon();
  await box.apply(user('ada', 'admin:demo'));
  const laptop = sandbox();
  const add = (name, ...proof) =>
    laptop.run('context', 'add', name, '--server', server, '--ca', laptop.write('ca.crt', ca), ...proof);
  const token = await box.ok('token', 'create', 'ada', '--duration', '1h');
  await box.ok('certificate', 'create', 'ada', '--out-dir', laptop.folder);
  expect((await add('none')).stderr).toContain('needs either a token');
  await add('prod', '--token-file', laptop.write('token', Buffer.from(`\ufeff${token}`, 'utf16le')));
  await add('by-cert', '--certificate', 'ada.crt', '--key', 'ada.key');
  for (const file of ['contexts.conf', 'ada.key'])
    expect(statSync(laptop.path(file)).mode & 0o777).toBe(0o600);

  expect((await laptop.run('whoami')).stderr).toContain('no daemon answers');
  expect(await laptop.ok('whoami', '--context', 'by-cert')).toBe('user/ada admin:demo\n');
  expect((await laptop.run('--context=prd', 'whoami')).stderr).toContain('did you mean "prod"');
  await laptop.ok('context', 'use', 'prod');
  await laptop.ok('apply', '--wait', '-f', laptop.write('web.json', flag('web', {}, { namespace: 'demo' })));
  await laptop.ok('demo/svc/web', 'stop', '--wait');
  expect(await laptop.ok('mon')).toMatch(/n1[\s\S]*demo\/svc\/web +down/);
  expect((await laptop.run('daemon', 'stop', '--context', 'prod')).code).toBe(2);
  expect((await laptop.run('daemon', 'stop')).stderr).toContain('no daemon is running');

  await box.ok('daemon', 'restart');
  expect(await laptop.ok('*', 'ls')).toBe('demo/svc/web\n');
  await expect(succeed(['grep', '-rqF', token.trim(), box.root])).rejects.toThrow('exited with 1');
  laptop.write('ca.crt', (await makeAuthority(undefined, validity())).certificate);
  expect((await laptop.run('whoami')).stderr).toContain("was not issued by this context's CA");
  laptop.write('contexts.conf', 'current = prod\n[prod]\nsever = x\n');
  expect((await laptop.run('whoami')).stderr).toContain('did you mean "server"');
});

test('revoking, expiring, regranting and deleting the user each end the open streams', async () => {
  const { box, login } = await listeningDaemon();
  const endings = [
    [({ tokenId }) => box.ok('token', 'revoke', tokenId), 'unauthenticated'],
    [() => box.apply(user('ada', 'guest:other')), 'denied'],
    [() => box.ok('delete', 'user', 'ada'), 'unauthenticated'],
  ];
  let client;
  for (const [end, code] of endings) {
    client = await login('ada', ['guest:demo']);
    const { ended } = await openWatch(client);
    await end(client);
    expect(await ended).toMatchObject({ code });
  }
  // A new user of the same name inherits nothing.
  const brief = await login('ada', ['root'], 5);
  await expect(client.access.whoAmI({})).rejects.toMatchObject({ code: 'unauthenticated' });
  expect(await (await openWatch(brief)).ended).toMatchObject({
    code: 'unauthenticated',
    message: expect.stringContaining('expired'),
  });
  await expect(brief.access.whoAmI({})).rejects.toMatchObject({ code: 'unauthenticated' });
  await until(async () => (await box.client.list({ kind: 'token' })).length === 0);
});

test('a certificate counts only while it is on record', async () => {
  const { box, server, ca } = await listeningDaemon();
  await box.apply(user('ada', 'root'));
  const key = newPrivateKey();
  const forged = await makeClientCertificate(
    await makeAuthority(undefined, validity()),
    'ada',
    key,
    validity(),
  );
  await expect(
    remoteClient({ server, ca, key, certificate: forged }).access.whoAmI({}),
  ).rejects.toMatchObject({ code: 'unauthenticated' });
  await box.ok('certificate', 'create', 'ada');
  const client = remoteClient({ server, ca, key: box.read('ada.key'), certificate: box.read('ada.crt') });
  const { ended } = await openWatch(client);
  await box.ok('certificate', 'revoke', (await box.json('certificate', 'list')).items[0].metadata.name);
  expect(await ended).toMatchObject({ code: 'unauthenticated' });
});

test("the client checks that the server's certificate carries the address that it called", async () => {
  const { server, ca, login } = await listeningDaemon();
  const { token } = await login('ada', []);
  const relay = await relayTo(server, '127.0.0.2');
  await expect(remoteClient({ server: relay.address, ca, token }).access.whoAmI({})).rejects.toThrow(
    'listener.names',
  );
});

test('every change leaves an event that names who made it, and holds no secret', async () => {
  const { box, login } = await listeningDaemon();
  const ada = await login('ada', ['admin:demo']);
  const metadata = { name: 'web', namespace: 'demo' };
  const [svc, sec] = ['svc', 'sec'].map((kind) => ({ kind, ...metadata }));
  await ada.apply([
    { manifest: flag('web', {}, metadata) },
    { manifest: { apiVersion: 'kedge/v1', kind: 'Secret', metadata, spec: {} } },
  ]);
  await ada.apply([{ manifest: flag('dry', {}, { namespace: 'demo' }) }], { dryRun: true });
  await ada.config.editKeywords({ ref: svc, edits: [{ key: 'comment', operator: '=', value: 'x' }] });
  await ada.actions.act({ ref: svc, action: Action.STOP }).next();
  await ada.config.writeKeys({ ref: sec, writes: [{ key: 'pw', value: Buffer.from('hunter2') }] });
  await ada.config.readKey({ ref: sec, key: 'pw' });
  await Promise.all([svc, sec].map((ref) => ada.delete(ref)));
  const by = async (name) =>
    (await box.client.list({ kind: 'event' }))
      .filter(({ spec }) => spec.by === name)
      .map(({ spec }) => `${spec.subject.kind} ${spec.reason}`)
      .sort();
  await until(async () => (await by('user/ada')).includes('Secret Decoded'));
  expect(await by('user/ada')).toEqual([
    ...['Configured', 'Created', 'Decoded', 'Deleted'].map((reason) => `Secret ${reason}`),
    ...['Configured', 'Created', 'Deleting', 'Ordered'].map((reason) => `Service ${reason}`),
  ]);
  expect(await by('local')).toEqual(['Credential Issued', 'User Created']);
  expect(await box.ok('events', '-o', 'json')).not.toContain('hunter2');
});

test('certificates are renewed while the listener runs, and clients keep the CA that they have', async () => {
  const box = sandbox();
  const log = pino({ enabled: false });
  const store = new LmdbStore(box.path('store'));
  const keys = new ClusterKeys(store, await Vault.open(box.path('key')));
  const evalContext = new ClusterEvalContext(
    { nodename: 'n1', etc: box.folder, var: box.folder, program: 'kedge' },
    catalog,
  );
  const listener = new NetworkListener(
    { keys, mirror: new Mirror(store, log), evalContext: () => evalContext },
    log,
    '127.0.0.1:0',
  );
  onTestFinished(() => listener.close().then(() => store.close()));
  const served = async (ca) => {
    const socket = connect({
      host: '127.0.0.1',
      port: Number(listener.address.split(':')[1]),
      ca,
      ALPNProtocols: ['h2'],
    });
    await once(socket, 'secureConnect');
    const { serialNumber } = socket.getPeerCertificate();
    socket.destroy();
    return serialNumber;
  };

  const first = (await keys.authority(Date.now() - 2500 * DAY_MS)).certificate;
  await listener.settle(Date.now() - 100 * DAY_MS);
  await expect(served(first)).rejects.toThrow('certificate has expired');
  await listener.settle(Date.now() - 30 * DAY_MS);
  const serial = await served(first);
  await listener.settle();
  expect(await served(first)).toBe(serial);
  const renewed = (await keys.authority()).certificate;
  expect(Date.parse(new X509Certificate(renewed).validTo)).toBeGreaterThan(
    Date.parse(new X509Certificate(first).validTo),
  );
  expect(await served(renewed)).toBe(serial);
});
