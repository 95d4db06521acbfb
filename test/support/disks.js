import { readdirSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { backingFile } from '../../src/host/storage/loops.js';
import { lab } from './fixtures.js';
import { LAB_NEEDS } from './lab.js';
import { testNeeding } from './needs.js';
import { launch } from './sandbox.js';

export const diskTest = testNeeding(
  ...LAB_NEEDS,
  '/dev/loop-control',
  'mkfs.ext4',
  'mkfs.xfs',
  'mkfs.btrfs',
  'fuser',
);

/** The loop devices whose files are in a folder. */
export const loopsIn = (folder) =>
  readdirSync('/sys/block')
    .filter((name) => name.startsWith('loop') && backingFile(name).startsWith(`${folder}/`))
    .map((name) => `/dev/${name}`);

/** A lab with running daemons. Loop devices outlive its nodes, so those of its own files are detached. */
export async function diskLab(count = 1) {
  const hosts = await lab(count);
  onTestFinished(async () => {
    for (const device of loopsIn(hosts.folder)) await launch(['losetup', '--detach', device]).ended;
  });
  await Promise.all(hosts.nodes.map((node) => node.start()));
  return hosts;
}
