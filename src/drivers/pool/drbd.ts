import { string } from '../../config/language/converters.js';
import type { Keywords, KeywordTexts } from '../../config/language/keyword.js';
import { requireTool } from '../../host/system/tools.js';
import { drbdKeywords } from '../drbd/keywords.js';
import type { LayoutRequest, PoolDriver } from '../pool-driver.js';
import { datasetName, Zfs } from '../zfs/zfs.js';
import { assertHasVolumes } from '../zfs/zvol.js';
import { blockKeywords, FOLLOWING_SIZE, onDisk, section } from './block.js';
import { datasetUsage, vgUsage } from './managed.js';
import { pathKeyword, usageAt } from './on-host.js';

const keywords = {
  vg: {
    type: string,
    text: 'The volume group that holds the copies, on each node. Without it or `zpool`, they are image files.',
  },
  zpool: {
    type: datasetName,
    example: 'tank/drbd',
    text: 'The ZFS pool, or a dataset in it, that holds the copies as ZFS volumes, on each node.',
  },
  path: pathKeyword('drbd', 'The folder that holds the image files, on each node. It may be a ZFS dataset.'),
  addr: drbdKeywords.addr,
  resync_rate: drbdKeywords.resync_rate,
  max_peers: drbdKeywords.max_peers,
  network: drbdKeywords.network,
  template: drbdKeywords.template,
  ...blockKeywords,
} as const satisfies Keywords;

function backingOf({ vg, zpool, path }: KeywordTexts, { fqdn, create_opt }: LayoutRequest) {
  if (vg) return { type: 'lv', name: fqdn, vg, create_options: create_opt };
  if (zpool) return { type: 'zvol', name: `${zpool}/${fqdn}`, create_options: create_opt };
  return { type: 'loop', file: `${path}/${fqdn}.img` };
}

export const drbdPool: PoolDriver<typeof keywords> = {
  types: ['drbd'],
  summary:
    'Each volume has a copy on two nodes, which DRBD keeps alike. A copy is a logical volume, a ZFS volume or an image file.',
  keywords,
  feature: 'drbd',
  capabilities: () => ['roo', 'rwo', 'blk', 'shared'],
  validate: ({ vg, zpool }) =>
    vg && zpool
      ? [{ keyword: 'zpool', message: 'the copies go to vg or to zpool; set only one of them' }]
      : [],
  head: ({ vg, zpool, path }) => vg ?? zpool ?? path,
  async usage(pool) {
    const { vg, zpool, path } = pool.values;
    requireTool('drbdadm');
    if (vg) return vgUsage(pool, vg);
    if (!zpool) return usageAt(path, pool.signal);
    await assertHasVolumes(new Zfs(pool.signal), zpool);
    return datasetUsage(pool, zpool);
  },
  layout(written, request) {
    const { addr, resync_rate } = written;
    const backing = backingOf(written, request);
    const drbd = section({
      type: 'drbd',
      res: request.fqdn,
      disk: '{disk#0.exposed_devs[0]}',
      addr,
      resync_rate,
    });
    return {
      'disk#0': section({ ...backing, size: FOLLOWING_SIZE, standby: true, shared: false }),
      ...onDisk(drbd, written, request),
    };
  },
};
