import { instanceKind } from '../../../crds/instance.js';
import type { ClusterNode } from '../../../src/cluster/cluster-node.js';
import { SyncServiceDefinition } from '../../../src/gen/kedge/peer/v1/sync_service.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { instanceKey } from '../../instance-facts.js';
import type { SyncPeers } from '../model/jobs.js';

/** Transfers go on outside any pass, so they read the mirror itself. */
export function syncPeersOf(mirror: Reader, cluster: ClusterNode | undefined): SyncPeers {
  return {
    instanceOn: (path, node) => mirror.get(instanceKind, instanceKey(path, node)),
    async connect(node, signal) {
      if (!cluster) throw new Error('this node is in no cluster');
      return cluster.syncPort.open(
        node,
        (request, until) =>
          cluster.peers
            .stubs(node, SyncServiceDefinition)
            .fetch(request, { signal: until, timeoutMs: Number.POSITIVE_INFINITY }),
        signal,
      );
    },
  };
}
