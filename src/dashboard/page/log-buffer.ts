import { TAIL_LINES } from '../protocol.js';
import { splitUnfinished, TerminalLine } from './terminal-text.js';

// These hold for each log by itself, so that a busy one crowds no other out.
const MOST_LINES = 1000;
const MOST_CHARACTERS = 4_000_000;
/** A longer line goes on in the next row. */
const LONGEST_LINE = 500_000;

export interface LogLine {
  /** Its place among the lines of all logs. */
  serial: number;
  source: string;
  text: string;
}

export interface LogExcerpt {
  lines: LogLine[];
  /** How many earlier lines have arrived and are not among them. */
  omitted: [source: string, count: number][];
}

interface Log {
  lines: LogLine[];
  dropped: number;
  /** The last line, until it ends. */
  open?: TerminalLine;
  unfinishedEscape: string;
}

function trim(log: Log): void {
  let characters = 0;
  const lastUnwanted = log.lines.findLastIndex(({ text }, index) => {
    characters += text.length;
    return characters > MOST_CHARACTERS || index < log.lines.length - MOST_LINES;
  });
  log.dropped += log.lines.splice(0, lastUnwanted + 1).length;
}

/** The ends of several logs, whose pieces may stop inside a line. */
export class LogBuffer {
  readonly #logs = new Map<string, Log>();
  #serial = 0;

  get sources(): string[] {
    return [...this.#logs.keys()];
  }

  clear(): void {
    this.#logs.clear();
  }

  add(source: string, text: string): void {
    const log = this.#logs.get(source) ?? { lines: [], dropped: 0, unfinishedEscape: '' };
    this.#logs.set(source, log);
    const [whole, unfinished] = splitUnfinished(log.unfinishedEscape + text);
    log.unfinishedEscape = unfinished;
    for (const part of whole.match(/[^\n]*\n|[^\n]+/g) ?? []) {
      const serial = (log.open && log.lines.pop()?.serial) ?? this.#serial++;
      const line = (log.open ?? new TerminalLine()).write(part.replace('\n', ''));
      log.lines.push({ serial, source, text: line.text });
      log.open = part.endsWith('\n') || line.text.length > LONGEST_LINE ? undefined : line;
    }
    trim(log);
  }

  /** Of one log, or of all in equal shares. */
  excerpt(only?: string): LogExcerpt {
    const logs = [...this.#logs].filter(([source]) => !only || source === only);
    const share = Math.max(TAIL_LINES, Math.floor(MOST_LINES / logs.length));
    return {
      lines: logs.flatMap(([, { lines }]) => lines.slice(-share)).sort((a, b) => a.serial - b.serial),
      omitted: logs.flatMap(([source, { lines, dropped }]): LogExcerpt['omitted'] => {
        const count = dropped + Math.max(0, lines.length - share);
        return count > 0 ? [[source, count]] : [];
      }),
    };
  }
}
