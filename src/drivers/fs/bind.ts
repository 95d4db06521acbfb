import { join, relative } from 'node:path';
import { canonicalPath, mountHolding } from '../../host/system/mounts.js';
import { bindKeywords } from './mount-keywords.js';
import { mountDriver, mountOptions } from './mounting.js';

export const fsBind = mountDriver({
  type: 'bind',
  summary:
    'A directory shown in a second place. A stop ends only the processes that use it through that place.',
  isOnBlockDevice: false,
  dataLocation: 'another path',
  keywords: bindKeywords,
  validate: ({ dev, mnt }) =>
    dev && mnt && join(dev, '.') === join(mnt, '.')
      ? [{ keyword: 'mnt', message: 'is the same as dev' }]
      : [],

  /** The table does not name the source directory, but its filesystem and its place in that. */
  async mark({ values }, mounts) {
    const source = await canonicalPath(mounts, values.dev);
    const holder = mountHolding(mounts, source);
    if (!holder) throw new Error(`${values.dev} is on no mounted filesystem`);
    return {
      isBind: true,
      entry: { device: holder.device, root: join(holder.root, relative(holder.point, source)) },
    };
  },

  async prepare({ values: { dev, mnt_opt } }) {
    return [...mountOptions('bind', mnt_opt), '--source', dev];
  },
});
