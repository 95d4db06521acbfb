export const ofType = (records, wanted) => records.filter(({ type }) => type === wanted);
export const seconds = (ms) => `${(ms / 1000).toFixed(3)} s`;

export function groupsOf(records, keyOf) {
  const groups = new Map();
  for (const record of records) {
    const key = keyOf(record);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(record);
  }
  return [...groups.values()];
}

/** For each run of a process or of an address, its first record and the time of its last. Oldest first. */
export function spansOf(records, type) {
  return groupsOf(ofType(records, type), ({ service, run }) => `${service} ${run}`)
    .map((ticks) => ({ ...ticks[0], from: ticks[0].at, until: ticks.at(-1).at }))
    .sort((a, b) => a.from - b.from);
}
