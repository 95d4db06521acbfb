// Whether a measure levels off. Pure, so that test/unit/soak.test.js can hold it to known series.

const MiB = 1024 * 1024;

/** How far a measure may rise from one third of a run to the next: the greater of `amount` and `share`. */
export const ALLOWANCES = {
  /** What is alive after a full collection, which is steady enough to show a slow leak. */
  heap: { amount: MiB / 2, share: 0 },
  /** Allocators take and return memory in large steps. */
  resident: { amount: 0, share: 0.1 },
  descriptors: { amount: 2, share: 0 },
  count: { amount: 10, share: 0.02 },
  bytes: { amount: MiB / 4, share: 0.05 },
};

const FEWEST_SAMPLES = 9;

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/**
 * Takes evenly spaced samples. The first third is for caches, history and logs to fill. A measure is `level`
 * if the median of the last third is within its allowance of that of the middle third.
 *
 * A file that is rotated may take hours to fill. If it has a `ceiling` and never passes it, it is `capped`.
 */
export function judge(values, { unit, ceiling }) {
  if (values.length < FEWEST_SAMPLES || !values.every(Number.isFinite)) return { verdict: 'unknown' };
  const third = Math.floor(values.length / 3);
  const [before, after] = [median(values.slice(-2 * third, -third)), median(values.slice(-third))];
  const { amount, share } = ALLOWANCES[unit];
  const figures = { before, after, peak: Math.max(...values) };
  if (figures.peak > ceiling) return { ...figures, verdict: 'grows' };
  if (after - before <= Math.max(amount, share * before)) return { ...figures, verdict: 'level' };
  return { ...figures, verdict: ceiling === undefined ? 'grows' : 'capped' };
}

export const isSound = ({ verdict }) => verdict === 'level' || verdict === 'capped';
