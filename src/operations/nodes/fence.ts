import type { Member } from '../../../crds/membership.js';
import { type Node, nodeKind } from '../../../crds/node.js';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { memberOf, withConfirmedDown } from '../../cluster/membership/members.js';
import { changeMembership } from '../../cluster/membership/store.js';
import { KedgeError, messageOf } from '../../errors.js';
import type { PowerReport } from '../../gen/kedge/v1/cluster_service.js';
import { didYouMean } from '../../util/suggest.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { objectAt } from '../addressing.js';
import { type ApiContext, clusterOf, fencingOf } from '../context.js';

// An operator's two ways to make sure of a node: to power it off, and to say that it is.

const POLL_MS = 50;
/** A node that is not evicted within this many dead times has booted again, or there is no quorum. */
const EVICTION_DEADTIMES = 3;

const refuse = (message: string): KedgeError => new KedgeError('precondition', message);

export async function confirmDown(api: ApiContext, name: string): Promise<Node> {
  const { store, identity } = clusterOf(api);
  const node = await objectAt<Node>(api, { kind: nodeKind.name, name, namespace: '' });
  await changeMembership(store, (membership) => {
    const member = memberOf(membership, name);
    if (member?.absence) return withConfirmedDown(membership, name, member.epoch, identity.node);
    const advice =
      name === fencingOf(api).quorumRecovery.partner
        ? 'with two voters, run `kedge cluster recover` once it is off'
        : 'name a node that is lost with --node';
    throw refuse(`${name} has not been evicted; ${advice}`);
  });
  const note = { type: 'Warning', reason: 'Ordered', message: 'It was confirmed to be down.' } as const;
  api.events.record(node, note, api.caller.name);
  return node;
}

function victimNamed({ membership, identity }: ClusterNode, node: string): Member {
  const member = memberOf(membership, node);
  if (node === identity.node) throw refuse('a node does not fence itself; name another with --node');
  if (member) return member;
  const hint = didYouMean(node, Object.keys(membership.members));
  throw new KedgeError('not-found', `the cluster has no node ${node}${hint}`);
}

/** Tries this node's devices for one node, or for all the others, without powering anything off. */
export async function askPower(api: ApiContext, named: string, signal: AbortSignal): Promise<PowerReport[]> {
  const cluster = clusterOf(api);
  if (named) victimNamed(cluster, named);
  const nodes = named ? [named] : Object.keys(cluster.membership.members);
  const reports = (
    await Promise.all(nodes.map((node) => fencingOf(api).stonith.askPower(node, signal)))
  ).flat();
  if (reports.length === 0) throw refuse(`this node has no stonith device for ${named || 'any other node'}`);
  return reports;
}

/** Gives the name of the device that did it. It needs no store until the node is off. */
export async function fenceNode(api: ApiContext, node: string, signal: AbortSignal): Promise<string> {
  const cluster = clusterOf(api);
  const { stonith, quorumRecovery } = fencingOf(api);
  const { membership, identity } = cluster;
  const member = victimNamed(cluster, node);
  const explain = (error: unknown): never => {
    throw refuse(`cannot fence ${node}: ${messageOf(error)}`);
  };
  if (node === quorumRecovery.partner)
    return quorumRecovery.fencePartner(node, api.caller.name).catch(explain);

  const device = await stonith.powerOff(node, signal).catch(explain);
  stonith.record(node, 'Stonith', `${identity.node} fenced it through ${device}.`, api.caller.name);
  // Its claims stand until it is evicted, and it would use them if it booted before that.
  const giveUpAt = monotonicNow() + EVICTION_DEADTIMES * membership.terms.deadtimeMs;
  const isPending = (latest = memberOf(cluster.membership, node)): boolean =>
    latest?.epoch === member.epoch && !latest.absence;
  while (isPending() && monotonicNow() < giveUpAt) await sleep(POLL_MS);
  await changeMembership(cluster.store, (latest) =>
    memberOf(latest, node)?.absence ? withConfirmedDown(latest, node, member.epoch, identity.node) : latest,
  ).catch((error: unknown) => {
    throw refuse(`${node} is fenced, but that could not be noted: ${messageOf(error)}`);
  });
  return device;
}
