import { replicationOf } from './commits.js';
import { ofType, spansOf } from './records.js';
import { rolledOutSince } from './rollouts.js';

/** The promise: this long after the last fault has ended, all is well. */
export const CONVERGENCE_MS = 30_000;
/** It must then be seen to stay so. Longer than the dead time, within which a killed process may yet have effects. */
export const STEADY_MS = 4000;
/** Something that recorded itself this shortly before the end is still there. */
const FRESH_MS = 1000;

// Each condition gives the time since which it has held, or a sentence on why it does not.

function ownerOf(records, service, until) {
  const spans = spansOf(records, 'alive').filter((span) => span.service === service);
  const owner = spans.at(-1);
  if (!(owner?.until >= until - FRESH_MS)) return { since: `${service} runs nowhere` };
  return { ...owner, since: Math.max(owner.from, ...spans.slice(0, -1).map((span) => span.until)) };
}

function addressSince(records, service, { node }, until) {
  const ticks = ofType(records, 'address').filter((tick) => tick.service === service);
  const strayAt = ticks.findLast((tick) => tick.node !== node)?.at ?? 0;
  const held = ticks.filter(({ at }) => at > strayAt);
  if (!(held.at(-1)?.at >= until - FRESH_MS)) return `the address of ${service} is not with its owner alone`;
  const answer = ofType(records, 'answer').find((one) => one.service === service && one.at >= held[0].at);
  return answer?.at ?? `the address of ${service} does not answer`;
}

function complaintOf({ error, mayRun, members, services }, nodes, owners) {
  if (error) return error;
  if (!mayRun) return 'it may run nothing';
  for (const node of nodes) {
    const { state, votes, etcd } = members.find(({ name }) => name === node) ?? { state: 'unknown' };
    if (state !== 'up') return `${node} is ${state}`;
    if (votes.length > 0) return `${node} has votes against it`;
    if (!['', 'leader', 'follower'].includes(etcd)) return `the etcd of ${node} is ${etcd}`;
  }
  for (const [service, owner] of owners) {
    const { isReady, message, upOn, version } = services.find(({ name }) => name === service) ?? {};
    if (!isReady) return `${service} is not ready (${message})`;
    if (upOn.join() !== owner.node) return `${service} is up on ${upOn}, though it runs on ${owner.node}`;
    if (version !== owner.version) return `${service} is at ${version}, though ${owner.version} runs`;
  }
  return undefined;
}

function statusSince(records, node, nodes, owners) {
  const looks = ofType(records, 'look').filter((look) => look.node === node);
  const complaints = looks.map((look) => complaintOf(look, nodes, owners));
  const firstGood = looks[complaints.findLastIndex(Boolean) + 1];
  return firstGood?.at ?? `${node} says: ${complaints.at(-1) ?? 'nothing'}`;
}

function databaseSince(records, all, setup, until) {
  const { primary, conditions } = replicationOf(records, all, setup, until);
  return primary
    ? [...conditions, addressSince(records, setup.database, { node: primary }, until)]
    : conditions;
}

/**
 * Whether, in a period without faults, each service came to run on one node at its declared version and with its
 * address, the database had one primary with every other node as its synchronous replica, every node said so and
 * took writes, and every watch caught up. Gives `tookMs`, or the `obstacles`.
 */
export function convergenceOf(all, setup, { from, until }) {
  const { nodes, services, addressed, keepers, watchers, rolling, database } = setup;
  const records = all.filter(({ at, askedAt = at }) => askedAt >= from && at <= until);
  const owners = new Map(services.map((service) => [service, ownerOf(records, service, until)]));
  const acks = ofType(records, 'ack');
  const hasCaughtUp = (name) => (event) => event.watcher === name && event.revision >= acks[0]?.revision;
  const hasInventory = (name) => ofType(records, 'inventory').some(({ service }) => service === name);
  const conditions = [
    ...[...owners.values()].map(({ since }) => since),
    ...addressed.map((service) => addressSince(records, service, owners.get(service), until)),
    ...nodes.map((node) => statusSince(records, node, nodes, owners)),
    rolling ? rolledOutSince(records, setup, until) : from,
    ...(database ? databaseSince(records, all, setup, until) : []),
    ...keepers.map((name) => (hasInventory(name) ? from : `${name} has taken no inventory`)),
    ...nodes.map((node) => acks.find((ack) => ack.node === node)?.at ?? `${node} takes no write`),
    ...watchers.map(
      (name) => ofType(records, 'event').find(hasCaughtUp(name))?.at ?? `the watch of ${name} is behind`,
    ),
  ];
  const obstacles = conditions.filter((since) => typeof since === 'string');
  if (obstacles.length > 0) return { obstacles };
  const since = Math.max(...conditions);
  return until - since < STEADY_MS
    ? { obstacles: ['it has only just settled'] }
    : { tookMs: since - from, obstacles };
}
