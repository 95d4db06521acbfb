import { join } from 'node:path';
import type { Decoded } from '../manifest/document.js';
import { recognise } from './recognise.js';
import type { Snapshot, SourceFile } from './snapshot.js';

/** Decodes the snapshots of one source, reading only the files that have changed since the last. */
export class RevisionReader {
  #decoded = new Map<string, Decoded>();

  async read(snapshot: Snapshot, manifestFiles: ReadonlySet<string>, signal: AbortSignal): Promise<Decoded> {
    const keyOf = ({ path, version }: SourceFile): string => `${version} ${snapshot.base} ${path}`;
    const fresh = snapshot.files.filter((file) => !file.fault && !this.#decoded.has(keyOf(file)));
    const contents = fresh.length > 0 ? await snapshot.read(fresh, signal) : [];
    const decoded = new Map<string, Decoded>();
    for (const [index, file] of fresh.entries()) {
      const { path } = file;
      const where = {
        file: path,
        location: join('/', snapshot.base, path),
        wasManifest: manifestFiles.has(path),
      };
      decoded.set(keyOf(file), recognise(contents[index] ?? Buffer.alloc(0), where));
    }
    const parts = snapshot.files.map((file): Decoded => {
      const known = decoded.get(keyOf(file)) ?? this.#decoded.get(keyOf(file));
      if (known && !file.fault) {
        decoded.set(keyOf(file), known);
        return known;
      }
      return {
        documents: [],
        diagnostics: [{ severity: 'error', file: file.path, message: file.fault ?? 'cannot be read' }],
      };
    });
    this.#decoded = decoded;
    return {
      documents: parts.flatMap(({ documents }) => documents),
      diagnostics: parts.flatMap(({ diagnostics }) => diagnostics),
    };
  }
}
