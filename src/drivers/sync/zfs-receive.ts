import { dirname } from 'node:path/posix';
import { messageOf } from '../../errors.js';
import { sleep } from '../../util/time.js';
import { isWithin, type Receiving, stampOf } from '../replication.js';
import { isBlank } from '../zfs/blank.js';
import { BLANK, type Dataset, MADE, OWNER, PROBE, type Snapshot, Zfs } from '../zfs/zfs.js';
import { CARRIED_PROPERTIES, isSyncMark, type Offered, offerSchema, streamsSchema } from './zfs-protocol.js';

/** A dataset stays busy for a moment after it has been unmounted. */
const BUSY_TRIES = 50;
const BUSY_PAUSE_MS = 100;

export interface Destination {
  dataset: string;
  recursive: boolean;
  /** The path of the object. */
  owner: string;
}

const isScratch = ({ mark }: Snapshot): boolean => isSyncMark(mark) || mark === PROBE || mark === BLANK;

/** The receiving half of sync.zfs. It never passes `-F`, so ZFS itself refuses to overwrite what was written. */
export class ZfsReceiver {
  readonly #zfs: Zfs;
  /** For the steps that must not be left half done when the sender goes away. */
  readonly #steady: Zfs;
  readonly #staging: string;

  constructor(
    private readonly to: Destination,
    private readonly run: Receiving<unknown>,
    private readonly shutdown: AbortSignal,
  ) {
    this.#zfs = new Zfs(run.link.signal);
    this.#steady = new Zfs(shutdown);
    this.#staging = `${to.dataset}.kedge-new`;
  }

  async receive(): Promise<void> {
    const { isFull, datasets } = offerSchema.parse(await this.run.link.hear());
    if (!this.to.recursive && datasets.some(({ suffix }) => suffix))
      throw new Error('recursive is false on this node, so it takes no descendants');
    for (const offered of datasets) {
      const name = this.to.dataset + offered.suffix;
      const [present] = await this.#zfs.tree(name);
      const base = present?.snapshots.findLast(({ guid }) =>
        offered.snapshots.some((one) => one.guid === guid),
      );
      if (present && base && !isFull) await this.#update(present, base);
      else await this.#receiveWhole(name, offered, present, base);
      await this.#tidy(name, offered);
    }
    if (this.to.recursive) await this.#setAsideRemoved(datasets);
  }

  async #take(name: string, base?: Snapshot): Promise<void> {
    const { link } = this.run;
    await link.say({ base: base?.guid });
    const { count } = streamsSchema.parse(await link.hear());
    for (let index = 0; index < count; index++) {
      await this.#zfs.piped(['receive', '-u', name], async ({ stdin, ended }) => {
        // A tool that has given up explains more than the broken pipe does.
        await link.drain(stdin).catch(async (error: unknown) => {
          if (stdin.destroyed) await ended;
          throw error;
        });
        await ended;
      });
    }
  }

  async #hasDiverged({ name, snapshots }: Dataset, base: Snapshot): Promise<boolean> {
    const later = snapshots.slice(snapshots.indexOf(base) + 1);
    if (!later.every(isScratch)) return true;
    return this.#zfs.hasChangedSince(name, base.name);
  }

  async #update(present: Dataset, base: Snapshot): Promise<void> {
    const { name, snapshots } = present;
    if (await this.#hasDiverged(present, base)) {
      // A clone shares its blocks, so keeping costs only what differs, and the sync stays incremental.
      await this.#clearStaging();
      await this.#steady.run('clone', '-o', 'mountpoint=none', `${name}@${base.name}`, this.#staging);
      const kept = await this.#swap(name);
      await this.run.kept(kept);
      await this.#whenFree('promote', name);
    } else {
      await this.#zfs.prune(name, snapshots.slice(snapshots.indexOf(base) + 1));
    }
    await this.#take(name, base);
  }

  /** Beside the destination, which stays usable until all has arrived. */
  async #receiveWhole(name: string, offered: Offered, present?: Dataset, base?: Snapshot): Promise<void> {
    const zfs = this.#steady;
    await this.#clearStaging();
    if ((await zfs.get(dirname(name), 'type')).length === 0) await zfs.run('create', '-p', dirname(name));
    await this.#take(this.#staging);
    const carried = Object.entries(offered.properties).filter(([key]) => CARRIED_PROPERTIES.includes(key));
    await zfs.set(this.#staging, { canmount: 'noauto', atime: 'off', ...Object.fromEntries(carried) });
    if (!present) {
      await zfs.set(this.#staging, { [OWNER]: this.to.owner });
      return this.#whenFree('rename', this.#staging, name);
    }
    const arrived = (await zfs.tree(this.#staging))[0]?.snapshots ?? [];
    const isCovered = present.snapshots.every(
      (one) => isScratch(one) || arrived.some(({ guid }) => guid === one.guid),
    );
    await zfs.unmountAll(name);
    const isSpent =
      present.owner !== undefined &&
      isCovered &&
      (base ? !(await this.#hasDiverged(present, base)) : await isBlank(zfs, present));
    const kept = await this.#swap(name);
    const isGone =
      isSpent &&
      (await this.#whenFree('destroy', '-r', kept).then(
        () => true,
        () => false,
      ));
    if (!isGone) await this.run.kept(kept);
  }

  /** Its name is Kedge's own. Whatever is there was left by a transfer that did not finish. */
  async #clearStaging(): Promise<void> {
    const tree = await this.#steady.tree(this.#staging);
    if (tree.length === 0) return;
    if (tree.length > 1)
      throw new Error(`${this.#staging} has descendants, and Kedge needs that name; rename it`);
    await this.#whenFree('destroy', '-r', this.#staging);
  }

  /** Puts the staged dataset in the place of another, with its properties and children. Gives that one's new name. */
  async #swap(name: string): Promise<string> {
    const zfs = this.#steady;
    await zfs.unmountAll(name);
    const local = (await zfs.get(name, 'all', '-s', 'local')).map(({ property, value }) => [
      property,
      /quota|reservation/.test(property) && value === '0' ? 'none' : value,
    ]);
    const { mountpoint, refquota, quota, ...others } = Object.fromEntries(local);
    const children = (await zfs.tree(name)).map((one) => one.name).filter((one) => dirname(one) === name);
    await zfs.set(this.#staging, { ...others, canmount: 'noauto' });
    if (mountpoint) await zfs.set(this.#staging, { mountpoint });
    else await zfs.run('inherit', 'mountpoint', this.#staging);
    const kept = await this.#moveAside(name);
    await this.#whenFree('rename', this.#staging, name);
    for (const child of children) await this.#whenFree('rename', kept + child.slice(name.length), child);
    await this.#disown(kept);
    // A copy that has outgrown this node's limit is still the copy; the next start names the limit.
    for (const [property, value] of Object.entries({ refquota, quota }))
      if (value) await zfs.set(name, { [property]: value }).catch(() => {});
    return kept;
  }

  async #moveAside(name: string): Promise<string> {
    const kept = `${this.to.dataset}.kedge-kept-${stampOf()}${name.slice(this.to.dataset.length).replaceAll('/', '.')}`;
    await this.#steady.set(name, { canmount: 'noauto' });
    await this.#whenFree('rename', name, kept);
    return kept;
  }

  /** From here on it is the user's. */
  async #disown(kept: string): Promise<void> {
    for (const property of ['mountpoint', OWNER]) await this.#steady.run('inherit', property, kept);
  }

  /** Marks what Kedge took on the sender as Kedge's here too, and prunes what it has pruned there. */
  async #tidy(name: string, offered: Offered): Promise<void> {
    const snapshots = (await this.#zfs.tree(name))[0]?.snapshots ?? [];
    const theirs = new Map(offered.snapshots.map((one) => [one.guid, one]));
    if (!snapshots.some(({ guid }) => guid === offered.snapshots.at(-1)?.guid))
      throw new Error(`${name} did not get the newest snapshot`);
    for (const { name: snapshot, guid, mark } of snapshots) {
      const wanted = theirs.get(guid)?.mark;
      if (wanted && !mark) await this.#zfs.set(`${name}@${snapshot}`, { [MADE]: wanted });
    }
    await this.#zfs.prune(
      name,
      snapshots.filter(({ guid, mark }) => mark && !theirs.has(guid)),
    );
  }

  /** A descendant that the source no longer has must not come back with a takeover. */
  async #setAsideRemoved(datasets: readonly Offered[]): Promise<void> {
    const moved: string[] = [];
    for (const { name, snapshots } of await this.#zfs.tree(this.to.dataset)) {
      const isOffered = datasets.some(({ suffix }) => this.to.dataset + suffix === name);
      if (
        isOffered ||
        !snapshots.some(({ mark }) => isSyncMark(mark)) ||
        moved.some((one) => isWithin(name, one))
      )
        continue;
      moved.push(name);
      await this.#steady.unmountAll(name);
      const kept = await this.#moveAside(name);
      await this.#disown(kept);
      await this.run.kept(kept);
    }
  }

  async #whenFree(...args: string[]): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        await this.#steady.run(...args);
        return;
      } catch (error) {
        if (tries === BUSY_TRIES || !/is busy/.test(messageOf(error))) throw error;
        await sleep(BUSY_PAUSE_MS, this.shutdown);
      }
    }
  }
}
