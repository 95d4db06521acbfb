import { string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { requireTool } from '../../host/system/tools.js';
import { drbdKeywords } from '../drbd/keywords.js';
import type { PoolDriver } from '../pool-driver.js';
import { blockKeywords, FOLLOWING_SIZE, onDisk, section } from './block.js';
import { vgUsage } from './managed.js';
import { pathKeyword, usageAt } from './on-host.js';

const keywords = {
  vg: {
    type: string,
    text: 'The volume group that holds the copies, on each node. Unset, they are image files.',
  },
  path: pathKeyword('drbd', 'The folder that holds the image files, on each node. It may be a ZFS dataset.'),
  addr: drbdKeywords.addr,
  resync_rate: drbdKeywords.resync_rate,
  max_peers: drbdKeywords.max_peers,
  ...blockKeywords,
} as const satisfies Keywords;

export const drbdPool: PoolDriver<typeof keywords> = {
  types: ['drbd'],
  summary:
    'Each volume has a copy on two nodes, which DRBD keeps alike. A copy is a logical volume or an image file.',
  keywords,
  feature: 'drbd',
  capabilities: () => ['roo', 'rwo', 'blk', 'shared'],
  head: ({ vg, path }) => vg ?? path,
  async usage(pool) {
    const { vg, path } = pool.values;
    requireTool('drbdadm');
    return vg ? vgUsage(pool, vg) : usageAt(path, pool.signal);
  },
  layout(written, request) {
    const { vg, path, addr, resync_rate } = written;
    const backing = vg
      ? { type: 'lv', name: request.fqdn, vg, create_options: request.create_opt }
      : { type: 'loop', file: `${path}/${request.fqdn}.img` };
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
