import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, realpath, rm, rmdir, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import * as z from 'zod/mini';
import { withPiped } from '../../host/process/piped.js';
import { readMounts } from '../../host/system/mounts.js';
import { requireTool } from '../../host/system/tools.js';
import { mapValues } from '../../util/records.js';
import { isWithin, type Receiving, stampOf } from '../replication.js';
import type { Link } from '../sync-link.js';
import { dropUntouched, KEPT_FOLDER, linkChanged } from './rsync-keeping.js';
import { type Lineage, lineageOf } from './rsync-lineage.js';

export const MODULE = 'kedge';

const offerSchema = z.object({
  id: z.string(),
  /** By node, the syncs that the sender's files descend from. */
  ancestors: z.record(z.string(), z.string()),
  /** What is written, inside the destination. An empty name is all of it. */
  names: z.array(z.string().check(z.regex(/^(?!\.\.$)[^/]*$/))),
  /** The sources that are mount points on the sender. */
  mounts: z.array(z.string()),
});
export type Offer = z.infer<typeof offerSchema>;

export const rsyncTool = (): string => requireTool('rsync');

/** One write-only module, so that whatever the sender asks for stays inside the destination. */
function configFor(folder: string): string {
  if (/[\n\r%]|[\s\\]$/.test(folder))
    throw new Error(`rsync cannot be confined to ${JSON.stringify(folder)}`);
  const asRoot = process.getuid?.() === 0 ? ['use chroot = yes', 'uid = 0', 'gid = 0'] : ['use chroot = no'];
  return [
    'log file = /dev/null',
    'reverse lookup = no',
    `[${MODULE}]`,
    `path = ${folder}`,
    'read only = no',
    'write only = yes',
    'numeric ids = yes',
    'munge symlinks = no',
    `exclude = /${KEPT_FOLDER}/***`,
    'refuse options = inplace append',
    ...asRoot,
    '',
  ].join('\n');
}

async function serve(link: Link, folder: string, scratch: string): Promise<void> {
  const config = join(scratch, `rsync-${randomUUID()}.conf`);
  await writeFile(config, configFor(folder), { mode: 0o600 });
  const argv = [rsyncTool(), '--server', '--daemon', `--config=${config}`, '.'];
  try {
    await link.say({});
    await withPiped({ name: 'rsync', argv }, link.signal, async ({ stdin, stdout }) => {
      await Promise.all([link.pour(stdout), link.drain(stdin, { discardsRest: true })]);
      // The sender's rsync hears of every fault on this side, and it gives the verdict.
      await link.hear();
    });
  } finally {
    await rm(config, { force: true });
  }
}

/** Files that land beneath a mount point are hidden as soon as the service starts there. */
async function assertMounted(dst: string, dstfs: string | undefined, offer: Offer, unmounted: string[]) {
  const points = (await readMounts()).map(({ point }) => point);
  const needed = [
    ...(dstfs ? [resolve(dstfs)] : []),
    ...offer.mounts.filter((point) => point === dst),
    ...unmounted.filter((point) => offer.names.some((name) => isWithin(join(dst, name), point))),
  ];
  for (const point of needed) {
    if (!points.includes(await realpath(point).catch(() => point)))
      throw new Error(`${point} is not mounted here; make its filesystem standby`);
  }
}

export async function receiveFiles(
  { dst, dstfs, scratch }: { dst: string; dstfs: string | undefined; scratch: string },
  { link, from, memo, kept, unmounted }: Receiving<Lineage>,
): Promise<void> {
  rsyncTool();
  const offer = offerSchema.parse(await link.hear());
  await assertMounted(dst, dstfs, offer, unmounted);
  await mkdir(dst, { recursive: true });
  const folder = await realpath(dst);
  const common = Object.values(memo.get()?.syncs ?? {}).filter(({ id }) =>
    Object.values(offer.ancestors).includes(id),
  );
  const since = Math.max(0, ...common.map(({ at = 0 }) => at));
  const backup = join(folder, KEPT_FOLDER, stampOf());
  try {
    for (const name of new Set(offer.names.includes('') ? [''] : offer.names))
      await linkChanged(Buffer.from(join(folder, name)), Buffer.from(join(backup, name)), since, link.signal);
    await serve(link, folder, scratch);
  } finally {
    if (await dropUntouched(Buffer.from(folder), Buffer.from(backup))) await kept(backup);
    else await rmdir(join(folder, KEPT_FOLDER)).catch(() => {});
  }
  const { births } = await lineageOf(
    offer.names.map((name) => join(dst, name)).filter(existsSync),
    undefined,
  );
  const syncs = {
    ...mapValues(offer.ancestors, (id) => ({ id })),
    [from]: { id: offer.id, at: Date.now() + 1 },
  };
  await memo.set({ syncs, births });
}
