import { ofType, seconds } from './records.js';

/** An item that a service was told is on disk must be in every later inventory, whichever node takes that. */
export function lostItems(records, keepers, lastCalmFrom) {
  return keepers.flatMap((service) => {
    const [kept, inventories] = ['kept', 'inventory'].map((type) =>
      ofType(records, type).filter((one) => one.service === service),
    );
    if (kept.length === 0) return `${service} never kept anything`;
    if (!inventories.some(({ askedAt }) => askedAt >= lastCalmFrom))
      return `${service} took no inventory after the last fault`;
    return inventories.flatMap(({ node, askedAt, items }) => {
      const found = new Set(items);
      const lost = kept.filter(({ item, at }) => at < askedAt && !found.has(item));
      return lost.length > 0
        ? `${service} lacked ${lost.length} items on ${node} at ${seconds(askedAt)}, such as ${lost[0].item}`
        : [];
    });
  });
}
