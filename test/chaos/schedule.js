import { createHash } from 'node:crypto';
import { REAPPLIED } from './workloads.js';

/** The cluster is left to converge after this many faults. */
export const FAULTS_PER_ROUND = 12;
const GAP_MS = [2500, 5000];
/** From well within the dead time to well past it. */
const LASTS_MS = [1000, 11_000];
/** Past the five dead times after which the guard replaces a frozen daemon. */
const LONG_FREEZE_MS = 18_000;

const OF_SERVICES = ['apply', 'reapply', 'rollout', 'bad rollout'];
const OF_DATABASE = [
  ...['stalled replication', 'reloading apply', 'restarting apply'],
  ...['postgres', 'postgres helper'].flatMap((part) => [`killed ${part}`, `frozen ${part}`]),
];
/** These set something going that takes time, and the next fault comes in the middle of it. */
const OPENINGS = [
  ...['switch', 'restart', 'apply', 'drain', 'reapply', 'etcd outage', 'rollout', 'bad rollout'],
  ...['reloading apply', 'restarting apply', 'stalled replication'],
];
const IN_THE_MIDDLE_MS = [100, 2500];

/** One deck is dealt before the next, so that a short run too has many kinds. */
const deckOf = (services, database) => [
  ...['power loss', 'power loss', 'full partition', 'full partition', 'one-way partition'],
  ...['partial partition', 'packet loss', 'full disk', 'switch', 'restart', 'drain', 'etcd outage'],
  ...['daemon', 'guard', 'etcd'].flatMap((part) => [`killed ${part}`, `frozen ${part}`]),
  ...(services.length > 0 ? OF_SERVICES : ['power loss', 'switch']),
  ...(database ? OF_DATABASE : []),
];
/** Faults mostly go where they matter. Who has the role is found out when the fault is due. */
const ROLES = ['owner', 'owner', 'owner', 'leader', 'etcd leader', 'last hit', 'last hit', 'any'];

function dice(seed) {
  let throws = 0;
  const fraction = () => createHash('sha256').update(`${seed} ${throws++}`).digest().readUInt32BE() / 2 ** 32;
  return {
    within: ([least, most]) => Math.round(least + fraction() * (most - least)),
    pick: (choices) => choices[Math.floor(fraction() * choices.length)],
    shuffled: (items) =>
      items
        .map((item) => [fraction(), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
  };
}

/** Every run opens with the case that a promise is about, undisturbed, so that it has a takeover. */
function openingOf({ nodes, services, database }) {
  const aimed = { service: services[0] ?? database, role: 'owner', breadth: 1, networks: [0, 1] };
  if (services.length > 0) return [{ ...aimed, kind: 'full partition', afterMs: 0, lastsMs: 10_000 }];
  // The replica that is next in the list lacks commits when the primary is lost.
  return [
    { ...aimed, kind: 'stalled replication', order: nodes, afterMs: 0, lastsMs: 6000 },
    { ...aimed, kind: 'power loss', afterMs: 3000, lastsMs: 8000 },
  ];
}

/**
 * Rounds of faults, the same for the same arguments. A fault begins `afterMs` after the one before it, which
 * often still lasts. Each has every setting, and its kind takes those that it needs.
 */
export function scheduleOf({ seed, nodes, services, database, faults }) {
  const { within, pick, shuffled } = dice(seed);
  const deck = [];
  const serviceFor = (kind) => {
    if (OF_DATABASE.includes(kind)) return database;
    return pick(database && !OF_SERVICES.includes(kind) ? [...services, database] : services);
  };
  const draw = () => {
    if (deck.length === 0) deck.push(...shuffled(deckOf(services, database)));
    const kind = deck.pop();
    const isLong = kind === 'frozen daemon' && pick([true, false, false]);
    return {
      kind,
      // Now and then two come almost at once.
      afterMs: within(pick([GAP_MS, GAP_MS, GAP_MS, [0, 2500]])),
      lastsMs: isLong ? LONG_FREEZE_MS : within(LASTS_MS),
      role: pick(ROLES),
      service: serviceFor(kind),
      /** Decides wherever else a node is to be chosen. */
      order: shuffled(nodes),
      /** How many nodes it hits, where its kind can hit several. */
      breadth: pick([1, 1, 1, 1, 2, 2, nodes.length]),
      networks: pick([[0, 1], [0, 1], [0, 1], [0]]),
      isInbound: pick([true, false]),
      percent: within([10, 60]),
    };
  };
  const opening = openingOf({ nodes, services, database });
  const all = opening.map((fault) => ({ ...draw(), ...fault }));
  deck.length = 0;
  while (all.length < faults) {
    const { kind, service } = all.at(-1);
    const target = kind === 'reapply' ? REAPPLIED : service;
    const next = draw();
    // A kind that is for the database alone, or not for it, keeps its own service.
    const isApt = !(target === database ? OF_SERVICES : OF_DATABASE).includes(next.kind);
    const followUp = OPENINGS.includes(kind) && {
      afterMs: within(IN_THE_MIDDLE_MS),
      service: isApt ? target : next.service,
      role: kind.endsWith('rollout') ? pick(['last changed', 'leader']) : 'owner',
    };
    all.push({ ...next, ...followUp, ...(all.length === opening.length && { afterMs: 8000 }) });
  }
  return Array.from({ length: Math.ceil(faults / FAULTS_PER_ROUND) }, (_, round) =>
    all.slice(round * FAULTS_PER_ROUND, Math.min((round + 1) * FAULTS_PER_ROUND, faults)),
  );
}
