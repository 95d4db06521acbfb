import type { Keywords } from '../../config/language/keyword.js';
import type { Driver, Resource } from '../driver.js';

/**
 * Releases without these drivers ran a service without its optional disks, so the host may have brought one up for
 * its own use. That is left up, unless it is shared and so may be needed on another node.
 */
export function sparingHostsOwn<K extends Keywords, Memo, Made>(
  driver: Driver<K, Memo, Made>,
): Driver<K, Memo, Made> {
  const isSpared = ({ values, memo }: Resource<K, Memo, Made>): boolean =>
    values.optional && !values.shared && memo.get() === undefined;
  return {
    ...driver,
    async status(disk) {
      const seen = await driver.status(disk);
      return isSpared(disk) && seen.status !== 'down' ? { ...seen, status: 'n/a' } : seen;
    },
    async start(disk) {
      if (!isSpared(disk) || (await driver.status(disk)).status === 'down') await driver.start(disk);
      else disk.log('is optional and already up, so it is left to the host');
    },
    async stop(disk) {
      if (!isSpared(disk)) await driver.stop(disk);
    },
  };
}
