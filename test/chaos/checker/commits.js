import { groupsOf, ofType, seconds } from './records.js';

// What the clients of the replicated database were told, and what its servers then held.

/** A replica that has converged is no further behind than this. */
const LAG_MS = 2000;
/** A server that was last heard of this shortly before the end is still there. */
const FRESH_MS = 3000;

const holds = ({ ranges }, first, last = first) => ranges.some(([from, to]) => from <= first && last <= to);
const lackedBy = (inventory, commits, dueAt) =>
  commits.filter(({ row, at }) => at < dueAt && !holds(inventory, row));

/** A reign lasts from one promotion. It surely covers the time from its first answer until its last question. */
function reignsOf(records) {
  return groupsOf(ofType(records, 'commit'), ({ node, reign }) => `${node} ${reign}`).map((commits) => ({
    node: commits[0].node,
    from: commits.reduce((least, { at }) => Math.min(least, at), Number.POSITIVE_INFINITY),
    until: commits.reduce((most, { askedAt }) => Math.max(most, askedAt), 0),
  }));
}

export function primaryChanges(records) {
  return reignsOf(records).filter(({ node }, index, all) => index > 0 && node !== all[index - 1].node).length;
}

/** Each of the two acknowledged a commit that was asked for after the other had acknowledged one. */
export function twoPrimaries(records) {
  return reignsOf(records).flatMap((later, index, all) =>
    all
      .slice(0, index)
      .filter((earlier) => earlier.node !== later.node)
      .filter((earlier) => later.from < earlier.until && earlier.from < later.until)
      .map(({ node }) => `${node} and ${later.node} both acknowledged commits from ${seconds(later.from)}`),
  );
}

/** An acknowledged row must be on whichever server later says that it is the primary. Each loss is told once. */
export function lostCommits(records) {
  let commits = ofType(records, 'commit');
  return ofType(records, 'rows')
    .filter(({ isPrimary }) => isPrimary)
    .flatMap((inventory) => {
      const lost = new Set(lackedBy(inventory, commits, inventory.askedAt));
      if (lost.size === 0) return [];
      commits = commits.filter((commit) => !lost.has(commit));
      const [{ row, node, at }] = lost;
      const example = `${row}, which ${node} acknowledged at ${seconds(at)}`;
      return `${inventory.node} lacked ${lost.size} rows at ${seconds(inventory.askedAt)}, such as ${example}`;
    });
}

/** The time of the first of the last records that give no complaint, or else the last complaint. */
function wellSince(records, complaintOf, silence) {
  const lastBad = records.findLastIndex(complaintOf);
  return records[lastBad + 1]?.at ?? (lastBad < 0 ? silence : complaintOf(records[lastBad]));
}

/**
 * For a period without faults: the `primary`, and `conditions` as those of a convergence are. `records` are those of
 * the period, and `all` those of the run.
 */
export function replicationOf(records, all, { nodes, database }, until) {
  const commits = ofType(records, 'commit');
  const last = commits.at(-1);
  if (!(last?.at >= until - FRESH_MS)) return { conditions: [`${database} takes no commit`] };
  const primary = last.node;
  const inventoriesOf = (name) => ofType(records, 'rows').filter(({ node }) => node === name);
  const newest = inventoriesOf(primary).at(-1);
  // What the primary lacks too is lost, which is another rule's matter.
  const kept = ofType(all, 'commit').filter(({ row }) => newest && holds(newest, row));
  const told = ofType(records, 'look').map(({ at, node, services }) => ({
    at,
    node,
    ...services?.find(({ name }) => name === database),
  }));
  const declared = told.findLast(({ version }) => version)?.version;

  const ofServer = (inventory) => {
    const { node, isPrimary, version, extraConnections, synchronous, ranges, askedAt } = inventory;
    if (isPrimary !== (node === primary)) return `${node} is ${isPrimary ? 'a second' : 'not the'} primary`;
    if (version !== declared) return `${node} has the settings ${version}, and not ${declared}`;
    // A replica that had to start with the limit of an earlier primary keeps it until its next start.
    if (isPrimary ? extraConnections !== 0 : extraConnections < 0)
      return `${node} has another max_connections than is declared`;
    if (isPrimary) return synchronous < nodes.length - 1 && `${node} has ${synchronous} synchronous replicas`;
    if (lackedBy(inventory, kept, askedAt - LAG_MS).length > 0) return `${node} lacks rows`;
    return !ranges.every((range) => holds(newest, ...range)) && `${node} has rows that ${primary} lacks`;
  };
  const ofStatus = (look) =>
    !(look.isReady && look.primary === primary) &&
    `${look.node} says of ${database}, whose primary is ${primary}: ${look.message}`;
  const ofCommit = ({ node, reign }) => (node !== primary || reign !== last.reign) && `${node} takes commits`;
  const serverSince = (node) => {
    const inventories = inventoriesOf(node);
    // A replica may show a row a moment before the primary does, so its newest inventories cannot be judged yet.
    const judged = inventories.filter(({ at }) => node === primary || at < newest?.askedAt - LAG_MS);
    const silence = `${database} does not answer on ${node}`;
    return inventories.at(-1)?.at >= until - FRESH_MS ? wellSince(judged, ofServer, silence) : silence;
  };
  const throughAddress = commits.filter(({ isDirect }) => !isDirect);
  return {
    primary,
    conditions: [
      wellSince(throughAddress, ofCommit, `${database} takes no commit at its address`),
      wellSince(commits, ofCommit),
      ...nodes.map(serverSince),
      wellSince(told, ofStatus, `nobody has looked at ${database}`),
    ],
  };
}
