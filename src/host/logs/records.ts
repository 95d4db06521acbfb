// The format of a service's logs. Each line of the file is a record: a time, a mark and what was written.
// The mark is a space after a whole line, and a plus where the line goes on in the next record.

export const NEWLINE = 0x0a;
const TIME_BYTES = '2000-01-01T00:00:00.000Z'.length;
export const HEAD_BYTES = TIME_BYTES + 1;
const HEAD = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z[ +]$/;

/** What was written at one time. */
export interface Output {
  /** On the wall clock. */
  time: number;
  data: Buffer;
}

export function toRecords({ time, data }: Output): Buffer {
  const stamp = new Date(time).toISOString();
  // Latin-1 keeps every byte as it is.
  const lines = data.toString('latin1').split('\n');
  const rest = lines.pop();
  const whole = lines.length > 0 ? `${stamp} ${lines.join(`\n${stamp} `)}\n` : '';
  return Buffer.from(rest ? `${whole}${stamp}+${rest}\n` : whole, 'latin1');
}

/** For text that would no longer fit its log with a time on each line. A line without one has that of the last. */
export function toSparseRecords(output: Output): Buffer {
  const records = toRecords(output)
    .toString('latin1')
    .split(/(?<=\n)/);
  const needsHead = (record: string, index: number): boolean =>
    index === 0 || record[TIME_BYTES] === '+' || HEAD.test(record.slice(HEAD_BYTES, 2 * HEAD_BYTES));
  const sparse = records.map((record, index) =>
    needsHead(record, index) ? record : record.slice(HEAD_BYTES),
  );
  return Buffer.from(sparse.join(''), 'latin1');
}

/** A record without its newline, in Latin-1. */
export function parseRecord(record: string): { stamp: string | undefined; text: string } {
  if (!HEAD.test(record.slice(0, HEAD_BYTES))) return { stamp: undefined, text: `${record}\n` };
  const end = record[TIME_BYTES] === '+' ? '' : '\n';
  return { stamp: record.slice(0, TIME_BYTES), text: record.slice(HEAD_BYTES) + end };
}

/** Whole records, in Latin-1, as runs of one time. `end` is where a run ends among them. */
export function parseRecords(records: string): { stamp: string | undefined; text: string; end: number }[] {
  const runs: ReturnType<typeof parseRecords> = [];
  for (let start = 0; start < records.length; ) {
    let end = records.indexOf('\n', start) + 1;
    let { stamp, text } = parseRecord(records.slice(start, end - 1));
    // A flood has thousands of lines with one head, and its reader must keep up with the collector.
    const head = `${stamp} `;
    const from = end;
    while (stamp && records.startsWith(head, end)) end = records.indexOf('\n', end) + 1;
    text += records.slice(from + HEAD_BYTES, end).replaceAll(`\n${head}`, '\n');
    const last = runs.at(-1);
    if (last && (stamp === undefined || stamp === last.stamp))
      [last.text, last.end] = [last.text + text, end];
    else runs.push({ stamp, text, end });
    start = end;
  }
  return runs;
}

export const timeOf = (stamp: string | undefined): number => Date.parse(stamp ?? '') || 0;
