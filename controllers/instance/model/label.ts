import { type Keyword, parseKeyword } from '../../../src/config/language/keyword.js';
import { oneLine, shorten } from '../../../src/util/text.js';
import type { BoundResource } from './declared.js';

const LONGEST_FALLBACK = 80;

function asWritten(keyword: Keyword | undefined, text: string): unknown {
  try {
    return keyword ? parseKeyword(keyword, text) : text;
  } catch {
    // Such as `{volume#1.mnt}/data`, which is no absolute path yet.
    return text;
  }
}

/** What the status calls a resource. Late references are shown as they are written, so that no secret shows. */
export function labelOf({ config: { late = [], texts }, driver, values }: BoundResource): string {
  if (late.length === 0) return driver?.label(values) ?? '';
  const written = late.map((name) => [name, asWritten(driver?.keywords[name], texts[name] ?? '')]);
  const fallback = shorten(oneLine(late.map((name) => texts[name]).join(' ')), LONGEST_FALLBACK);
  try {
    return driver?.label({ ...values, ...Object.fromEntries(written) }) || fallback;
  } catch {
    // The driver's label needs a value that the text does not give yet.
    return fallback;
  }
}
