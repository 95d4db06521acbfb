import { h } from './dom.js';
import { KeyedList } from './keyed-list.js';
import type { LogLine } from './log-buffer.js';
import { counted } from './parts.js';

const FOLDED_LENGTH = 1000;

/** Shows lines and follows their end. It stands still while the user reads further up. */
export class LogBox {
  readonly #list: KeyedList<LogLine>;
  readonly #unfolded = new Set<number>();
  #lines: LogLine[] = [];
  #isPaused = false;
  #top = 0;

  /** `onToggle` is called when it pauses or resumes. */
  constructor(
    private readonly box: HTMLElement,
    private readonly onToggle: () => void,
  ) {
    this.#list = new KeyedList(box);
    box.addEventListener('scroll', () => this.#noticeScroll());
    box.addEventListener('keydown', (event) => {
      if (event.key !== 'End') return;
      // The browser would glide to where the end was, and a busy log has moved on by then.
      event.preventDefault();
      this.resume();
    });
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  resume(): void {
    this.#isPaused = false;
    this.#scrollToEnd();
    this.onToggle();
  }

  /** Returns whether it has taken them. */
  show(lines: LogLine[]): boolean {
    // The event comes a frame after the scrolling.
    this.#noticeScroll();
    if (this.#isPaused) return false;
    this.#lines = lines;
    this.#draw();
    this.#scrollToEnd();
    return true;
  }

  #scrollToEnd(): void {
    this.box.scrollTop = this.box.scrollHeight;
    this.#top = this.box.scrollTop;
  }

  #noticeScroll(): void {
    const { scrollTop, scrollHeight, clientHeight } = this.box;
    const isAtEnd = scrollHeight - scrollTop - clientHeight < 2;
    const [moved, wasPaused] = [scrollTop - this.#top, this.#isPaused];
    this.#top = scrollTop;
    if (moved < 0 && !isAtEnd) this.#isPaused = true;
    if (moved > 0 && isAtEnd) this.#isPaused = false;
    if (this.#isPaused !== wasPaused) this.onToggle();
  }

  #draw(): void {
    this.#list.show(
      this.#lines.map((line) => [String(line.serial), line]),
      (line) => this.#row(line),
      ({ serial }) => String(this.#unfolded.has(serial)),
    );
  }

  #row({ serial, source, text }: LogLine): HTMLElement {
    const name = h('span', { class: 'muted' }, `${source} `);
    if (text.length <= FOLDED_LENGTH || this.#unfolded.has(serial))
      return h('div', {}, name, h('span', {}, text));
    const button = h('button', { type: 'button' }, `Show all ${counted(text.length, 'character')}`);
    button.addEventListener('click', () => this.#unfold(serial));
    return h('div', {}, name, h('span', {}, `${text.slice(0, FOLDED_LENGTH)}… `, button));
  }

  #unfold(serial: number): void {
    this.#unfolded.add(serial);
    this.#isPaused = true;
    this.box.focus({ preventScroll: true });
    this.#draw();
    this.onToggle();
  }
}
