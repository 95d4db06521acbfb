import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect } from 'vitest';
import { readIdentity, rewriteIdentity } from '../../src/cluster/membership/identity.js';
import { PORTS } from '../../src/cluster/membership/members.js';
import { DAY_MS, NODE_LIFETIME_MS } from '../../src/cluster/pki/cluster-keys.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { makeAuthority, makeNodeCertificate } from '../../src/secrets/certificates.js';
import { loopbackCluster, settlesOn, untilWhole, viewOf, witnessedApp } from '../support/cluster.js';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('etcd', 'rsync', 'flock');
const YEAR_MS = 365 * DAY_MS;
const identityOf = (node) => readIdentity(resolvePaths(node.env));
const serialOf = (node) => new X509Certificate(identityOf(node).certificate).serialNumber;
const yearsLeft = (time) => Math.round((Date.parse(time) - Date.now()) / YEAR_MS);
const statusOf = async (asked, { name }) => (await asked.client.get({ kind: 'node', name })).status;

async function presentedAt(node, offset) {
  const { ca, certificate: cert, key } = identityOf(node);
  const socket = connect({
    host: node.address,
    port: node.port + offset,
    ca,
    cert,
    key,
    ALPNProtocols: ['h2', 'http/1.1'],
  });
  await once(socket, 'secureConnect');
  const { serialNumber } = socket.on('error', () => {}).getPeerX509Certificate();
  socket.destroy();
  return serialNumber;
}

async function untilPresented(node, offsets = Object.values(PORTS)) {
  for (const offset of offsets) await until(async () => (await presentedAt(node, offset)) === serialOf(node));
}

async function ownPids(node) {
  const { guardPid, etcdPid } = await viewOf(node);
  return [(await node.client.daemon.status({})).pid, guardPid, etcdPid];
}

/** Gives a node that is off the certificates that it would have after years. They end after these times. */
async function age(node, { leftMs, authorityLeftMs }) {
  const identity = identityOf(node);
  const ending = (ms) => ({ now: Date.now() - 10 * YEAR_MS, lifetimeMs: 10 * YEAR_MS + ms });
  let authority = { certificate: identity.ca, key: identity.authorityKey };
  if (authorityLeftMs) authority = await makeAuthority(authority, ending(authorityLeftMs));
  const certificate = await makeNodeCertificate(authority, identity, identity.key, ending(leftMs));
  await rewriteIdentity(resolvePaths(node.env), { ...identity, certificate, ca: authority.certificate });
}

test('a command renews every certificate, all five ports present the new one, and nothing restarts', async () => {
  const nodes = await loopbackCluster(2);
  const [n1, n2] = nodes;
  const env = Object.fromEntries(nodes.map((node) => [`data@${node.name}`, node.path('data')]));
  const resources = {
    'fs#1': { type: 'directory', path: '{env.data}' },
    'sync#1': { src: '{env.data}' },
    'app#1': witnessedApp(n1),
  };
  await n1.apply(service('web', resources, { nodes: 'n1 n2', orchestrate: 'ha', env }));
  await settlesOn(n1, 'web', 'n1');
  // The fifth port listens from the first transfer on.
  await n1.ok('web', 'sync');
  const [pids, serials] = [await Promise.all(nodes.map(ownPids)), nodes.map(serialOf)];
  const expiry = (await statusOf(n2, n1)).certificateExpiresAt;

  expect(await n2.ok('cluster', 'renew')).toMatch(/of n1 now lasts until .*\n.* of n2 now lasts until/);
  expect(nodes.map(serialOf).filter((serial) => serials.includes(serial))).toEqual([]);
  await untilPresented(n1);
  await until(async () => (await statusOf(n2, n1)).certificateExpiresAt > expiry);
  n1.write('data/row', 'after');
  await n1.ok('web', 'sync');
  await untilWhole(nodes);
  expect([await Promise.all(nodes.map(ownPids)), n1.lines('web.trace'), n2.read('data/row')]).toEqual([
    pids,
    ['n1'],
    'after',
  ]);
  expect((await n1.run('cluster', 'renew', '--node', 'n9')).stderr).toMatch(/has no node n9/);
});

test('a node renews by itself while it runs, and after being off past its expiry and that of its authority', async () => {
  const nodes = await loopbackCluster(2);
  const [n1, n2] = nodes;
  const { api, beats, etcdClients, etcdPeers } = PORTS;
  await until(() => identityOf(n2).authorityKey);
  await n2.close();
  await age(n2, { leftMs: -YEAR_MS, authorityLeftMs: -DAY_MS });
  await n2.start();
  await untilWhole(nodes);
  await until(() => statusOf(n2, n2));
  await untilPresented(n2, [api, beats, etcdClients, etcdPeers]);
  const { certificate, ca } = identityOf(n2);
  expect([certificate, ca].map((pem) => yearsLeft(new X509Certificate(pem).validTo))).toEqual([5, 10]);
  await n1.client.pools.measure({ node: 'n2' });
  await n2.client.pools.measure({ node: 'n1' });

  // It comes due once the daemon is up. On a host too slow for that, it is tried again with more time.
  let aged;
  for (let leadMs = 4000; aged !== serialOf(n2); leadMs *= 2) {
    await n2.ok('daemon', 'stop');
    await age(n2, { leftMs: NODE_LIFETIME_MS / 3 + leadMs });
    aged = serialOf(n2);
    await n2.start();
  }
  const pids = await ownPids(n2);
  await until(() => serialOf(n2) !== aged, 120_000);
  await untilPresented(n2, [api, beats, etcdClients, etcdPeers]);
  await until(async () => yearsLeft((await statusOf(n1, n2)).certificateExpiresAt) === 5);
  expect(await ownPids(n2)).toEqual(pids);
});
