import { existsSync, readFileSync } from 'node:fs';
import { KedgeError } from '../../errors.js';
import { isRecord } from '../../util/records.js';

// The files of the ledger: lines of JSON, of which the last whole one holds.

const FORMAT = 1;

export function serializeState(state: object): string {
  return JSON.stringify({ format: FORMAT, state });
}

function lastWholeLine<T>(text: string): T | undefined {
  for (const line of text.split('\n').reverse()) {
    try {
      return JSON.parse(line);
    } catch {
      // Cut short by a full disk, so what it announced was never done.
    }
  }
  return undefined;
}

/** Each such file is put in place whole, so one that is empty has been damaged since. */
export function readState<T>(file: string): T | undefined {
  if (!existsSync(file)) return undefined;
  const content = lastWholeLine<{ format?: unknown; state?: T } | null>(readFileSync(file, 'utf8'));
  if (typeof content?.format === 'number' && content.format > FORMAT)
    throw new KedgeError('precondition', `cannot read ${file}, which a newer Kedge wrote; upgrade Kedge`);
  if (content?.format !== FORMAT || !isRecord(content.state))
    throw new KedgeError('precondition', `cannot read ${file}; restore it or remove it`);
  return content.state;
}
