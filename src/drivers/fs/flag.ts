import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { bootFolder } from '../../host/system/paths.js';
import type { Driver, Resource } from '../driver.js';

/** All flags share one folder, and so one inotify watch. It is a new folder after each reboot. */
function flagPath({ host, object, rid }: Resource): string {
  return join(
    bootFolder(host.paths),
    'flags',
    `${object.namespace}+${object.kind}+${object.name}+${rid}.flag`,
  );
}

export const fsFlag: Driver = {
  id: 'fs.flag',
  summary:
    'An empty file that marks the instance as up, and that a reboot clears. It gives a status to a service that has none.',
  keywords: {},
  isConfined: true,
  isFoundation: false,
  isOnBlockDevice: false,
  dataLocation: 'nowhere',
  label: () => 'flag',

  async status(flag) {
    return { status: existsSync(flagPath(flag)) ? 'up' : 'down' };
  },

  async start(flag) {
    mkdirSync(dirname(flagPath(flag)), { recursive: true });
    writeFileSync(flagPath(flag), '');
  },

  async stop(flag) {
    rmSync(flagPath(flag), { force: true });
  },

  fence: (flag) => [{ remove: flagPath(flag) }],

  watch(flag, onChange) {
    const path = flagPath(flag);
    // The news of its own creation may come after the watch has begun.
    return flag.host.pathWatcher.watch(path, () => existsSync(path) || onChange());
  },
};
