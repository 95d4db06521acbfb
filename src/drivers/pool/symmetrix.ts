import { boolean, parseBoolean, string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { arrayKeyword, groupName, sloKeyword } from '../array/keywords.js';
import { usageOfArray } from '../array/open.js';
import type { PoolDriver } from '../pool-driver.js';
import { reservationKeywords } from '../reservation/keywords.js';
import { onArrayDisk } from './array-layout.js';
import { blockKeywords } from './block.js';

const types = ['symmetrix'] as const;

const keywords = {
  array: arrayKeyword,
  srp: { type: groupName, required: true, example: 'SRP_1', text: 'The storage resource pool.' },
  slo: sloKeyword,
  srdf: {
    type: { ...boolean, unsupported: (text: string) => (parseBoolean(text) ? 'SRDF' : undefined) },
    default: 'false',
    text: 'SRDF is not supported. A pool that asks for it gives no volumes, rather than ones without a replica.',
  },
  rdfg: { type: { ...string, unsupported: () => 'SRDF' }, text: 'The SRDF group. Not supported.' },
  ...reservationKeywords,
  ...blockKeywords,
} as const satisfies Keywords;

function refuseSrdf(isWanted: boolean): void {
  if (isWanted) throw new Error('srdf is not supported, and the volumes would have no replica');
}

export const symmetrixPool: PoolDriver<typeof keywords> = {
  types,
  summary: 'Thin devices of a Symmetrix (VMAX or PowerMax) array, over Fibre Channel.',
  keywords,
  capabilities: () => ['roo', 'rwo', 'shared', 'blk', 'fc'],
  head: ({ array, srp }) => `array://${array}/${srp}`,

  async usage(pool) {
    refuseSrdf(pool.values.srdf);
    return usageOfArray(pool, { name: pool.values.array, diskgroup: pool.values.srp, types });
  },

  layout(written, request) {
    refuseSrdf(parseBoolean(written.srdf ?? '') === true);
    return onArrayDisk({ diskgroup: written.srp, slo: written.slo }, written, request);
  },
};
