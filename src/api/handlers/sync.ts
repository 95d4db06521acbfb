import type { ClusterNode } from '../../cluster/cluster-node.js';
import { memberOf } from '../../cluster/membership/members.js';
import { dialSender } from '../../cluster/peers/sync-port.js';
import { KedgeError, messageOf } from '../../errors.js';
import type { SyncServiceDefinition } from '../../gen/kedge/peer/v1/sync_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import type { Handlers } from '../server.js';

/** The receiving end of a transfer. */
export function syncService(api: ApiContext, cluster: ClusterNode): Handlers<SyncServiceDefinition> {
  return {
    async fetch(request, { signal }) {
      try {
        const sender = memberOf(cluster.membership, request.node);
        if (!sender) throw new Error('only a member of the cluster may send data');
        // Who holds the instance must not be judged from a stale mirror.
        await catchUp(api, signal);
        const link = await dialSender(cluster.identity, sender.address, request, signal);
        signal.addEventListener('abort', () => link.close(signal.reason));
        await api.agent.receiveSync(request.node, link).finally(() => link.close());
        return {};
      } catch (error) {
        throw new KedgeError('precondition', messageOf(error));
      }
    },
  };
}
