import { constants, existsSync, readdirSync, readFileSync } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode } from '../../errors.js';
import { abortable } from '../../util/time.js';

/** sysfs counts in these, whatever the disk's own block size. */
const SECTOR_BYTES = 512;

export interface ScsiDisk {
  /** The kernel's name, such as `sdb` or `dm-3`. */
  name: string;
  device: string;
  size: number;
  /** The SCSI devices that lead to it. */
  paths: string[];
  /** Its name as a multipath map. */
  map?: string;
}

/** The SAN as the kernel shows it in sysfs. Nothing here needs udev or starts a process. WWNs are in lower case. */
export class Scsi {
  #lastWrite: Promise<unknown> = Promise.resolve();

  constructor(private readonly root = '/') {}

  initiatorName(): string | undefined {
    return /^\s*InitiatorName\s*=\s*(\S+)/m.exec(this.#read('etc/iscsi/initiatorname.iscsi'))?.[1];
  }

  /** The iSCSI targets that this host has a session with. */
  sessionTargets(): string[] {
    const folder = 'sys/class/iscsi_session';
    return this.#list(folder).map((session) => this.#read(`${folder}/${session}/targetname`));
  }

  /** The WWNs of this host's Fibre Channel ports. */
  fibrePorts(): string[] {
    const folder = 'sys/class/fc_host';
    return this.#list(folder)
      .map((host) => this.#read(`${folder}/${host}/port_name`).replace(/^0x/, ''))
      .filter(Boolean);
  }

  hasMultipathDaemon(): boolean {
    const pid = this.#read('run/multipathd.pid');
    return pid !== '' && existsSync(join(this.root, 'proc', pid));
  }

  pathsTo(wwn: string): string[] {
    return this.#list('sys/block').filter((name) => name.startsWith('sd') && this.#wwnOf(name) === wwn);
  }

  /** The multipath device where there is one, and otherwise a path that works. */
  find(wwn: string): ScsiDisk | undefined {
    const paths = this.pathsTo(wwn).filter((path) => this.isRunning(path));
    const holders = paths.flatMap((path) => this.#list(`sys/block/${path}/holders`));
    return [...holders, ...paths].map((name) => this.describe(name, wwn)).find((disk) => disk?.size);
  }

  /** The name of the disk's multipath map, even if that has lost all its paths. */
  multipathOf(wwn: string): string | undefined {
    return this.#list('sys/block')
      .map((name) => this.describe(name, wwn)?.map)
      .find(Boolean);
  }

  /** The block device of that name, if it is still this disk. */
  describe(name: string, wwn: string): ScsiDisk | undefined {
    const folder = `sys/block/${name}`;
    const isMap = this.#read(`${folder}/dm/uuid`) === `mpath-3${wwn}`;
    if (!isMap && this.#wwnOf(name) !== wwn) return undefined;
    const map = isMap ? this.#read(`${folder}/dm/name`) : undefined;
    const device = [...(map ? [`mapper/${map}`] : []), name]
      .map((node) => join(this.root, 'dev', node))
      .find((node) => existsSync(node));
    const size = Number(this.#read(`${folder}/size`)) * SECTOR_BYTES;
    const paths = isMap ? this.#list(`${folder}/slaves`) : [name];
    return device ? { name, device, size, paths, map } : undefined;
  }

  isRunning(path: string): boolean {
    return this.#read(`sys/block/${path}/device/state`) === 'running';
  }

  /** Looks for new LUNs behind the iSCSI and Fibre Channel adapters. */
  async scan(signal: AbortSignal): Promise<void> {
    for (const host of this.#adapters())
      await this.#write(`sys/class/scsi_host/${host}/scan`, '- - -', signal);
  }

  /** The disks behind those adapters. */
  sanPaths(): string[] {
    const adapters = this.#adapters();
    return this.#list('sys/block').filter((name) =>
      this.#list(`sys/block/${name}/device/scsi_device`).some((address) =>
        adapters.includes(`host${address.split(':')[0]}`),
      ),
    );
  }

  /** Has the kernel read again the size and the WWN, which it otherwise keeps from the first scan. */
  async refresh(paths: readonly string[], signal: AbortSignal): Promise<void> {
    for (const path of paths.filter((name) => this.isRunning(name)))
      await this.#write(`sys/block/${path}/device/rescan`, '1', signal);
  }

  /** Writes out what is cached for the device. Throws if it is mounted or another device stands on it. */
  async release(device: string, signal: AbortSignal): Promise<void> {
    const flush = async (): Promise<void> => {
      const file = await open(device, constants.O_RDONLY | constants.O_EXCL);
      await file.sync().finally(() => file.close());
    };
    await abortable(flush(), signal).catch((error: unknown) => {
      if (hasCode(error, 'EBUSY'))
        throw new Error(`${device} is in use; unmount it, or stop what stands on it`);
      // A disk that is gone or dead takes no more writes.
      if (!hasCode(error, 'ENOENT', 'ENXIO', 'EIO')) throw error;
    });
  }

  async remove(paths: readonly string[], signal: AbortSignal): Promise<void> {
    for (const path of paths) await this.#write(`sys/block/${path}/device/delete`, '1', signal);
  }

  #adapters(): string[] {
    return [...this.#list('sys/class/iscsi_host'), ...this.#list('sys/class/fc_host')];
  }

  #wwnOf(name: string): string | undefined {
    return /^naa\.(\w+)$/.exec(this.#read(`sys/block/${name}/device/wwid`))?.[1]?.toLowerCase();
  }

  /** One at a time: these block while a fabric is down, and must not take all of Node's few threads. */
  #write(path: string, text: string, signal: AbortSignal): Promise<void> {
    const write = this.#lastWrite.then(async () => {
      signal.throwIfAborted();
      await writeFile(join(this.root, path), text, { flag: constants.O_WRONLY }).catch((error: unknown) => {
        if (!hasCode(error, 'ENOENT', 'ENODEV', 'ENXIO')) throw error;
      });
    });
    this.#lastWrite = write.catch(() => {});
    return abortable(write, signal);
  }

  /** Devices come and go while they are read. */
  #read(path: string): string {
    try {
      return readFileSync(join(this.root, path), 'utf8').trim();
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ENODEV', 'ENXIO', 'EINVAL')) return '';
      throw error;
    }
  }

  #list(path: string): string[] {
    try {
      return readdirSync(join(this.root, path));
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return [];
      throw error;
    }
  }
}
