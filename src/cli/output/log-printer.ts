import { StringDecoder } from 'node:string_decoder';
import { stripVTControlCharacters } from 'node:util';
import { printable } from './terminal.js';

/** No more of a line than this is held back for its end. */
const LONGEST_WAIT = 64 * 1024;

/** A piece of the log that `source` names. Each line that begins in it is printed behind its `stamp`. */
export interface PrintedPiece {
  source: string;
  data: Buffer;
  stamp?: string;
}

/** Prints pieces of several logs as whole lines, so that they do not run into each other. */
export class LogPrinter {
  readonly #sources = new Map<string, { decoder: StringDecoder; rest: string }>();
  /** Latin-1 passes every byte on to a pipe or a file as it is. */
  readonly #encoding: 'utf8' | 'latin1';
  /** The source whose long line has been printed in part. */
  #inLineOf: string | undefined;

  constructor(
    private readonly prefixOf: (source: string) => string,
    private readonly stream: NodeJS.WriteStream = process.stdout,
  ) {
    this.#encoding = stream.isTTY ? 'utf8' : 'latin1';
  }

  /** Returns false if the stream wants a pause. */
  print(pieces: readonly PrintedPiece[]): boolean {
    return this.#write(pieces.map((piece) => this.#take(piece)).join(''));
  }

  flush(): void {
    for (const [source, { rest }] of this.#sources)
      if (rest || source === this.#inLineOf) this.#write(this.#placed(source, `${rest}\n`));
    this.#sources.clear();
  }

  #take({ source, data, stamp = '' }: PrintedPiece): string {
    const state = this.#sources.get(source) ?? { decoder: new StringDecoder(this.#encoding), rest: '' };
    this.#sources.set(source, state);
    const added = state.decoder.write(data);
    const beginsLine = added !== '' && state.rest === '' && source !== this.#inLineOf;
    const text = state.rest + (beginsLine ? stamp : '') + beforeLaterLines(added, stamp);
    const end = text.lastIndexOf('\n') + 1;
    const cut = text.length - end > LONGEST_WAIT ? text.length : end;
    state.rest = text.slice(cut);
    return cut > 0 ? this.#placed(source, text.slice(0, cut)) : '';
  }

  #placed(source: string, text: string): string {
    const prefix = Buffer.from(this.prefixOf(source)).toString(this.#encoding);
    const start = source === this.#inLineOf ? '' : `${this.#inLineOf === undefined ? '' : '\n'}${prefix}`;
    this.#inLineOf = text.endsWith('\n') ? undefined : source;
    return start + beforeLaterLines(text, prefix);
  }

  #write(text: string): boolean {
    return this.stream.write(this.stream.isTTY ? printable(withoutColours(text)) : text, this.#encoding);
  }
}

const beforeLaterLines = (text: string, head: string): string =>
  head ? text.replace(/\n(?!$)/g, () => `\n${head}`) : text;

function withoutColours(text: string): string {
  return stripVTControlCharacters(text).replaceAll('\r\n', '\n');
}
