import { basename, join } from 'node:path';
import { API_VERSION } from '../../crds/meta.js';
import type { Decoded } from '../manifest/document.js';
import { KUSTOMIZATION_NAMES } from '../overlays/file-tree.js';
import { type Recognised, recognise } from './recognise.js';
import { coverOf, type Snapshot, type SourceFile } from './snapshot.js';

const keyIn = ({ base }: Snapshot, { path, version }: SourceFile): string => `${version} ${base} ${path}`;

/** Decodes the snapshots of one source, reading only the files that have changed since the last. */
export class RevisionReader {
  #decoded = new Map<string, Recognised>();
  #readsCustomKinds = false;

  async read(
    snapshot: Snapshot,
    manifestFiles: ReadonlySet<string>,
    signal: AbortSignal,
    readsCustomKinds = false,
  ): Promise<Decoded> {
    if (readsCustomKinds !== this.#readsCustomKinds) this.#decoded.clear();
    this.#readsCustomKinds = readsCustomKinds;
    if (snapshot.overlay) return snapshot.overlay.build(signal);
    const keyOf = (file: SourceFile): string => keyIn(snapshot, file);
    const fresh = snapshot.files.filter((file) => !file.fault && !this.#decoded.has(keyOf(file)));
    const contents = fresh.length > 0 ? await snapshot.read(fresh, signal) : [];
    const decoded = new Map<string, Recognised>();
    for (const [index, file] of fresh.entries()) {
      const { path } = file;
      const where = {
        file: path,
        location: join('/', snapshot.base, path),
        wasManifest: manifestFiles.has(path),
        readsCustomKinds,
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

  /** For an object that the snapshot last read no longer declares: why it may not have been removed on purpose. */
  doubtAbout(snapshot: Snapshot, { file, name }: { file: string; name: string }): string | undefined {
    const cover = coverOf(snapshot, file);
    if (cover) return `${cover.path} is passed over as ${cover.why}`;
    const isFromOverlay = file.startsWith('../') || KUSTOMIZATION_NAMES.includes(basename(file));
    if (isFromOverlay && snapshot.files.some(({ path }) => KUSTOMIZATION_NAMES.includes(path)))
      return 'the source no longer sets kustomize';
    const listed = snapshot.files.find(({ path }) => path === file);
    const { isBlank, foreignNames } = (listed && this.#decoded.get(keyIn(snapshot, listed))) ?? {};
    if (isBlank) return 'the file is empty';
    return foreignNames?.includes(name)
      ? `its apiVersion is not ${API_VERSION}${this.#readsCustomKinds ? '' : ', and the source does not set custom_kinds'}`
      : undefined;
  }
}
