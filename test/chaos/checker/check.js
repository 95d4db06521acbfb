// The checker imports nothing of Kedge's, and reads only these records. Times are milliseconds on one clock.
//
//   from workloads   alive, address, command {service, node, run, at}; contended, if another process had the lock;
//                    serving {service, node, run, version}; kept {service, item}; inventory {service, askedAt, items}
//   from clients     ack {askedAt, ...version}; read {askedAt, kind, objects}; event {watcher, ...version};
//                    look {node, mayRun, members, services}; answer {service}
//                    where a version is {key, generation, revision, value}
//   from committers  commit {node, reign, row, isDirect, askedAt};
//                    rows {node, isPrimary, version, extraConnections, synchronous, ranges, askedAt}
//   from the run     setup {nodes, services, addressed, keepers, watchers, rolling, database}; order {service or drains};
//                    fault {kind, on, cuts, beganAt}; mended {since}; calm {from, until}; crash

import { lostCommits, primaryChanges, twoPrimaries } from './commits.js';
import { CONVERGENCE_MS, convergenceOf } from './convergence.js';
import { ownerChanges, twoOwners } from './owners.js';
import { ofType, seconds, spansOf } from './records.js';
import { spreadOfBadVersions } from './rollouts.js';
import { needlessStops } from './stops.js';
import { lostItems } from './volumes.js';
import { brokenWatches, lostWrites } from './writes.js';

/** How many faults have landed in the middle of a slow start or stop, a drain or an outage of etcd. */
function landings(records) {
  const lasting = ofType(records, 'mended').map(({ kind, since, at }) => ({
    action: kind,
    from: since,
    until: at,
  }));
  const periods = [...spansOf(records, 'command'), ...lasting];
  const countFor = (action) =>
    ofType(records, 'fault').filter(({ at }) =>
      periods.some((one) => one.action === action && one.from < at && at < one.until),
    ).length;
  return Object.fromEntries(
    ['start', 'stop', 'drain', 'etcd outage'].map((action) => [action, countFor(action)]),
  );
}

function tallyOf(records, calms) {
  const faults = {};
  for (const { kind } of ofType(records, 'fault')) faults[kind] = (faults[kind] ?? 0) + 1;
  return {
    faults,
    during: landings(records),
    kept: ofType(records, 'kept').length,
    skipped: ofType(records, 'skipped').length,
    acknowledged: ofType(records, 'ack').length,
    unacknowledged: ofType(records, 'no-ack').length,
    watchEvents: ofType(records, 'event').length,
    ownerChanges: ownerChanges(records),
    commits: ofType(records, 'commit').length,
    primaryChanges: primaryChanges(records),
    convergenceMs: calms.flatMap(({ tookMs, obstacles }) => (obstacles.length > 0 ? [] : Math.round(tookMs))),
  };
}

/** A run that tried nothing would otherwise keep every promise. */
function omissions(records, calms, { services = [], database } = {}) {
  const faults = ofType(records, 'fault');
  if (faults.length === 0) return ['no fault was injected'];
  const since = records.filter(({ at }) => at > faults[0].at);
  const last = calms.at(-1);
  return [
    !(last?.from >= faults.at(-1).at) && 'nobody watched the cluster after the last fault',
    !ofType(since, 'ack').some(({ at }) => at < (last?.from ?? at + 1)) &&
      'no write was acknowledged among the faults',
    services.length > 0 && ownerChanges(records) === 0 && 'no service changed its owner',
    database &&
      !ofType(since, 'commit').some(({ at }) => at < (last?.from ?? at + 1)) &&
      'no commit was acknowledged among the faults',
    services.length === 0 && primaryChanges(records) === 0 && 'the database never changed its primary',
  ].filter(Boolean);
}

function lateness({ from, tookMs, obstacles }, withinMs) {
  if (obstacles.length > 0) return `after the faults ended at ${seconds(from)}: ${obstacles.join('; ')}`;
  return tookMs > withinMs ? `it took ${seconds(tookMs)} from ${seconds(from)}` : [];
}

/** Gives the `violations`, each with its `rule`, and the run's `tally`. */
export function check(records, withinMs = CONVERGENCE_MS) {
  const [setup] = ofType(records, 'setup');
  const firstFaultAt = ofType(records, 'fault')[0]?.at;
  const calms = ofType(records, 'calm').map((calm) => ({ ...calm, ...convergenceOf(records, setup, calm) }));
  const found = {
    'one owner': twoOwners(records),
    'no needless stop': needlessStops(records, setup),
    'bad builds stay put': spreadOfBadVersions(records, setup),
    'no lost file': lostItems(records, setup?.keepers ?? [], calms.at(-1)?.from),
    'no lost write': lostWrites(records),
    'no lost commit': lostCommits(records),
    'one primary': twoPrimaries(records),
    'whole watches': brokenWatches(records, setup?.watchers ?? [], calms.at(-1)?.from),
    convergence: calms.flatMap((calm) => lateness(calm, withinMs)),
    exercised: [...omissions(records, calms, setup), ...ofType(records, 'crash').map(({ error }) => error)],
  };
  return {
    violations: Object.entries(found).flatMap(([rule, messages]) =>
      messages.map((message) => ({ rule, message })),
    ),
    tally: tallyOf(
      records,
      calms.filter(({ from }) => from >= firstFaultAt),
    ),
  };
}
