import { statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { DataSpec } from '../../crds/data.js';
import type { FolderSpec, GitSpec, Source } from '../../crds/source.js';
import { parseDuration, timeLimit } from '../../src/config/language/converters.js';
import { formatPath, type ObjectPath, secretPathOf } from '../../src/config/language/object-path.js';
import type { Host } from '../../src/host/host.js';
import { folderSnapshot } from '../../src/sources/folder.js';
import { FolderWatch } from '../../src/sources/folder-watch.js';
import { GitRepository } from '../../src/sources/git.js';
import { folderOverlay } from '../../src/sources/overlay-snapshot.js';
import type { Snapshot } from '../../src/sources/snapshot.js';
import { withDeadline } from '../../src/util/time.js';

export interface Looking {
  /** What was seen last with the same spec. It is given back if nothing has changed. */
  known: Snapshot | undefined;
  readSecret(path: ObjectPath): DataSpec | undefined;
  signal: AbortSignal;
}

/** Where one source's files come from. */
export interface Origin {
  intervalMs(source: Source): number;
  look(source: Source, looking: Looking): Promise<Snapshot>;
  /** Of an origin that keeps no history: changes whenever a file comes to, or leaves, the places of the source's objects. */
  changeMark?(source: Source): string;
  /** An earlier revision, where the origin keeps those. */
  recall?(source: Source, revision: string, signal: AbortSignal): Promise<Snapshot>;
  close(options: { isDeleted: boolean }): void;
}

export type OriginMaker = (source: Source, wake: () => void) => Origin;

const FOLDER_LIMIT_MS = 60_000;

/** Each has its copy in a folder of its name, below `parent`. */
export function gitOrigins(host: Host, parent = host.paths.sources): OriginMaker {
  return ({ metadata }) => {
    const repository = new GitRepository(join(parent, metadata.name), host.processes);
    return {
      intervalMs: ({ spec }) => parseDuration(String(spec.interval ?? '1m')),
      look(source, { known, readSecret, signal }) {
        const spec = source.spec as GitSpec;
        return withDeadline(timeLimit.parse(String(spec.timeout ?? '1m')), signal, async (limited) => {
          const path = spec.secret === undefined ? undefined : secretPathOf(spec.secret);
          const secret = path ? readSecret(path) : {};
          if (!secret) throw new Error(`${path && formatPath(path)} does not exist`);
          const applied = source.status?.appliedRevision;
          return repository.look({ spec, secret, known, applied, signal: limited });
        });
      },
      recall: (source, revision, signal) => repository.recall(revision, source.spec as GitSpec, signal),
      close({ isDeleted }) {
        if (isDeleted) repository.remove();
      },
    };
  };
}

export const folderOrigins: OriginMaker = (_, wake) => {
  const watch = new FolderWatch(wake);
  return {
    intervalMs: ({ spec }) => parseDuration(String(spec.interval ?? '5s')),
    async look(source, { known, signal }) {
      const spec = source.spec as FolderSpec;
      watch.follow(spec.top ?? spec.path);
      const snapshot = await withDeadline(FOLDER_LIMIT_MS, signal, (limited) =>
        spec.kustomize ? folderOverlay(spec, known, limited) : folderSnapshot(spec, known?.revision, limited),
      );
      return snapshot.revision === known?.revision ? known : snapshot;
    },
    changeMark({ spec, status }) {
      const folders = new Set(['.', ...(status?.inventory ?? []).map(({ file }) => dirname(file))]);
      const timeOf = (folder: string): number | undefined => {
        try {
          return statSync(resolve((spec as FolderSpec).path, folder)).ctimeMs;
        } catch {
          return undefined;
        }
      };
      return [...folders].sort().map(timeOf).join();
    },
    close: () => watch.close(),
  };
};
