import { isUtf8 } from 'node:buffer';
import { SyntaxFault } from './document.js';

/** By its byte-order mark, or by where the zero byte of a first ASCII character is. */
function utf16Order(bytes: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return undefined;
}

function decodeCharacters(bytes: Buffer): string {
  const order = utf16Order(bytes);
  if (order) {
    if (bytes.length % 2 === 1)
      throw new SyntaxFault(undefined, 'this UTF-16 file is cut short; save it as UTF-8');
    return (order === 'utf-16be' ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
  }
  if (isUtf8(bytes)) return bytes.toString('utf8');
  const lines = bytes.toString('latin1').split('\n');
  const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
  throw new SyntaxFault(
    line,
    'this line is not UTF-8, and its code page cannot be guessed; save the file as UTF-8',
  );
}

/** The text of a file as editors save it: UTF-8 or UTF-16, with any line ending. */
export function decodeText(bytes: Buffer): string {
  // Files joined with `cat` carry a byte-order mark at the start of later lines too.
  const text = decodeCharacters(bytes)
    .replace(/\r\n?/g, '\n')
    .replace(/^\uFEFF+/gm, '');
  const nul = text.indexOf('\0');
  if (nul >= 0)
    throw new SyntaxFault(
      text.slice(0, nul).split('\n').length,
      'this is not a text file: it holds a NUL byte',
    );
  return text;
}
