import { groupsOf, ofType, seconds, spansOf } from './records.js';
import { mayHaveLeft } from './stops.js';

const FRESH_MS = 1000;
const isBad = ({ version }) => version.startsWith('bad');

/** A bad version may reach another node only once the last one that had it could no longer tell how it does. */
export function spreadOfBadVersions(records, setup) {
  return groupsOf(spansOf(records, 'serving').filter(isBad), ({ version }) => version).flatMap((runs) => {
    const firsts = groupsOf(runs, ({ node }) => node).map(([first]) => first);
    const begunAt = ofType(records, 'calm').findLast(({ at }) => at < firsts[0].from)?.at ?? 0;
    return firsts.slice(1).flatMap((run, index) => {
      // A node that took the version and was lost before it ran it shows up only after its return.
      const candidates = firsts.slice(0, index + 2);
      const excused = candidates.filter(({ node }) => mayHaveLeft(records, setup, node, begunAt, run.from));
      return excused.length > index
        ? []
        : `${run.version} reached ${run.node} at ${seconds(run.from)}, although ${firsts[index].node} was there to try it`;
    });
  });
}

/** Since when every node has run one good version and said so, or a sentence on why that does not hold. */
export function rolledOutSince(records, { nodes, rolling }, until) {
  const runs = nodes.map((name) => spansOf(records, 'serving').findLast(({ node }) => node === name));
  const idle = nodes.find((_, index) => !(runs[index]?.until >= until - FRESH_MS));
  if (idle) return `${rolling} does not run on ${idle}`;
  const versions = [...new Set(runs.map(({ version }) => version))];
  if (versions.length > 1 || runs.some(isBad)) return `${rolling} runs ${versions.join(' and ')}`;
  const told = ofType(records, 'look').map(({ at, services }) => ({
    at,
    ...services?.find(({ name }) => name === rolling),
  }));
  const isTrue = ({ isReady, reason, version }) =>
    version === versions[0] ? isReady : reason === 'RolledBack';
  const firstTrue = told[told.findLastIndex((look) => !isTrue(look)) + 1];
  if (!firstTrue) return `${rolling} runs ${versions[0]}, and says: ${told.at(-1)?.message}`;
  return Math.max(firstTrue.at, ...runs.map(({ from }) => from));
}
