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

/** A record without its newline, in Latin-1. A line that another program has put in the file has no time. */
export function parseRecord(record: string): { stamp: string | undefined; text: string } {
  if (!HEAD.test(record.slice(0, HEAD_BYTES))) return { stamp: undefined, text: `${record}\n` };
  const end = record[TIME_BYTES] === '+' ? '' : '\n';
  return { stamp: record.slice(0, TIME_BYTES), text: record.slice(HEAD_BYTES) + end };
}

export const timeOf = (stamp: string | undefined): number => Date.parse(stamp ?? '') || 0;
