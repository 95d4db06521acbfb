import { StringDecoder } from 'node:string_decoder';
import { stripVTControlCharacters } from 'node:util';
import { printable } from './terminal.js';

const LONGEST_LINE = 64 * 1024;

/** A piece of the log that `source` names. Each line that begins in it is printed behind its `stamp`. */
export interface PrintedPiece {
  source: string;
  data: Buffer;
  stamp?: string;
}

/** Prints pieces of several logs as whole lines, so that they do not run into each other. */
export class LogPrinter {
  readonly #sources = new Map<string, { decoder: StringDecoder; rest: string }>();

  constructor(
    private readonly prefixOf: (source: string) => string,
    private readonly stream: NodeJS.WriteStream = process.stdout,
  ) {}

  /** Returns false if the stream wants a pause. */
  print(pieces: readonly PrintedPiece[]): boolean {
    return this.#write(pieces.map((piece) => this.#wholeLinesOf(piece)).join(''));
  }

  flush(): void {
    for (const [source, { rest }] of this.#sources)
      if (rest) this.#write(`${this.prefixOf(source)}${rest}\n`);
    this.#sources.clear();
  }

  #wholeLinesOf({ source, data, stamp = '' }: PrintedPiece): string {
    const state = this.#sources.get(source) ?? { decoder: new StringDecoder(), rest: '' };
    this.#sources.set(source, state);
    const lines = state.decoder
      .write(data)
      .split('\n')
      .map((line, index, { length }) => {
        if (index === 0 && state.rest) return state.rest + line;
        return index === length - 1 && !line ? '' : stamp + line;
      });
    state.rest = (lines.at(-1)?.length ?? 0) > LONGEST_LINE ? '' : (lines.pop() ?? '');
    const prefix = this.prefixOf(source);
    return lines.map((line) => `${prefix}${line}\n`).join('');
  }

  #write(text: string): boolean {
    return this.stream.write(this.stream.isTTY ? printable(withoutColours(text)) : text);
  }
}

function withoutColours(text: string): string {
  return stripVTControlCharacters(text).replaceAll('\r\n', '\n');
}
