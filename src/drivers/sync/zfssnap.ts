import { boolean, expected, integer, listOf } from '../../config/language/converters.js';
import { allLive, type Keywords } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { sleep } from '../../util/time.js';
import { datasetName, NAME_PART, Zfs } from '../zfs/zfs.js';
import { syncDriver, syncKeywords } from './common.js';

const keywords = allLive({
  dataset: {
    type: listOf('datasets', datasetName.parse),
    required: true,
    inherit: 'never',
    example: 'tank/{fqdn}',
    text: 'The datasets to take snapshots of.',
  },
  name: {
    type: {
      name: 'word',
      parse(text: string): string {
        if (!NAME_PART.test(text)) throw expected('a word such as daily', text);
        return text;
      },
    },
    inherit: 'never',
    example: 'daily',
    text: 'The snapshots are called `NAME.snap.YYYY-MM-DD.HH:MM:SS`, in UTC.',
  },
  keep: { type: integer(1), default: '3', inherit: 'never', text: 'How many of them to keep.' },
  recursive: { type: boolean, default: 'true', inherit: 'never', text: 'Include the descendants.' },
  ...syncKeywords,
} as const satisfies Keywords);

export const syncZfssnap = syncDriver<typeof keywords, never>({
  id: 'sync.zfssnap',
  tools: ['zfs'],
  summary: 'Takes snapshots of ZFS datasets, and keeps the last few.',
  keywords,
  label: ({ dataset, name }) => `${name ? `${name} ` : ''}snapshots of ${dataset.join(', ')}`,

  replication: {
    source: ({ dataset }) => dataset.join(' '),
    async send({ values, object, rid, signal, log }) {
      const zfs = new Zfs(signal);
      const mark = `snap ${formatPath(object)} ${rid}`;
      const nameNow = (): string =>
        `${values.name ?? ''}.snap.${new Date().toISOString().slice(0, 19).replace('T', '.')}`;
      for (const root of values.dataset) {
        // Names go by the second.
        while ((await zfs.get(`${root}@${nameNow()}`, 'type')).length > 0) await sleep(200, signal);
        const snapshot = `${root}@${nameNow()}`;
        await zfs.snapshot(snapshot, mark, { isRecursive: values.recursive });
        log(`took ${snapshot}`);
        for (const { name, snapshots } of await zfs.tree(root))
          await zfs.prune(name, snapshots.filter((one) => one.mark === mark).slice(0, -values.keep));
      }
    },
  },
});
