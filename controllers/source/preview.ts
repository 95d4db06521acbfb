import { randomUUID } from 'node:crypto';
import { basename, dirname, join } from 'node:path';
import { GIT_REF, SOURCE_KINDS, type Source } from '../../crds/source.js';
import { describeObject } from '../../src/config/language/object-path.js';
import { invalid, KedgeError } from '../../src/errors.js';
import type { PreviewRequest, WorkingFolder } from '../../src/gen/kedge/v1/source_service.js';
import type { Host } from '../../src/host/host.js';
import { kindNamed } from '../../src/operations/addressing.js';
import { catchUp, type SourcePreview, type WriteServices } from '../../src/operations/context.js';
import { readData } from '../../src/secrets/data-reader.js';
import { removeAll } from '../../src/sources/git-layout.js';
import { RevisionReader } from '../../src/sources/revision-reader.js';
import { BadRevision } from '../../src/sources/snapshot.js';
import { unpackFolder, unpackOverlay } from '../../src/sources/working-folder.js';
import { objectKey } from '../../src/store/objects.js';
import { quoted } from '../../src/util/text.js';
import { unreadable } from './condition.js';
import { dryRun, refusedPreview } from './dry-run.js';
import { declaredIn, shareCommits, wantsOf } from './handover.js';
import { idOf } from './inventory.js';
import { folderOrigins, gitOrigins, type Origin } from './origins.js';

/** No source can have this name. */
const COPIES = '.previews';

/** A FolderSource's path may be that of its one file. */
function baseOf({ spec }: Source, { files }: WorkingFolder): string {
  const path = spec.path ?? '.';
  return !('url' in spec) && files.length === 1 && files[0]?.path === basename(path) ? dirname(path) : path;
}

function atRef(source: Source, ref: string): Source {
  if (!('url' in source.spec))
    throw invalid(`${describeObject(source)} has no revisions; preview a working folder instead`);
  if (!GIT_REF.test(ref)) throw invalid(`${quoted(ref)} is not the name of a branch or tag, or a commit`);
  return { ...source, spec: { ...source.spec, ref } };
}

/** A source on the same branch gets the commit too, and takes over the manifests that it moves there. */
async function afterMerge(
  other: Source,
  source: Source,
  { origin, revision, signal }: { origin: Origin; revision: string; signal: AbortSignal },
): Promise<Source> {
  const snapshot = await origin.recall?.(other, revision, signal).catch((error: unknown) => {
    if (error instanceof BadRevision) return undefined;
    throw error;
  });
  if (!snapshot || !other.status) return other;
  const manifestFiles = new Set(other.status.inventory.map(({ file }) => file));
  const declared = declaredIn(
    await new RevisionReader().read(snapshot, manifestFiles, signal, other.spec.custom_kinds),
  );
  const inventory = other.status.inventory.map((entry) =>
    declared.isWhole && !declared.ids.has(idOf(entry)) ? { ...entry, leaving: true } : entry,
  );
  return { ...other, status: { ...other.status, inventory, wants: wantsOf(other, [source], declared) } };
}

/** Gets the files to preview. Each fetch is into a copy of its own, so the source's copy is never touched. */
export class SourcePreviewer {
  readonly #copies: string;

  constructor(
    private readonly host: Host,
    private readonly services: WriteServices,
  ) {
    this.#copies = join(host.paths.sources, COPIES);
    // A daemon that was killed in a fetch has left its copy, and perhaps an SSH key.
    removeAll(this.#copies);
  }

  async preview(
    source: Source,
    { revision, folder }: PreviewRequest,
    signal: AbortSignal,
  ): Promise<SourcePreview> {
    const { services } = this;
    if (revision && folder) throw invalid('preview either a revision or a working folder');
    if (folder) {
      const snapshot = source.spec.kustomize
        ? unpackOverlay(folder, source.spec.path ?? '.')
        : unpackFolder(folder, baseOf(source, folder));
      return dryRun(source, { snapshot, others: this.#othersOf(source) }, services, signal);
    }
    const wanted = { ...(revision ? atRef(source, revision) : source), status: undefined };
    const copy = join(this.#copies, randomUUID());
    const origin = ('url' in source.spec ? gitOrigins(this.host, copy) : folderOrigins)(source, () => {});
    try {
      const found = await origin
        .look(wanted, {
          known: undefined,
          signal,
          readSecret: (path) => readData(services.mirror, services.vault, path),
        })
        .catch((error: unknown) => {
          if (error instanceof BadRevision) return error;
          throw new KedgeError('precondition', unreadable(source, error).message);
        });
      if (found instanceof BadRevision) return refusedPreview(found.revision, unreadable(source, found));
      // The source may have synced during the fetch.
      await catchUp(services, signal);
      const latest = services.mirror.get(kindNamed(source.kind), objectKey(source.metadata)) as
        | Source
        | undefined;
      const current = { ...source, status: latest?.status };
      const others: Source[] = [];
      for (const other of this.#othersOf(source))
        others.push(
          shareCommits(source, other)
            ? await afterMerge(other, current, { origin, revision: found.revision, signal })
            : other,
        );
      return await dryRun(current, { snapshot: found, others }, services, signal);
    } finally {
      origin.close({ isDeleted: false });
      removeAll(copy);
    }
  }

  #othersOf(source: Source): Source[] {
    return SOURCE_KINDS.flatMap((kind) => this.services.mirror.list(kind)).filter(
      ({ metadata }) => metadata.uid !== source.metadata.uid,
    );
  }
}
