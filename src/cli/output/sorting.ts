import { size } from '../../config/language/converters.js';
import { invalid } from '../../errors.js';
import { quoted } from '../../util/text.js';
import { compileFieldPath, textOf } from './field-paths.js';

// `--sort-by PATH`.

/** Keywords are often text even where they hold a number, or a size such as 10g. */
function amountOf(value: unknown): number {
  const text = textOf(value);
  if (/^-?\d+(\.\d+)?(e[+-]\d+)?$/.test(text)) return Number(text);
  try {
    return size.parse(text);
  } catch {
    return Number.NaN;
  }
}

/** Items without the field come first, and equal ones keep their order. */
export function compileSorter(path: string, { mayBeMissing = false } = {}): <T>(items: T[]) => T[] {
  const select = compileFieldPath(path);
  const { compare } = new Intl.Collator('en', { numeric: true });
  return (items) => {
    const keyed = items.map((item) => ({ item, key: select(item)[0] ?? undefined }));
    const present = keyed.flatMap(({ item, key }) =>
      key === undefined ? [] : { item, text: textOf(key), amount: amountOf(key) },
    );
    if (items.length > 0 && present.length === 0 && !mayBeMissing)
      throw invalid(`no object has the field ${quoted(path)} to sort by`);
    const areAmounts = present.every(({ amount }) => !Number.isNaN(amount));
    present.sort((a, b) => (areAmounts ? a.amount - b.amount : compare(a.text, b.text)));
    return [...keyed.filter(({ key }) => key === undefined), ...present].map(({ item }) => item);
  };
}
