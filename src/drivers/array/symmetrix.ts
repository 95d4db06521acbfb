import { sleep } from '../../util/time.js';
import type { PoolUsage } from '../pool-driver.js';
import {
  type ArrayContext,
  type ArrayDisk,
  type Claim,
  type DiskRequest,
  fittedName,
  type Mapping,
  type NewDisk,
  type StorageArray,
} from './array.js';
import { elements, Symcli, SymcliRefusal, type SymcliSettings, textOf } from './symcli.js';
import { fittingGroups, groupsHolding, groupsOfHost, type StorageGroup } from './symmetrix-masking.js';

const CYLINDER_BYTES = 1920 * 1024;
/** The array frees a device's tracks in the background, and deletes it only afterwards. */
const DELETE_PAUSES_MS = [250, 1000, 5000, 5000, 10_000, 10_000, 30_000];

const capacity = (size: number): string[] => [
  '-cap',
  String(Math.ceil(size / CYLINDER_BYTES)),
  '-captype',
  'cyl',
];

type Device = ArrayDisk & { wwn: string };

function obstacleOf(device: unknown): string | undefined {
  if (textOf(device, 'snapvx_source') === 'True') return 'it has SnapVX snapshots';
  if (textOf(device, 'snapvx_target') === 'True') return 'it is linked to a SnapVX snapshot';
  return elements(device, 'RDF').length > 0 ? 'it is half of an SRDF pair' : undefined;
}

/**
 * A disk is a thin device in storage groups. Its name is all that can be marked, and names need not be
 * unique. So it is created with the mark for a name, and renamed once its WWN is on record.
 */
export class Symmetrix implements StorageArray {
  readonly #symcli: Symcli;
  readonly #label: string;

  constructor(
    settings: SymcliSettings,
    private readonly context: ArrayContext,
  ) {
    this.#symcli = new Symcli(settings, context);
    this.#label = settings.label;
  }

  async usage(diskgroup: string): Promise<PoolUsage> {
    const pools = await this.#symcli.list('SRP_Info', 'symcfg', '-srp', '-detail');
    const pool = pools.find((info) => textOf(info, 'name') === diskgroup);
    if (!pool) throw new Error(`${this.#label} has no storage resource pool ${diskgroup}`);
    const bytes = (what: string): number => {
      // Its disk groups and devices have elements of the same names.
      const text = (pool as Record<string, unknown>)[`${what}_capacity_gigabytes`];
      if (!Number.isFinite(Number(text))) throw new Error(`${this.#label} gives no ${what} capacity`);
      return Math.round(Number(text) * 2 ** 30);
    };
    return { size: bytes('usable'), used: bytes('used'), free: bytes('free') };
  }

  async find({ disk_id, name = '' }: DiskRequest): Promise<ArrayDisk | undefined> {
    const ids = disk_id ? await this.#withWwn(disk_id) : await this.#named(fittedName(name));
    if (ids.length > 1)
      throw new Error(`the devices ${ids.join(', ')} of ${this.#label} are all named ${name}; set disk_id`);
    return ids[0] === undefined ? undefined : this.#show(ids[0]);
  }

  async findClaimed({ mark, wwn }: Claim): Promise<Device[]> {
    const devices: Device[] = [];
    // A command that outlived its daemon may have made a second device with the mark.
    for (const id of new Set([...(wwn ? await this.#withWwn(wwn) : []), ...(await this.#named(mark))]))
      devices.push(await this.#show(id));
    return devices;
  }

  async create(request: NewDisk, claim: Claim, noteWwn: (wwn: string) => Promise<void>): Promise<ArrayDisk> {
    this.#symcli.require('symconfigure');
    const device = (await this.findClaimed(claim))[0] ?? (await this.#createMarked(request, claim));
    await noteWwn(device.wwn);
    const name = fittedName(claim.name);
    if (!(await this.#named(name)).includes(device.id)) {
      const command = `set dev ${device.id} device_name='${name}';`;
      await this.#symcli.run('symconfigure', '-cmd', command, 'commit', '-noprompt');
    }
    return device;
  }

  async map({ id, wwn }: ArrayDisk, request: DiskRequest): Promise<Mapping> {
    const holding = await groupsHolding(this.#symcli, id);
    for (const { name } of await this.#groupsToJoin(request, holding))
      await this.#symcli.run('symaccess', '-name', name, '-type', 'storage', 'add', 'dev', id);
    return { wwn: wwn ?? (await this.#show(id)).wwn };
  }

  async grow({ id }: ArrayDisk, size: number): Promise<void> {
    await this.#symcli.run('symdev', 'modify', id, '-tdev', ...capacity(size), '-noprompt');
  }

  async unmap({ id }: ArrayDisk): Promise<void> {
    const groups = await groupsHolding(this.#symcli, id);
    if (groups.length > 0) await this.#symcli.ensure('symdev', 'write_disable', id, '-noprompt');
    for (const name of groups)
      await this.#symcli.run('symaccess', '-name', name, '-type', 'storage', 'remove', 'dev', id, '-unmap');
  }

  async destroy({ id }: ArrayDisk): Promise<void> {
    await this.#symcli.ensure('symdev', 'free', '-devs', id, '-all', '-noprompt');
    for (const pause of [...DELETE_PAUSES_MS, undefined]) {
      try {
        await this.#symcli.run('symdev', 'delete', id, '-noprompt');
        return;
      } catch (error) {
        const isFreeing = error instanceof SymcliRefusal && /allocations/i.test(error.output);
        if (!isFreeing || pause === undefined) throw error;
        await sleep(pause, this.context.signal);
      }
    }
  }

  async #createMarked(request: NewDisk, { mark }: Claim): Promise<Device> {
    await this.#groupsToJoin(request, []);
    const shape = ['-tdev', '-N', '1', ...capacity(request.size), '-emulation', 'FBA'];
    const output = await this.#symcli.run(
      'symdev',
      'create',
      ...shape,
      '-device_name',
      mark,
      '-noprompt',
      '-v',
    );
    const id = /devices created are.*\[\s*([\dA-F]+)\s*\]/i.exec(output)?.[1] ?? (await this.#named(mark))[0];
    if (!id) throw new Error(`${this.#label}: symdev create did not say which device it made`);
    return this.#show(id);
  }

  /** As few as let each of this host's ports see the disk, of the ports that can. */
  async #groupsToJoin(request: DiskRequest, holding: readonly string[]): Promise<StorageGroup[]> {
    const ports = this.context.scsi.fibrePorts();
    if (ports.length === 0) throw new Error(`this host has no Fibre Channel port to reach ${this.#label} by`);
    const groups = await groupsOfHost(this.#symcli, ports);
    const served = new Set(groups.flatMap((group) => (holding.includes(group.name) ? [...group.ports] : [])));
    const adds = (group: StorageGroup): boolean => [...group.ports].some((port) => !served.has(port));
    const chosen: StorageGroup[] = [];
    for (const group of await fittingGroups(this.#symcli, groups.filter(adds), request, holding.length > 0)) {
      if (!adds(group)) continue;
      chosen.push(group);
      for (const port of group.ports) served.add(port);
    }
    if (served.size > 0) return chosen;
    const wanted = [request.diskgroup, request.slo].filter(Boolean).join(' and ');
    throw new Error(
      `no masking view of ${this.#label} shows a storage group${wanted && ` with ${wanted}`} to ${ports.join(' or ')}; add one on the array`,
    );
  }

  async #named(name: string): Promise<string[]> {
    const devices = await this.#symcli.list('Device', 'symdev', '-identifier', 'device_name');
    return devices
      .filter((device) => textOf(device, 'dev_ident_name') === name)
      .map((device) => textOf(device, 'dev_name'));
  }

  async #withWwn(wwn: string): Promise<string[]> {
    const devices = await this.#symcli.list('Device', 'symdev', '-wwn');
    return devices
      .filter((device) => textOf(device, 'wwn').toLowerCase() === wwn)
      .map((device) => textOf(device, 'dev_name'));
  }

  async #show(id: string): Promise<Device> {
    const device = await this.#symcli.query('symdev', 'show', id);
    const wwn = textOf(elements(device, 'Product'), 'wwn').toLowerCase();
    const size = Number(textOf(elements(device, 'Capacity'), 'kilobytes')) * 1024;
    if (!wwn || !size) throw new Error(`${this.#label}: symdev show ${id} gives no WWN or no size`);
    return { id, wwn, size, obstacle: obstacleOf(device) };
  }
}
