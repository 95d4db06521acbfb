import { boolean, expected } from '../../config/language/converters.js';
import { allLive, type Keywords } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { findTool } from '../../host/system/tools.js';
import type { Resource } from '../driver.js';
import { datasetName, Zfs } from '../zfs/zfs.js';
import { syncDriver, syncKeywords, targetKeyword } from './common.js';
import { warningsOf } from './zfs-flaws.js';
import { ZfsReceiver } from './zfs-receive.js';
import { type Needs, sendDatasets } from './zfs-send.js';

const keywords = allLive({
  src: {
    type: datasetName,
    required: true,
    inherit: 'never',
    example: 'tank/{fqdn}',
    text: 'The dataset to copy.',
  },
  dst: {
    type: {
      name: 'dataset',
      parse(text: string): string {
        if (!text.includes('/')) throw expected('a dataset inside a pool, such as tank/data', text);
        return datasetName.parse(text);
      },
    },
    required: true,
    inherit: 'never',
    example: 'tank/{fqdn}',
    text: 'The copy, as the receiving node evaluates it.',
  },
  target: targetKeyword,
  recursive: { type: boolean, default: 'true', inherit: 'never', text: 'Copy the descendants too.' },
  intermediary: {
    type: boolean,
    default: 'true',
    inherit: 'never',
    text: 'Copy the other snapshots that were taken since the last sync too.',
  },
  ...syncKeywords,
} as const satisfies Keywords);

const markOf = ({ object, rid }: Resource<typeof keywords>): string => `sync ${formatPath(object)} ${rid}`;

export const syncZfs = syncDriver<typeof keywords, Needs>({
  id: 'sync.zfs',
  tools: ['zfs'],
  summary: 'Copies a ZFS dataset to other nodes: all of it once, and then what has changed.',
  keywords,
  label: ({ src, target }) => `${src} to ${target.join(', ')}`,
  warnings: warningsOf,

  replication: {
    source: ({ src }) => src,
    destination: ({ dst }) => dst,
    isMirror: () => true,
    send(sync, run) {
      const { src: dataset, recursive, intermediary } = sync.values;
      return sendDatasets({ dataset, recursive, intermediary, mark: markOf(sync) }, run, sync.signal);
    },
    receive: ({ values: { dst: dataset, recursive }, object, shutdown }, run) =>
      new ZfsReceiver({ dataset, recursive, owner: formatPath(object) }, run, shutdown).receive(),
  },

  // The copies are data, and stay.
  async unprovision(sync) {
    const zfs = new Zfs(sync.signal);
    for (const root of findTool('zfs') ? new Set([sync.values.src, sync.values.dst].filter(Boolean)) : []) {
      for (const { name, snapshots } of await zfs.tree(root))
        await zfs.prune(
          name,
          snapshots.filter(({ mark }) => mark === markOf(sync)),
        );
    }
  },
});
