import { morph } from './dom.js';

/** The children of one element, a row for each key. A row is drawn again only if its item or variant is new. */
export class KeyedList<T> {
  readonly #rows = new Map<string, { item: T; variant: string; element: HTMLElement }>();

  constructor(private readonly parent: HTMLElement) {}

  /** `variantOf` names whatever else than the item `draw` depends on. */
  show(
    items: readonly [string, T][],
    draw: (item: T) => HTMLElement,
    variantOf = (_: T): string => '',
  ): void {
    const keys = new Set(items.map(([key]) => key));
    for (const [key, { element }] of this.#rows) {
      if (keys.has(key)) continue;
      element.remove();
      this.#rows.delete(key);
    }
    let next = this.parent.firstElementChild;
    for (const [key, item] of items) {
      const variant = variantOf(item);
      const row = this.#rows.get(key);
      const element = row?.element ?? draw(item);
      if (row && (row.item !== item || row.variant !== variant)) morph(element, draw(item));
      this.#rows.set(key, { item, variant, element });
      if (element === next) next = element.nextElementSibling;
      else this.parent.insertBefore(element, next);
    }
  }
}
