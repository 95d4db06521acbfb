import type { Node } from '../../../crds/node.js';
import type { ClusterMember, DescribeResponse, Link } from '../../gen/kedge/v1/cluster_service.js';
import type { NodeView, State } from '../protocol.js';
import { isTrouble, pairsOf, present, stateOf } from './state.js';

function linkState({ receives, sends }: Link): State {
  if (receives && sends) return { word: 'up', tone: 'good' };
  if (receives || sends) return { word: receives ? 'receives only' : 'sends only', tone: 'warn' };
  return { word: 'down', tone: 'bad' };
}

/** The links know of a silence before the store does, and also when the store cannot. */
function nodeState(node: Node | undefined, member: ClusterMember | undefined, links: Link[]): State {
  if (member?.state === 'shut down') return { word: member.state, tone: 'idle' };
  if (member?.state === 'joining' || member?.state === 'leaving') return { word: member.state, tone: 'busy' };
  if (member && member.state !== 'up') return { word: member.state, tone: 'bad' };
  if (links.length > 0 && !links.some(({ receives }) => receives)) return { word: 'not heard', tone: 'bad' };
  const state: State = node ? stateOf(node) : { word: 'pending', tone: 'busy' };
  return state.tone === 'good' ? { word: 'up', tone: 'good' } : state;
}

function nodeView(name: string, node: Node | undefined, cluster: DescribeResponse | undefined): NodeView {
  const member = cluster?.members.find((one) => one.name === name);
  const heard = name === cluster?.node ? [] : (member?.links ?? []);
  const links = heard.map((link) => ({ name: link.name, address: link.address, state: linkState(link) }));
  const state = nodeState(node, member, heard);
  const isRefused = member && member.votes.length > 0 && member.state !== 'evicted';
  const faults = present(
    isRefused && `Refused by ${member.votes.join(', ')}.`,
    member?.stonithObstacle && `It is not known to be off, as ${member.stonithObstacle}.`,
    member?.watchdogFault && `Its watchdog does not work: ${member.watchdogFault}`,
  );
  const hasBadLink = member?.state === 'up' && links.some((link) => isTrouble(link.state));
  return {
    name,
    state,
    isTrouble: isTrouble(state) || hasBadLink || faults.length > 0,
    isWitness: member?.isWitness ?? false,
    isFrozen: node?.orders?.frozen === true,
    roles: present(
      name === cluster?.leader && 'leader',
      member?.isVoter && 'voter',
      member?.isWitness && 'witness',
    ),
    labels: pairsOf(node?.metadata.labels),
    facts: present(member?.address, node?.status && `v${node.status.version}`),
    notes: [...present(node && stateOf(node).tone !== 'good' && node.status?.message), ...faults],
    links,
  };
}

/** A member may have no Node yet, and a lone node is no member. */
export function nodeViews(
  nodes: ReadonlyMap<string, Node>,
  cluster: DescribeResponse | undefined,
): NodeView[] {
  const names = new Set([...nodes.keys(), ...(cluster?.members ?? []).map(({ name }) => name)]);
  return [...names].map((name) => nodeView(name, nodes.get(name), cluster));
}

export function clusterWarnings(cluster: DescribeResponse | undefined): string[] {
  if (!cluster?.isClustered) return [];
  return present(
    !cluster.mayRun && `${cluster.node} does not hear from enough voters, so it runs no failover service.`,
    cluster.pairNote,
  );
}
