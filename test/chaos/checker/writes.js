import { groupsOf, ofType, seconds } from './records.js';

// Every write has a value of its own, and gives its object the next generation. So a lost write shows as a
// generation with two values, or as an answer that is older than an earlier acknowledgement.

const nameOf = ({ key, generation }) => `${key} at generation ${generation}`;
const isWatched = ({ key }) => key.startsWith('Config/');

function forks(records) {
  const versions = [
    ...ofType(records, 'ack'),
    ...ofType(records, 'event'),
    ...ofType(records, 'read').flatMap(({ objects }) => objects),
  ];
  return groupsOf(versions, nameOf).flatMap((same) => {
    const values = new Set(same.map(({ value }) => value));
    return values.size > 1 ? `${nameOf(same[0])} was both ${[...values].join(' and ')}` : [];
  });
}

/** Calls `judge` for each read and write, with the newest acknowledgement of each key from before it was asked. */
function againstEarlierAcks(records, judge) {
  const acks = ofType(records, 'ack').sort((a, b) => a.at - b.at);
  const calls = [...acks, ...ofType(records, 'read')].sort((a, b) => a.askedAt - b.askedAt);
  const newest = new Map();
  let next = 0;
  return calls.flatMap((call) => {
    for (; acks[next]?.at < call.askedAt; next++) {
      const ack = acks[next];
      if (ack.generation > (newest.get(ack.key)?.generation ?? 0)) newest.set(ack.key, ack);
    }
    return [...newest.values()].flatMap((ack) => judge(call, ack) || []);
  });
}

function forgotten(call, ack) {
  const isForgotten =
    call.type === 'ack'
      ? call.revision <= ack.revision || (call.key === ack.key && call.generation <= ack.generation)
      : ack.key.startsWith(`${call.kind}/`) &&
        !call.objects.some(({ key, generation }) => key === ack.key && generation >= ack.generation);
  const what = call.type === 'ack' ? 'write' : 'read';
  return isForgotten && `a ${what} on ${call.node} at ${seconds(call.askedAt)} missed ${nameOf(ack)}`;
}

export const lostWrites = (records) => [...forks(records), ...againstEarlierAcks(records, forgotten)];

function disorder(events) {
  const generations = new Map();
  return events.flatMap((event, index) => {
    const [before, due] = [events[index - 1], (generations.get(event.key) ?? 0) + 1];
    generations.set(event.key, event.generation);
    if (before && event.revision <= before.revision)
      return `${event.watcher} got revision ${event.revision} after ${before.revision}`;
    return event.generation === due ? [] : `${event.watcher} got ${nameOf(event)} when ${due} was due`;
  });
}

/** Each watcher must have all that was acknowledged by `dueAt`, and all that precedes the last that it got. */
export function brokenWatches(records, watchers, dueAt) {
  const acks = ofType(records, 'ack').filter(isWatched);
  return watchers.flatMap((name) => {
    const events = ofType(records, 'event').filter(({ watcher }) => watcher === name);
    const seen = new Set(events.map((event) => `${nameOf(event)} ${event.revision}`));
    const missed = acks
      .filter(({ at, revision }) => at <= dueAt || revision <= events.at(-1)?.revision)
      .filter((ack) => !seen.has(`${nameOf(ack)} ${ack.revision}`));
    return [
      ...disorder(events),
      ...(missed.length > 0 ? [`${name} never got ${missed.length} writes, from ${nameOf(missed[0])}`] : []),
    ];
  });
}
