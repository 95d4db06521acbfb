import { groupsOf, ofType, seconds, spansOf } from './records.js';

const NAMES = { alive: 'a process', address: 'its address', command: 'a trigger or a stop command' };

function overlaps(spans) {
  return spans.flatMap((later, index) =>
    spans
      .slice(0, index)
      // Two processes are two owners even on one node. A process on one node and the address on another are too.
      .filter(
        (earlier) => earlier.node !== later.node || (earlier.type === 'alive' && later.type === 'alive'),
      )
      .filter((earlier) => later.from <= earlier.until)
      .map((earlier) => {
        const [one, other] = [earlier, later].map(({ type, node }) => `${NAMES[type]} on ${node}`);
        const length = seconds(Math.min(earlier.until, later.until) - later.from);
        return `${later.service} had ${one} and ${other} for ${length} from ${seconds(later.from)}`;
      }),
  );
}

export function twoOwners(records) {
  const spans = Object.keys(NAMES)
    .flatMap((type) => spansOf(records, type))
    .sort((a, b) => a.from - b.from);
  return [
    ...groupsOf(spans, ({ service }) => service).flatMap(overlaps),
    ...ofType(records, 'contended').map(
      ({ service, node, at }) => `${service} started on ${node} at ${seconds(at)} while another had its lock`,
    ),
  ];
}

export function ownerChanges(records) {
  return groupsOf(spansOf(records, 'alive'), ({ service }) => service).flatMap((spans) =>
    spans.filter(({ node }, index) => index > 0 && node !== spans[index - 1].node),
  ).length;
}
