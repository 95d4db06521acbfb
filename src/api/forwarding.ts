import { KedgeError } from '../errors.js';
import type { ApiContext } from '../operations/context.js';
import { quoted } from '../util/text.js';
import type { ServiceDefinition } from '../wire/definition.js';
import type { Stubs } from '../wire/stubs.js';

/** For a question to every node, which one that hangs must not hold up. */
export const PEER_TIMEOUT_MS = 5000;

/** The stubs of another node's daemon, on the caller's behalf. Nothing for this node. */
export function peerAt<S extends ServiceDefinition>(
  api: ApiContext,
  node: string,
  service: S,
): Stubs<S> | undefined {
  if (node === api.evalContext().nodename) return undefined;
  if (!api.cluster) throw new KedgeError('not-found', `there is no node ${quoted(node)}`);
  return api.cluster.peers.stubs(node, service, api.caller);
}
