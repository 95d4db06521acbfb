import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { dataKeys } from '../../../crds/data.js';
import { valueOfKey } from '../../config/language/data.js';
import { globMatcher, hasGlob } from '../../util/glob.js';
import { abortable } from '../../util/time.js';
import type { Resource } from '../driver.js';
import { inFolder, installFile, type Ownership, own } from './inside.js';
import { type ContentValues, type Installation, insidePath } from './keywords.js';

export type Furnished = Pick<Resource, 'host' | 'signal' | 'data' | 'log' | 'processes' | 'signalSibling'> & {
  values: ContentValues;
};

interface File extends Installation {
  content: Buffer;
}

/** By resource, a digest of what was last put in place. It holds Secrets, so it is never written down. */
const furnishedWith = new WeakMap<object, string>();

function filesOf(installation: Installation, { data }: Furnished): File[] {
  const { kind = 'cfg', object, key, path } = installation;
  const spec = data(kind, object);
  if (!spec) throw new Error(`${kind}/${object} does not exist in this namespace`);
  const keys = hasGlob(key) ? dataKeys(spec).filter(globMatcher(key.replaceAll('*', '**'))) : [key];
  return keys.map((found) => {
    const content = valueOfKey(spec, found);
    if (!content) throw new Error(`${kind}/${object} has no key ${found}`);
    return {
      ...installation,
      content,
      path: hasGlob(key) || path.endsWith('/') ? join(path, insidePath(found)) : path,
    };
  });
}

function wantedFiles(resource: Furnished): File[] {
  const { configs = [], secrets = [], install = [] } = resource.values;
  const all = [...configs, ...secrets.map((one) => ({ ...one, kind: 'sec' as const })), ...install];
  return all.flatMap((installation) => filesOf(installation, resource));
}

async function ownershipOf(
  { host, signal }: Furnished,
  user: string | undefined,
  group: string | undefined,
  mode: number | undefined,
): Promise<Ownership> {
  return {
    uid: user ? (await host.accounts.user(user, signal)).uid : -1,
    gid: group ? await host.accounts.groupId(group, signal) : -1,
    mode,
  };
}

async function putInPlace(
  resource: Furnished,
  root: string,
  files: readonly File[],
  topMode: number | undefined,
): Promise<string[]> {
  const { user, group, perm, dirperm, directories = [] } = resource.values;
  const folder = await ownershipOf(resource, user, group, dirperm);
  const how = { ownership: folder, isOurs: true };
  if (user || group || topMode !== undefined)
    await inFolder(root, '', how, (top) => own(top, { ...folder, mode: topMode }));
  for (const relative of directories) await inFolder(root, relative, how, async () => {});
  const changed: string[] = [];
  for (const { path, content, kind, ...own } of files) {
    const mode = own.mode ?? perm ?? (kind === 'sec' ? 0o600 : 0o644);
    const file =
      own.user || own.group
        ? await ownershipOf(resource, own.user ?? user, own.group ?? group, mode)
        : { ...folder, mode };
    if (await installFile(root, path, content, { file, folder })) changed.push(path);
  }
  return changed;
}

/**
 * Gives a directory its owners, modes, subdirectories and files, for a driver's `start` and `upkeep`. In an
 * upkeep it touches the disk only if something that is declared has changed. It never removes a file.
 */
export async function furnish(
  resource: Furnished,
  root: string,
  occasion: 'start' | 'upkeep',
  topMode = resource.values.dirperm,
): Promise<void> {
  const { user, group, perm, dirperm, directories, signal: signals = [] } = resource.values;
  const files = wantedFiles(resource);
  const hash = createHash('sha256').update(
    JSON.stringify([root, user, group, perm, dirperm, topMode, directories]),
  );
  for (const { content, ...rest } of files)
    hash.update(JSON.stringify([rest, content.length])).update(content);
  const digest = hash.digest('hex');
  if (occasion === 'upkeep' && furnishedWith.get(resource.processes) === digest) return;
  const changed = await abortable(putInPlace(resource, root, files, topMode), resource.signal);
  furnishedWith.set(resource.processes, digest);
  if (changed.length > 0) resource.log(`installed ${changed.join(', ')}`);
  if (changed.length === 0 || occasion === 'start') return;
  for (const { signal, rids } of signals) for (const rid of rids) await resource.signalSibling(rid, signal);
}
