import type { Keywords } from '../../config/language/keyword.js';
import { arrayKeyword, groupName, zvolKeywords } from '../array/keywords.js';
import { usageOfArray } from '../array/open.js';
import type { PoolDriver } from '../pool-driver.js';
import { reservationKeywords } from '../reservation/keywords.js';
import { onArrayDisk } from './array-layout.js';
import { blockKeywords } from './block.js';

const types = ['truenas', 'freenas'] as const;

const keywords = {
  array: arrayKeyword,
  diskgroup: {
    type: groupName,
    required: true,
    example: 'tank/kedge',
    text: 'The dataset that holds the zvols.',
  },
  ...zvolKeywords,
  ...reservationKeywords,
  ...blockKeywords,
} as const satisfies Keywords;

export const truenasPool: PoolDriver<typeof keywords> = {
  types,
  summary: 'Zvols of a TrueNAS array, over iSCSI.',
  keywords,
  capabilities: () => ['roo', 'rwo', 'shared', 'blk', 'iscsi'],
  head: ({ array, diskgroup }) => `array://${array}/${diskgroup}`,
  usage: (pool) => usageOfArray(pool, { name: pool.values.array, diskgroup: pool.values.diskgroup, types }),

  layout(written, request) {
    const passed = ['diskgroup', ...Object.keys(zvolKeywords)].map((name) => [name, written[name]]);
    return onArrayDisk(Object.fromEntries(passed), written, request);
  },
};
