import { dirname } from 'node:path/posix';
import { messageOf } from '../../errors.js';
import { sleep } from '../../util/time.js';
import { stampOf } from '../replication.js';
import { keyOf } from '../zfs/encryption.js';
import { type Dataset, OWNER, type Snapshot, Zfs } from '../zfs/zfs.js';

/** A dataset stays busy for a moment after it has been unmounted. */
const BUSY_TRIES = 50;
const BUSY_PAUSE_MS = 100;

/** These describe the data of a dataset, and so do not pass to the one that takes its place. */
const OF_THE_DATA = ['volsize', 'volblocksize', 'encryption', 'keyformat', 'keylocation', 'pbkdf2iters'];

/** Stages, swaps and sets aside the datasets of a destination. No step is cut short when the sender goes away. */
export class ZfsPlaces {
  readonly #zfs: Zfs;

  constructor(
    private readonly top: string,
    private readonly shutdown: AbortSignal,
  ) {
    this.#zfs = new Zfs(shutdown);
  }

  /** A free name for what is to replace `name`. Whatever was there was left by a transfer that did not finish. */
  async stagingFor(name: string): Promise<string> {
    const staging = `${await this.#neighbourOf(name)}.kedge-new`;
    const tree = await this.#zfs.tree(staging);
    if (tree.length > 1) throw new Error(`${staging} has descendants, and Kedge needs that name; rename it`);
    if (tree.length > 0) await this.#whenFree('destroy', '-r', staging);
    return staging;
  }

  /** Takes a dataset back to a snapshot. A clone shares its blocks, so keeping the rest costs only what differs. */
  async rewind(present: Dataset, base: Snapshot, onKept: (name: string) => Promise<void>): Promise<void> {
    const { name, isVolume } = present;
    const staging = await this.stagingFor(name);
    await this.#zfs.run(
      'clone',
      ...(isVolume ? [] : ['-o', 'mountpoint=none']),
      `${name}@${base.name}`,
      staging,
    );
    await onKept(await this.swap(present, { name: staging, isVolume }));
    await this.#whenFree('promote', name);
  }

  rename(from: string, to: string): Promise<void> {
    return this.#whenFree('rename', from, to);
  }

  /** Puts a staged dataset in the place of another, with its properties and children. Gives that one's new name. */
  async swap(present: Dataset, staged: Pick<Dataset, 'name' | 'isVolume'>): Promise<string> {
    const [zfs, { name }] = [this.#zfs, present];
    await zfs.unmountAll(name);
    const local = (await zfs.get(name, 'all', '-s', 'local'))
      .filter(({ property }) =>
        present.isVolume === staged.isVolume ? !OF_THE_DATA.includes(property) : property.includes(':'),
      )
      .map(({ property, value }) => [
        property,
        /quota|reservation/.test(property) && value === '0' ? 'none' : value,
      ]);
    const { mountpoint, refquota, quota, ...others } = Object.fromEntries(local);
    await zfs.set(staged.name, others);
    if (!staged.isVolume) {
      await zfs.set(staged.name, { canmount: 'noauto' });
      if (mountpoint) await zfs.set(staged.name, { mountpoint });
      else await zfs.run('inherit', 'mountpoint', staged.name);
    }
    const kept = await this.#moveAside(present);
    await this.rename(staged.name, name);
    if (!staged.isVolume) await this.#moveChildren(kept, name);
    await this.#disown(kept, present);
    // A copy that has outgrown this node's limit is still the copy; the next start names the limit.
    for (const [property, value] of Object.entries({ refquota, quota }))
      if (value) await zfs.set(name, { [property]: value }).catch(() => {});
    return kept;
  }

  /** Gives its new name. */
  async setAside(dataset: Dataset): Promise<string> {
    await this.#zfs.unmountAll(dataset.name);
    const kept = await this.#moveAside(dataset);
    await this.#disown(kept, dataset);
    return kept;
  }

  /** Whether it has gone. One that has children or clones stays. */
  async discard(kept: string): Promise<boolean> {
    if ((await this.#zfs.tree(kept)).length > 1) return false;
    return this.#whenFree('destroy', '-r', kept).then(
      () => true,
      () => false,
    );
  }

  /** The dataset beside which those of `name` go. ZFS lets none leave the dataset that has its key. */
  async #neighbourOf(name: string): Promise<string> {
    if (name === this.top) return name;
    return ((await keyOf(this.#zfs, name)) ?? (await keyOf(this.#zfs, dirname(name)))) ? name : this.top;
  }

  /** One that shares a key which `to` lacks has to stay. */
  async #moveChildren(from: string, to: string): Promise<void> {
    const root = (await keyOf(this.#zfs, to))?.root;
    for (const { name } of (await this.#zfs.tree(from)).filter((one) => dirname(one.name) === from)) {
      const key = await keyOf(this.#zfs, name);
      if (!key || key.root === name || key.root === root)
        await this.rename(name, to + name.slice(from.length));
    }
  }

  async #moveAside({ name, isVolume }: Dataset): Promise<string> {
    const neighbour = await this.#neighbourOf(name);
    const kept = `${neighbour}.kedge-kept-${stampOf()}${name.slice(neighbour.length).replaceAll('/', '.')}`;
    if (!isVolume) await this.#zfs.set(name, { canmount: 'noauto' });
    await this.rename(name, kept);
    return kept;
  }

  /** From here on it is the user's. */
  async #disown(kept: string, { isVolume }: Dataset): Promise<void> {
    for (const property of isVolume ? [OWNER] : ['mountpoint', OWNER])
      await this.#zfs.run('inherit', property, kept);
  }

  async #whenFree(...args: string[]): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        await this.#zfs.run(...args);
        return;
      } catch (error) {
        if (tries === BUSY_TRIES || !/is busy/.test(messageOf(error))) throw error;
        await sleep(BUSY_PAUSE_MS, this.shutdown);
      }
    }
  }
}
