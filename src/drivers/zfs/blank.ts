import { lstat, opendir } from 'node:fs/promises';
import { join } from 'node:path';
import { BLANK, type Dataset, type Zfs } from './zfs.js';

// A sync may replace a dataset that is as it was at its blank snapshot. Provisioning mounts a new
// dataset and furnishes it, so the snapshot is taken again for as long as nothing else has been written.

const MOST_ENTRIES = 200;

const hasOnlyBlank = ({ snapshots }: Dataset): boolean =>
  snapshots.length === 1 && snapshots[0]?.mark === BLANK;

export async function isBlank(zfs: Zfs, dataset: Dataset): Promise<boolean> {
  return hasOnlyBlank(dataset) && !(await zfs.hasChangedSince(dataset.name, BLANK));
}

/** The files of a tree and when each changed. Nothing for a tree that is plainly in use. */
export async function filesIn(root: string): Promise<string | undefined> {
  const [folders, files]: [string[], string[]] = [[root], []];
  for (const folder of folders) {
    for await (const entry of await opendir(folder)) {
      const path = join(folder, entry.name);
      if (entry.isDirectory()) folders.push(path);
      else files.push(`${path} ${(await lstat(path)).ctimeMs}`);
      if (folders.length + files.length > MOST_ENTRIES) return undefined;
    }
  }
  return files.sort().join('\n');
}

export async function renewBlank(zfs: Zfs, dataset: Dataset, isStillBlank: boolean): Promise<void> {
  const old = dataset.snapshots.filter(({ mark }) => mark === BLANK);
  await zfs.prune(dataset.name, old);
  if (isStillBlank && hasOnlyBlank(dataset)) await zfs.snapshot(`${dataset.name}@${BLANK}`, BLANK);
}
