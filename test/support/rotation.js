import { mkdirSync, rmdirSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { get } from 'node:https';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { etcdTargetOf, readIdentity, readMemory } from '../../src/cluster/membership/identity.js';
import { PORTS } from '../../src/cluster/membership/members.js';
import { PeerConnection } from '../../src/cluster/peers/peers.js';
import { ExchangeRequest } from '../../src/gen/kedge/peer/v1/beat_service.js';
import { PeerServiceDefinition } from '../../src/gen/kedge/peer/v1/peer_service.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { EtcdStore } from '../../src/store/etcd/etcd-store.js';
import { viewOf } from './cluster.js';
import { isRunning } from './sandbox.js';
import { until } from './until.js';

export const identityOf = (node) => readIdentity(resolvePaths(node.env));
export const rotationOf = async (node) => (await node.client.recovery.describeRotation({})).rotation;
export const untilStep = (node, step) => until(async () => (await rotationOf(node)).step === step);

export const passwordOf = async (node) =>
  (await node.client.config.readKey({ ref: { kind: 'sec', name: 'db' }, key: 'pw' })).value.toString();

const draftOf = (node) => join(node.root, 'var/cluster/rotation.json.durable');

/** A folder where the node drafts its note of progress stops it between taking a step and acking it. */
export const holdUp = (node) => mkdirSync(draftOf(node));
export const letGoOn = (node) => rmdirSync(draftOf(node));

/** Until the node has taken the step, and all others have acked it. */
export function untilHeldBy(asked, step, holder) {
  return until(async () => {
    const { step: present, awaited } = await rotationOf(asked);
    const [{ node, obstacle }, ...others] = awaited;
    return present === step && node === holder.name && /rotation.json/.test(obstacle) && others.length === 0;
  });
}

/** Its daemon, its guard and its etcd. */
export async function killAll(node) {
  const { guardPid, etcdPid } = await viewOf(node);
  const pids = [(await node.client.daemon.status({})).pid, guardPid, etcdPid].filter(Boolean);
  for (const pid of pids) process.kill(pid, 'SIGKILL');
  await until(() => !pids.some(isRunning));
}

/** The cluster's store, as a member reaches it now. */
export function storeOf(node) {
  const identity = identityOf(node);
  const membership = () => readMemory(resolvePaths(node.env)).membership;
  const store = new EtcdStore(etcdTargetOf(identity, membership), identity.revisionBase);
  onTestFinished(() => store.close());
  return store;
}

// The clients below believe any server, so that a refusal is always the server's.
const tlsFor = (node, use, { certificate: cert, key }) => ({
  host: node.address,
  port: node.port + PORTS[use],
  cert,
  key,
  rejectUnauthorized: false,
});

const answersHttp = (options) =>
  new Promise((resolve) => {
    get({ ...options, path: '/version', agent: false }, (response) => {
      resolve(response.resume().statusCode === 200);
    }).on('error', () => resolve(false));
  });

/** Opens a stream of beats. `isAnswered` sends one of an epoch that is long over. */
export function beatsTo(node, keys) {
  const options = tlsFor(node, 'beats', keys);
  const session = connectHttp2(`https://${options.host}:${options.port}`, options).on('error', () => {});
  onTestFinished(() => session.destroy());
  const stream = session.request({
    ':method': 'POST',
    ':path': '/kedge.peer.v1.BeatService/Exchange',
    'content-type': 'application/grpc',
    te: 'trailers',
  });
  const ended = new Promise((resolve) => {
    for (const event of ['end', 'error', 'close']) stream.on(event, () => resolve(false));
  });
  const beat = ExchangeRequest.encode(ExchangeRequest.create({ sentAt: 1 })).finish();
  return {
    isAnswered() {
      stream.write(Buffer.concat([Buffer.from([0, 0, 0, 0, beat.length]), beat]));
      return Promise.race([ended, new Promise((resolve) => stream.once('data', () => resolve(true)))]);
    },
  };
}

async function answersCall(node, keys) {
  const connection = new PeerConnection({ ...keys, ca: identityOf(node).ca }, node.name, node);
  const call = connection.stubs(PeerServiceDefinition).measure({});
  const [{ status }] = await Promise.allSettled([call]);
  connection.close();
  return status === 'fulfilled';
}

/** The names of the ports of a node that let the holder of these keys in. The one for syncs also needs a ticket. */
export async function portsOpenTo(node, keys) {
  const results = {
    api: await answersCall(node, keys),
    beats: await beatsTo(node, keys).isAnswered(),
    etcdClients: await answersHttp(tlsFor(node, 'etcdClients', keys)),
    etcdPeers: await answersHttp(tlsFor(node, 'etcdPeers', keys)),
  };
  return Object.keys(results).filter((use) => results[use]);
}
