import { chmodSync, rmSync } from 'node:fs';
import { ServerCredentials } from '@grpc/grpc-js';
import PQueue from 'p-queue';
import type { Logger } from 'pino';
import type { ApiServices } from '../api/context.js';
import { localGate } from '../api/gate.js';
import { createApiServer } from '../api/services.js';
import { messageOf } from '../errors.js';
import { socketAddress } from '../host/paths.js';
import { SITE_KINDS } from '../runtime/site-reader.js';
import { NetworkListener } from './listener.js';

/** How often the listener is checked for a certificate that is due, or an address that has become free. */
const LISTENER_CHECK_MS = 60_000;

interface Serving {
  socket: string;
  /** `HOST:PORT`, in place of the node's settings. */
  listen: string | undefined;
  log: Logger;
  stop(): void;
}

/** Opens the local socket and, if asked for, the network listener. Returns the way to close them. */
export async function serve(
  parts: Omit<ApiServices, 'edits' | 'daemon'>,
  { socket, listen, log, stop }: Serving,
): Promise<() => Promise<void>> {
  const listening = () =>
    listener.address ? { address: listener.address, isFlag: listen !== undefined } : undefined;
  const services: ApiServices = {
    ...parts,
    edits: new PQueue({ concurrency: 1 }),
    daemon: { startedAt: new Date().toISOString(), listening, stop },
  };
  const listener: NetworkListener = new NetworkListener(services, log, listen);

  let lastFault: string | undefined;
  const report = (fault: string | undefined): void => {
    const node = { kind: 'Node', metadata: { name: parts.site().nodename } };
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
  await (listen ? listener.settle() : settle());

  const server = createApiServer(services, localGate, log);
  await server.listen(socketAddress(socket), ServerCredentials.createInsecure());
  chmodSync(socket, 0o600);
  const timer = setInterval(() => void settle(), LISTENER_CHECK_MS);
  const unsubscribe = parts.mirror.subscribe(({ kind }) => {
    if (SITE_KINDS.some(({ name }) => name === kind)) void settle();
  });
  return async () => {
    clearInterval(timer);
    unsubscribe();
    await Promise.all([server.close(), listener.close()]);
    rmSync(socket, { force: true });
  };
}
