import { ofType, seconds, spansOf } from './records.js';

// Kedge may stop a service because an operator asked for it, or because its node has lost its quorum. Both are
// worked out from the faults alone, so Kedge's own account of a stop counts for nothing.

/** A lease lasts two thirds of the dead time, and the fence that follows has the last third. */
const DEADTIME_MS = 3000;
/** How long after a fault's end beats may still not flow, while a connection is made or a process starts. */
const RECOVERY_MS = { routes: 3000, guard: 3000, power: 8000 };

/** Each fault, with the time until which it has an effect. A killed process has no end on record. */
function periodsOf(records) {
  const ends = new Map(ofType(records, 'mended').map(({ since, at }) => [since, at]));
  return ofType(records, 'fault').map((fault) => ({
    ...fault,
    from: fault.beganAt ?? fault.at,
    until: ends.get(fault.at) ?? (fault.kind.startsWith('killed') ? fault.at : Number.POSITIVE_INFINITY),
  }));
}

const isOff = (fault, node, at) =>
  fault.kind === 'power loss' &&
  fault.on.includes(node) &&
  fault.from <= at &&
  at <= fault.until + RECOVERY_MS.power;

/** Whether the fault keeps the beats of one node from being acked by another, or by itself. */
function silences(fault, node, voter, at) {
  if (at < fault.from) return false;
  if (fault.kind.endsWith('guard')) return fault.on.includes(voter) && at <= fault.until + RECOVERY_MS.guard;
  const isCut = (route) => voter !== node && route.includes(node) && route.includes(voter);
  return (
    isOff(fault, voter, at) || (fault.cuts?.some(isCut) === true && at <= fault.until + RECOVERY_MS.routes)
  );
}

function hasQuorum(faults, nodes, node, at) {
  const acking = nodes.filter((voter) => !faults.some((fault) => silences(fault, node, voter, at)));
  return acking.includes(node) && acking.length >= Math.ceil(nodes.length / 2);
}

/** Whether, at some time in a period, the node was drained, or could have been evicted. */
export function mayHaveLeft(records, { nodes }, node, from, until) {
  const faults = periodsOf(records);
  for (let at = from; at <= until; at += 100) if (!hasQuorum(faults, nodes, node, at)) return true;
  return ofType(records, 'order').some(({ drains, at }) => drains === node && from < at && at < until);
}

/** An order holds until the cluster is next calm, as faults may keep it from being carried out until then. */
function isOrdered(records, { service, node, until }) {
  const lastCalm = ofType(records, 'calm').findLast(({ at }) => at < until)?.at ?? 0;
  return ofType(records, 'order').some(
    (order) =>
      order.at > lastCalm && order.at < until + 100 && (order.service === service || order.drains === node),
  );
}

/** The runs that have ended before the last calm did, each with whether there was a reason for that. */
function endedRuns(records, { nodes }) {
  const faults = periodsOf(records);
  const lastCalm = ofType(records, 'calm').at(-1);
  return spansOf(records, 'alive')
    .filter(({ until }) => until > faults[0]?.from - DEADTIME_MS && until < lastCalm?.until - 1000)
    .map((run) => {
      // The last record of a run is up to a tick older than its end.
      const moments = Array.from(
        { length: DEADTIME_MS / 100 + 4 },
        (_, step) => run.until + 300 - step * 100,
      );
      const lostQuorum = moments.some((at) => !hasQuorum(faults, nodes, run.node, at));
      // A start that cannot be written down fails, and is rolled back.
      const beganOnFullDisk = faults.some(
        ({ kind, on, from, until }) =>
          kind === 'full disk' && on.includes(run.node) && from < run.from + 3000 && run.until < until + 3000,
      );
      return { ...run, hasReason: lostQuorum || beganOnFullDisk || isOrdered(records, run) };
    });
}

export function needlessStops(records, setup) {
  return (setup ? endedRuns(records, setup) : [])
    .filter(({ hasReason }) => !hasReason)
    .map(
      ({ service, node, until }) =>
        `${service} was stopped on ${node} at ${seconds(until)}, with no order, and ${node} had its quorum`,
    );
}
