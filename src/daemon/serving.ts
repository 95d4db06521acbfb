import { chmodSync, rmSync } from 'node:fs';
import { ServerCredentials } from '@grpc/grpc-js';
import PQueue from 'p-queue';
import type { Logger } from 'pino';
import { type Event, eventKind } from '../../crds/event.js';
import { localGate } from '../api/authentication.js';
import { createApiServer, createPeerServer } from '../api/services.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { hostAndPort } from '../cluster/membership/members.js';
import { peerServerTls } from '../cluster/pki/peer-tls.js';
import { messageOf } from '../errors.js';
import { HeartbeatHub } from '../heartbeat/hub.js';
import { socketAddress } from '../host/system/paths.js';
import type { ApiServices } from '../operations/context.js';
import { RESTORED } from '../operations/restore.js';
import { EVAL_CONTEXT_KINDS } from '../runtime/eval-context-reader.js';
import { NetworkListener } from './listener.js';

/** How often the listener is checked for a certificate that is due, or an address that has become free. */
const LISTENER_CHECK_MS = 60_000;
const PEER_RETRY_MS = 1000;

interface Serving {
  socket: string;
  /** `HOST:PORT`, in place of the node's settings. */
  listen: string | undefined;
  log: Logger;
}

/** A node's address may come up after its daemon does, so this goes on trying. Returns the way to close. */
async function servePeers(
  services: ApiServices,
  cluster: ClusterNode,
  log: Logger,
): Promise<() => Promise<void>> {
  const server = createPeerServer(services, cluster, log);
  const address = hostAndPort(cluster.identity);
  let retry: NodeJS.Timeout | undefined;
  const bind = (): Promise<unknown> =>
    server.listen(address, peerServerTls(cluster.identity)).catch((error: unknown) => {
      if (!retry) log.error(`cannot listen for peers on ${address}: ${messageOf(error)}`);
      retry = setTimeout(() => void bind(), PEER_RETRY_MS);
    });
  await bind();
  return () => {
    clearTimeout(retry);
    return server.close();
  };
}

/** Opens the local socket, a member's peer port and, if asked for, the network listener. Returns the way to close them. */
export async function serve(
  parts: Omit<ApiServices, 'edits' | 'heartbeat' | 'listening'>,
  { socket, listen, log }: Serving,
): Promise<() => Promise<void>> {
  const listening = () =>
    listener.address ? { address: listener.address, isFlag: listen !== undefined } : undefined;
  const services: ApiServices = {
    ...parts,
    edits: new PQueue({ concurrency: 1 }),
    heartbeat: new HeartbeatHub(parts.evalContext().nodename, parts.cluster),
    listening,
  };
  const listener: NetworkListener = new NetworkListener(services, log, listen);

  let lastFault: string | undefined;
  const report = (fault: string | undefined): void => {
    const node = { kind: 'Node', metadata: { name: parts.evalContext().nodename } };
    if (fault && fault !== lastFault)
      parts.events.record(node, { type: 'Warning', reason: 'ListenFailed', message: `${fault}.` });
    lastFault = fault;
  };
  const settle = (): Promise<void> =>
    listener.settle().then(
      () => report(undefined),
      (error: unknown) => report(messageOf(error)),
    );
  // A setting that cannot be met must not keep the daemon from starting, as it is mended through the daemon.
  // Nor must a store that is away, in which the certificate's authority is.
  await (listen && parts.mirror.revision > 0 ? listener.settle() : settle());
  const closePeers = parts.cluster && (await servePeers(services, parts.cluster, log));

  const server = createApiServer(services, localGate, log);
  await server.listen(socketAddress(socket), ServerCredentials.createInsecure());
  chmodSync(socket, 0o600);
  const timer = setInterval(() => void settle(), LISTENER_CHECK_MS);
  const unsubscribe = parts.mirror.subscribe(({ kind, after }) => {
    const isRestored = kind === eventKind.name && (after as Event | undefined)?.spec.reason === RESTORED;
    if (isRestored || EVAL_CONTEXT_KINDS.some(({ name }) => name === kind)) void settle();
  });
  return async () => {
    clearInterval(timer);
    unsubscribe();
    await Promise.all([server.close(), listener.close(), closePeers?.()]);
    rmSync(socket, { force: true });
  };
}
