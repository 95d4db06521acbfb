import type { ClusterNode } from '../cluster/cluster-node.js';
import { memberOf } from '../cluster/membership/members.js';
import { linksTo, stateOf } from '../cluster/status.js';
import type { LinkStatus, NodeStatus, SignOnResponse } from '../gen/kedge/v1/heartbeat_service.js';
import { own } from '../util/records.js';
import { compareText } from '../util/text.js';

// Nodes and links as this node sees them, and their changes.

export function nodeStatuses({ membership, guard }: ClusterNode): NodeStatus[] {
  const statuses = Object.entries(membership.members).map(([node, member]) => {
    const links = Object.values(own(guard.status?.peers, node)?.links ?? {});
    // Without a majority the membership cannot change, and would call a dead node up for ever.
    const isSilent = !member.absence && links.length > 0 && !links.some(({ rx }) => rx);
    return { node, status: isSilent ? 'silent' : stateOf(member) };
  });
  return statuses.sort((a, b) => compareText(a.node, b.node));
}

export function linkStatuses(cluster: ClusterNode, node: string): LinkStatus[] {
  const member = memberOf(cluster.membership, node);
  const statuses = (member ? linksTo(cluster, node, member) : []).map(
    ({ name, address, receives, sends }) => {
      const isUp = node === cluster.identity.node || (receives && sends);
      return { node, link: name, address, status: isUp ? 'up' : 'dead' };
    },
  );
  return statuses.sort((a, b) => compareText(a.link, b.link));
}

function changes<T extends { status: string }>(before: Map<string, T>, after: Map<string, T>): T[] {
  const changed = [...after].filter(([id, { status }]) => before.get(id)?.status !== status);
  const removed = [...before].filter(([id]) => !after.has(id));
  return [...changed.map(([, one]) => one), ...removed.map(([, one]) => ({ ...one, status: 'removed' }))];
}

function snapshot(cluster: ClusterNode): { nodes: Map<string, NodeStatus>; links: Map<string, LinkStatus> } {
  const nodes = nodeStatuses(cluster);
  const links = nodes.flatMap(({ node }) => linkStatuses(cluster, node));
  return {
    nodes: new Map(nodes.map((one) => [one.node, one])),
    links: new Map(links.map((one) => [`${one.node} ${one.link}`, one])),
  };
}

/** Tells of every change from now on. Returns the way to stop. */
export function watchStatuses(cluster: ClusterNode, tell: (event: SignOnResponse) => void): () => void {
  let latest = snapshot(cluster);
  const compare = (): void => {
    const before = latest;
    latest = snapshot(cluster);
    for (const link of changes(before.links, latest.links)) tell({ link });
    for (const node of changes(before.nodes, latest.nodes)) tell({ node });
  };
  const stops = [cluster.membershipChanges.add(compare), cluster.guard.statuses.add(compare)];
  return () => {
    for (const stop of stops) stop();
  };
}
