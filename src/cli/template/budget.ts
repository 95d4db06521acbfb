import { invalid } from '../../errors.js';
import { LIMITS, mebibytes } from '../../limits.js';

/** Ends a rendering that runs away. A few nested ranges, or a variable that doubles, would never finish. */
export class Budget {
  #steps = 0;
  #size = 0;

  step(): void {
    if (++this.#steps > LIMITS.templateSteps)
      throw invalid(`the template takes more than the limit of ${LIMITS.templateSteps} steps`);
  }

  /** Counts the value if it is text, and gives it back. */
  spend<T>(value: T): T {
    if (typeof value === 'string') this.#size += value.length;
    if (this.#size > LIMITS.templateBytes)
      throw invalid(`the template makes more text than the limit of ${mebibytes(LIMITS.templateBytes)}`);
    return value;
  }
}

/** Joins the texts of items, and gives up as soon as they are too long together. */
export function joinTexts<T>(
  items: readonly T[],
  textOf: (item: T, index: number) => string,
  separator = '',
): string {
  const budget = new Budget();
  return items
    .map((item, index) => budget.spend((index > 0 ? separator : '') + textOf(item, index)))
    .join('');
}
