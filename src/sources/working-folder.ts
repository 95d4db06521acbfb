import { createHash } from 'node:crypto';
import { SkipCause, type WorkingFolder } from '../gen/kedge/v1/source_service.js';
import type { PassedOver, Snapshot } from './snapshot.js';

// A snapshot of a folder on the caller's host, on its way to the daemon.

const CAUSES: Record<PassedOver['why'], SkipCause> = {
  excluded: SkipCause.EXCLUDED,
  'a submodule': SkipCause.SUBMODULE,
  'a link that cannot be followed': SkipCause.BROKEN_LINK,
  'the scripts of a .conf file': SkipCause.SCRIPTS,
};
const WHYS = new Map(Object.entries(CAUSES).map(([why, cause]) => [cause, why as PassedOver['why']]));

export async function packFolder(snapshot: Snapshot, signal: AbortSignal): Promise<WorkingFolder> {
  const readable = snapshot.files.filter(({ fault }) => !fault);
  const contents = await snapshot.read(readable, signal);
  const contentOf = new Map(readable.map(({ path }, index) => [path, contents[index]]));
  return {
    files: snapshot.files.map(({ path, fault = '' }) => ({
      path,
      fault,
      content: contentOf.get(path) ?? Buffer.alloc(0),
    })),
    skipped: snapshot.passedOver.map(({ path, why }) => ({ path, cause: CAUSES[why] })),
  };
}

/** `base` is where the source would find these files. */
export function unpackFolder({ files, skipped }: WorkingFolder, base: string): Snapshot {
  const contentOf = new Map(files.map(({ path, content }) => [path, content]));
  const hash = createHash('sha256');
  for (const { path, content } of files) hash.update(`${path}\0${content.length}\0`).update(content);
  const revision = hash.digest('hex').slice(0, 40);
  return {
    revision,
    base,
    files: files.map(({ path, fault }) => ({ path, version: revision, fault: fault || undefined })),
    passedOver: skipped.map(({ path, cause }) => ({ path, why: WHYS.get(cause) ?? 'excluded' })),
    read: async (wanted) => wanted.map(({ path }) => contentOf.get(path) ?? Buffer.alloc(0)),
  };
}
