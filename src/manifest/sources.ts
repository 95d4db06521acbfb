import { createReadStream, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, extname, join } from 'node:path';
import type { ObjectPath } from '../config/language/object-path.js';
import { hasCode, messageOf } from '../errors.js';
import { FILE_TOO_LARGE, LIMITS, mebibytes } from '../limits.js';
import { type Decoded, SyntaxFault } from './document.js';
import { pathOfIniFile, readIni } from './ini-object.js';
import { decodeText } from './text.js';
import { readYaml } from './yaml-reader.js';

export const STDIN = '-';
const INI_EXTENSIONS = ['.conf', '.ini'];
const YAML_EXTENSIONS = ['.yaml', '.yml', '.json'];

export interface ReadOptions {
  /** The object that an INI file holds, where its path does not say. */
  iniPath?: ObjectPath;
}

/** What a search of a folder passes over: hidden and editors' files, and what never holds a manifest. */
export function isIgnoredEntry(name: string): boolean {
  return /^[.#]|~$/.test(name) || name === 'node_modules' || name === 'auth.conf';
}

export function isManifestName(name: string): boolean {
  return (
    !isIgnoredEntry(name) && [...INI_EXTENSIONS, ...YAML_EXTENSIONS].includes(extname(name).toLowerCase())
  );
}

/** OpenSVC keeps the scripts of `web.conf` in `web.d`. */
export function isScriptFolder(name: string, siblings: readonly string[]): boolean {
  return name.endsWith('.d') && siblings.includes(name.replace(/\.d$/, '.conf'));
}

function manifestsBelow(folder: string, visited = new Set<string>()): string[] {
  const real = realpathSync(folder);
  if (visited.has(real)) return [];
  visited.add(real);
  const names = readdirSync(folder).sort();
  return names.flatMap((name) => {
    if (isIgnoredEntry(name) || isScriptFolder(name, names)) return [];
    const path = join(folder, name);
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isDirectory()) return manifestsBelow(path, visited);
    // A dangling link is listed, so that it is reported and not taken for a removed manifest.
    return isManifestName(name) && (!stats || stats.isFile()) ? [path] : [];
  });
}

export async function readBounded(stream: AsyncIterable<Uint8Array>): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > LIMITS.fileBytes) throw new SyntaxFault(undefined, FILE_TOO_LARGE);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

function looksLikeIni(text: string): boolean {
  const firstLine = /^[ \t]*([^\s#].*)$/m.exec(text)?.[1] ?? '';
  return /^(;|\[[^\]{"',]+\]|[\w@.-]+[ \t]*=)/.test(firstLine);
}

/** Decodes one file. Its extension gives the format; without a known one, its first line does. */
export function decodeFile(bytes: Buffer, file: string, { iniPath }: ReadOptions = {}): Decoded {
  const text = decodeText(bytes);
  const extension = extname(file).toLowerCase();
  const isIni = INI_EXTENSIONS.includes(extension);
  if (!isIni && (YAML_EXTENSIONS.includes(extension) || !looksLikeIni(text))) return readYaml(text, file);
  if (bytes.length > 2 * LIMITS.objectBytes + 2) {
    throw new SyntaxFault(
      undefined,
      `the object is larger than the limit of ${mebibytes(LIMITS.objectBytes)}`,
    );
  }
  if (!isIni && !iniPath) {
    throw new SyntaxFault(
      undefined,
      `INI takes its object's name from the file's, as in web.conf; name this one with --name`,
    );
  }
  return readIni(text, file, iniPath ?? pathOfIniFile(file));
}

function faultOf(error: unknown, file: string): SyntaxFault {
  if (error instanceof SyntaxFault) return error;
  if (hasCode(error, 'ENOENT'))
    return new SyntaxFault(undefined, `there is no file or folder named ${basename(file)}`);
  if (hasCode(error, 'EACCES')) return new SyntaxFault(undefined, 'permission to read it is denied');
  return new SyntaxFault(undefined, messageOf(error));
}

/** Reads files, folders (searched in depth) and `-`. A file that cannot be read becomes a diagnostic. */
export async function readSources(sources: readonly string[], options: ReadOptions = {}): Promise<Decoded> {
  const parts: Decoded[] = [];
  const attempt = async (file: string, work: () => Promise<void>): Promise<void> => {
    await work().catch((error: unknown) =>
      parts.push({ documents: [], diagnostics: [faultOf(error, file).in(file)] }),
    );
  };
  const read = (file: string, stream: () => AsyncIterable<Uint8Array>): Promise<void> =>
    attempt(file, async () => void parts.push(decodeFile(await readBounded(stream()), file, options)));

  for (const source of sources) {
    await attempt(source, async () => {
      if (source === STDIN) return read('<stdin>', () => process.stdin);
      for (const file of statSync(source).isDirectory() ? manifestsBelow(source) : [source]) {
        await read(file, () => createReadStream(file));
      }
    });
  }
  return {
    documents: parts.flatMap(({ documents }) => documents),
    diagnostics: parts.flatMap(({ diagnostics }) => diagnostics),
  };
}
