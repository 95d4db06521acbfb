import { byId } from './dom.js';

const WORDS_KEY = 'kedge-filter';
const TROUBLE_KEY = 'kedge-only-trouble';

/** The filter and its checkbox, which the tab keeps through a reload. */
export class Filter {
  readonly #words = byId('filter', HTMLInputElement);
  readonly #trouble = byId('trouble', HTMLInputElement);

  constructor(onChange: () => void) {
    this.#words.value = sessionStorage.getItem(WORDS_KEY) ?? '';
    this.#trouble.checked = sessionStorage.getItem(TROUBLE_KEY) === 'true';
    for (const input of [this.#words, this.#trouble])
      input.addEventListener('input', () => {
        sessionStorage.setItem(WORDS_KEY, this.#words.value);
        sessionStorage.setItem(TROUBLE_KEY, String(this.#trouble.checked));
        onChange();
      });
  }

  matching<T extends { isTrouble: boolean }>(
    rows: [string, T][],
    textOf: (row: T) => string[],
  ): [string, T][] {
    const words = this.#words.value.toLowerCase().match(/\S+/g) ?? [];
    const onlyTrouble = this.#trouble.checked;
    return rows.filter(([, row]) => {
      if (onlyTrouble && !row.isTrouble) return false;
      const text = words.length > 0 ? textOf(row).join(' ').toLowerCase() : '';
      return words.every((word) => text.includes(word));
    });
  }
}
