import { h } from './dom.js';
import { KeyedList } from './keyed-list.js';

const MOST_LINES = 1000;
const LONGEST_LINE = 4000;
/** However fast a service prints, the page draws no more often than this. */
const DRAW_MS = 100;
const COLOURS_AND_RETURN = new RegExp(`${String.fromCharCode(27)}\\[[\\d;]*m|\\r$`, 'g');

interface Line {
  source: string;
  text: string;
}

function lineRow({ source, text }: Line): HTMLElement {
  const shown = text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE)} [cut]` : text;
  return h(
    'div',
    {},
    h('span', { class: 'muted' }, `${source} `),
    h('span', {}, shown.replace(COLOURS_AND_RETURN, '')),
  );
}

/** The end of several logs, whose pieces may stop inside a line. */
export class LogLines {
  readonly #list: KeyedList<Line>;
  readonly #lines = new Map<string, Line>();
  /** For each source, the key of the line that it has not ended. */
  readonly #unfinished = new Map<string, string>();
  #serial = 0;
  #timer: number | undefined;

  constructor(private readonly box: HTMLElement) {
    this.#list = new KeyedList(box);
  }

  clear(): void {
    this.#lines.clear();
    this.#unfinished.clear();
    this.#draw();
  }

  add({ source, text }: Line): void {
    for (const part of text.match(/[^\n]*\n|[^\n]+/g) ?? []) {
      const key = this.#unfinished.get(source) ?? String(this.#serial++);
      const joined = (this.#lines.get(key)?.text ?? '') + part.replace('\n', '');
      this.#lines.set(key, { source, text: joined.slice(0, LONGEST_LINE + 1) });
      if (part.endsWith('\n')) this.#unfinished.delete(source);
      else this.#unfinished.set(source, key);
    }
    for (const key of this.#lines.keys()) {
      if (this.#lines.size <= MOST_LINES) break;
      this.#lines.delete(key);
    }
    this.#timer ??= setTimeout(() => this.#draw(), DRAW_MS);
  }

  /** It follows the end, unless the user has scrolled away from there. */
  #draw(): void {
    const { box } = this;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const isAtEnd = box.scrollHeight - box.scrollTop - box.clientHeight < 8;
    this.#list.show([...this.#lines], lineRow);
    if (isAtEnd) box.scrollTop = box.scrollHeight;
  }
}
