import type { Registry } from 'prom-client';
import { nodeKind } from '../../../crds/node.js';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { linksTo, stateOf, storeErrorOf } from '../../cluster/status.js';
import type { Mirror } from '../../runtime/mirror.js';
import { objectKey } from '../../store/objects.js';
import { sampledGauge } from './sampled-gauge.js';

/** The cluster as this member sees it. These work while etcd does not. */
export function addMemberMetrics(registry: Registry, cluster: ClusterNode, mirror: Mirror): void {
  const self = cluster.identity.node;
  const members = () => Object.entries(cluster.membership.members);
  sampledGauge(
    registry,
    'kedge_node_up',
    'Whether a node is in, with its daemon running.',
    ['node'],
    (set) => {
      for (const [node, member] of members()) set([node], stateOf(member) === 'up');
    },
  );
  sampledGauge(
    registry,
    'kedge_link_up',
    'Whether beats pass between this node and a peer.',
    ['peer', 'link', 'direction'],
    (set) => {
      for (const [peer, member] of members().filter(([node]) => node !== self)) {
        for (const { name, receives, sends } of linksTo(cluster, peer, member)) {
          set([peer, name, 'rx'], receives);
          set([peer, name, 'tx'], sends);
        }
      }
    },
  );
  sampledGauge(
    registry,
    'kedge_fencing_blocked',
    'Whether a takeover waits for a stonith of the node that has not worked.',
    ['node'],
    (set) => {
      for (const [node, member] of members()) set([node], member.stonith !== undefined);
    },
  );
  const flags: [string, string, () => boolean | Promise<boolean>][] = [
    [
      'kedge_leader',
      "Whether this node runs the cluster's controllers.",
      () => cluster.membership.leader === self,
    ],
    [
      'kedge_may_run',
      'Whether enough voters hear this node for it to run failover services.',
      () => cluster.guard.covers(Number.POSITIVE_INFINITY),
    ],
    ['kedge_store_up', 'Whether etcd answers this node.', async () => (await storeErrorOf(cluster)) === ''],
  ];
  for (const [name, help, read] of flags)
    sampledGauge(registry, name, help, [], async (set) => set([], await read()));
  sampledGauge(
    registry,
    'kedge_certificate_expiry_timestamp_seconds',
    "When this node's certificate ends, and the authority's.",
    ['certificate'],
    (set) => {
      const status = mirror.get(nodeKind, objectKey({ name: self }))?.status;
      const ends = { node: status?.certificateExpiresAt, authority: status?.authorityExpiresAt };
      for (const [certificate, end] of Object.entries(ends))
        if (end) set([certificate], Date.parse(end) / 1000);
    },
  );
}
