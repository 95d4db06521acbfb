import type { Copy } from '../../../crds/replication.js';

// A copy's timelines, from its newest history file. All pure.
//
// Two replicas that are promoted one after the other can give their timelines the same number, and even the same
// starting point. So Kedge adds the term to each new history file, as a comment, before the primary takes a commit.
// PostgreSQL hands that file on to the replicas, and copies it into the next one.

export interface Timeline {
  id: number;
  /** The LSN at which it leaves the one before. */
  startsAt: number;
  /** Absent unless Kedge has opened it for commits. */
  term?: number;
}

/** Oldest first, and never empty. */
export type History = readonly Timeline[];

const HIGH_WORD = 2 ** 32;
const hex8 = (value: number): string => value.toString(16).toUpperCase().padStart(8, '0');

export function parseLsn(text: string): number {
  const [high = '', low = ''] = text.split('/');
  return Number.parseInt(high, 16) * HIGH_WORD + Number.parseInt(low, 16);
}

export const formatLsn = (lsn: number): string =>
  `${Math.floor(lsn / HIGH_WORD).toString(16)}/${(lsn % HIGH_WORD).toString(16)}`.toUpperCase();

export const historyFileOf = (timeline: number): string => `${hex8(timeline)}.history`;
export const termMark = (term: number): string => `# kedge term ${term}\n`;

export const segmentFileOf = (timeline: number, lsn: number, segmentBytes: number): string =>
  hex8(timeline) + hex8(Math.floor(lsn / HIGH_WORD)) + hex8(Math.floor((lsn % HIGH_WORD) / segmentBytes));

/** Of the names in `pg_wal`. The first timeline has no history file. */
export const newestTimelineIn = (files: readonly string[]): number =>
  files.reduce(
    (newest, name) => Math.max(newest, Number.parseInt(/^([\dA-F]{8})\.history$/.exec(name)?.[1] ?? '1', 16)),
    1,
  );

export function parseHistory(newest: number, text: string): History {
  const timelines: Timeline[] = [];
  let open: Omit<Timeline, 'id'> = { startsAt: 0 };
  for (const line of text.split('\n')) {
    const [, term] = /^# kedge term (\d+)$/.exec(line) ?? [];
    const [, id, endsAt = ''] = /^\s*(\d+)\s+([\dA-F]+\/[\dA-F]+)/i.exec(line) ?? [];
    if (term) open.term = Number(term);
    if (!id) continue;
    timelines.push({ id: Number(id), ...open });
    open = { startsAt: parseLsn(endsAt) };
  }
  return [...timelines, { id: newest, ...open }];
}

/** The index of the timeline on which a log ends that reaches `end`. */
const indexAt = (history: History, end: number): number =>
  Math.max(
    history.findLastIndex(({ startsAt }) => startsAt < end),
    0,
  );

export const timelineAt = (history: History, end: number): Timeline =>
  history[indexAt(history, end)] as Timeline;

/** Nothing was acknowledged on a timeline that Kedge has not marked since its last, so that counts for nothing. */
export function positionOf(history: History, end: number): Pick<Copy, 'term' | 'position'> {
  const index = indexAt(history, end);
  const marked = history.slice(0, index + 1).findLastIndex(({ term }) => term !== undefined);
  const { id, term = 0 } = history[marked < 0 ? index : marked] as Timeline;
  const reach = marked < 0 || marked === index ? end : (history[marked + 1] as Timeline).startsAt;
  return { term, position: [term, id, reach] };
}

/**
 * `behind` can follow as it is. `diverged` has gone on past the point where the primary branched off. `clashing`
 * has a timeline whose number the primary uses for another, which pg_rewind would take for the same.
 */
export function relationTo(theirs: History, mine: History, end: number): 'behind' | 'diverged' | 'clashing' {
  const namesakeOf = ({ id }: Timeline) => theirs.find((other) => other.id === id);
  const clashes = (one: Timeline): boolean => {
    const other = namesakeOf(one);
    return other !== undefined && (other.startsAt !== one.startsAt || other.term !== one.term);
  };
  const newest = mine.at(-1) as Timeline;
  // PostgreSQL would go on trying to reach a timeline that it has heard of, if no later one exists.
  if (mine.some(clashes) || newest.id > (theirs.at(-1) as Timeline).id) return 'clashing';
  const index = theirs.findIndex(({ id }) => id === timelineAt(mine, end).id);
  if (index < 0) return 'diverged';
  if (end > (theirs[index + 1]?.startsAt ?? Number.POSITIVE_INFINITY)) return 'diverged';
  return namesakeOf(newest) ? 'behind' : 'clashing';
}

/** Whether a primary with these files in `pg_wal` can send all of its log from `lsn` on. */
export function hasLogFrom(
  lsn: number,
  history: History,
  files: readonly string[],
  segmentBytes: number,
): boolean {
  const segmentOf = (at: number): number => Math.floor(at / segmentBytes);
  const first = history.findLastIndex(({ startsAt }) => startsAt <= lsn);
  return history.slice(first).every(({ id, startsAt }, offset) => {
    const [from, next] = [Math.max(lsn, startsAt), history[first + offset + 1]];
    if (offset > 0 && !files.includes(historyFileOf(id))) return false;
    const has = (timeline: number, at: number): boolean =>
      files.includes(segmentFileOf(timeline, at, segmentBytes));
    if (!next) return has(id, from) || (from % segmentBytes === 0 && has(id, from - 1));
    for (let segment = segmentOf(from); segment < segmentOf(next.startsAt); segment++)
      if (!has(id, segment * segmentBytes)) return false;
    // The segment in which a timeline ends is read from its successor's file, which a primary may never have had.
    return next.startsAt % segmentBytes === 0 || has(next.id, next.startsAt);
  });
}

/** Where the log goes on after a record. Each page that the record runs on to begins with a header. */
export function endOfRecord(
  start: number,
  length: number,
  sizes: { pageBytes: number; segmentBytes: number },
): number {
  let [at, left] = [start, length];
  for (
    let room = sizes.pageBytes - (at % sizes.pageBytes);
    left > room;
    room = sizes.pageBytes - (at % sizes.pageBytes)
  ) {
    [at, left] = [at + room, left - room];
    at += at % sizes.segmentBytes === 0 ? 40 : 24;
  }
  return Math.ceil((at + left) / 8) * 8;
}
