import { readFileSync, statSync } from 'node:fs';
import { hasCode, messageOf } from '../errors.js';
import { FILE_TOO_LARGE, LIMITS } from '../limits.js';
import { type Place, SyntaxFault } from '../manifest/document.js';
import { decodeText } from '../manifest/text.js';
import { ComposeFault } from './report.js';

export const isFile = (path: string): boolean => statOf(path)?.isFile() === true;
export const isFolder = (path: string): boolean => statOf(path)?.isDirectory() === true;

function statOf(path: string): ReturnType<typeof statSync> {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

/** `namedAt` is the place that asks for the file. */
export function readBytes(file: string, namedAt: Place = { file }): Buffer {
  try {
    if (statSync(file).size > LIMITS.fileBytes) throw new Error(FILE_TOO_LARGE);
    return readFileSync(file);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) throw new ComposeFault(namedAt, `there is no file ${file}`);
    const cause = hasCode(error, 'EISDIR') ? 'it is a folder' : messageOf(error);
    throw new ComposeFault(namedAt, `cannot read ${file}: ${cause}`);
  }
}

export function textOf(bytes: Buffer, file: string): string {
  try {
    return decodeText(bytes);
  } catch (error) {
    throw error instanceof SyntaxFault ? new ComposeFault({ file, line: error.line }, error.message) : error;
  }
}

export const readText = (file: string, namedAt?: Place): string => textOf(readBytes(file, namedAt), file);
