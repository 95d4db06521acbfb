// A "moment" is epoch milliseconds. A "wall time" is what the local clock shows, counted as if that
// were UTC, so that every day has 24 hours.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const DAY = 24 * 60 * MINUTE;

/** From `start` up to but without `end`. */
export interface Span {
  start: number;
  end: number;
}

function offsetAt(moment: number): number {
  return Math.round(-new Date(moment).getTimezoneOffset() * MINUTE);
}

export function wallTime(moment: number): number {
  return moment + offsetAt(moment);
}

/** The first moment after `from` with another offset. There must be one by `to`. */
function clockChange(from: number, to: number): number {
  const offset = offsetAt(from);
  let [low, high] = [from, to];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (offsetAt(middle) === offset) low = middle;
    else high = middle;
  }
  return high;
}

/**
 * The moments at which the clock shows a span of wall time, in order. A span that the clock jumps
 * over gets the first second after the jump.
 */
export function momentsOf({ start, end }: Span): [Span, ...Span[]] {
  const before = offsetAt(start - DAY);
  const after = offsetAt(end + DAY);
  if (before === after) return [{ start: start - before, end: end - before }];
  const change = clockChange(start - DAY, end + DAY);
  const [first, ...rest] = [
    { start: start - before, end: Math.min(end - before, change) },
    { start: Math.max(start - after, change), end: end - after },
  ].filter((span) => span.start < span.end);
  return [first ?? { start: change, end: change + SECOND }, ...rest];
}

/** The first moment at which the clock has reached a wall time. */
export function momentOf(wall: number): number {
  return momentsOf({ start: wall, end: wall + 1 })[0].start;
}

export function shift({ start, end }: Span, amount: number): Span {
  return { start: start + amount, end: end + amount };
}

export function contains({ start, end }: Span, time: number): boolean {
  return start <= time && time < end;
}

/** What is left of the spans outside the hole. */
export function subtract(spans: Span[], hole: Span): Span[] {
  const left: Span[] = [];
  for (const { start, end } of spans) {
    if (start < hole.start) left.push({ start, end: Math.min(end, hole.start) });
    if (end > hole.end) left.push({ start: Math.max(start, hole.end), end });
  }
  return left;
}
