import { StringDecoder } from 'node:string_decoder';
import { stripVTControlCharacters } from 'node:util';
import type { ReadLogsResponse } from '../../gen/kedge/v1/log_service.js';
import { printable } from './terminal.js';

const LONGEST_LINE = 64 * 1024;

/** Prints pieces of several logs as whole lines, so that they do not run into each other. */
export class LogPrinter {
  readonly #sources = new Map<string, { decoder: StringDecoder; rest: string }>();

  constructor(
    private readonly prefixOf: (source: string) => string,
    private readonly stream: NodeJS.WriteStream = process.stdout,
  ) {}

  async printAll(pieces: AsyncIterable<ReadLogsResponse>): Promise<void> {
    try {
      for await (const piece of pieces) {
        if (!this.print(piece)) await new Promise((resolve) => this.stream.once('drain', resolve));
      }
    } finally {
      this.flush();
    }
  }

  /** Returns false if the stream wants a pause. */
  print({ source, data }: ReadLogsResponse): boolean {
    const state = this.#sources.get(source) ?? { decoder: new StringDecoder(), rest: '' };
    this.#sources.set(source, state);
    const lines = (state.rest + state.decoder.write(data)).split('\n');
    state.rest = (lines.at(-1)?.length ?? 0) > LONGEST_LINE ? '' : (lines.pop() ?? '');
    return this.#write(source, lines);
  }

  flush(): void {
    for (const [source, { rest }] of this.#sources) if (rest) this.#write(source, [rest]);
    this.#sources.clear();
  }

  #write(source: string, lines: string[]): boolean {
    const text = lines.map((line) => `${this.prefixOf(source)}${line}\n`).join('');
    return this.stream.write(this.stream.isTTY ? printable(withoutColours(text)) : text);
  }
}

function withoutColours(text: string): string {
  return stripVTControlCharacters(text).replaceAll('\r\n', '\n');
}
