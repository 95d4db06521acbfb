import { dirname } from 'node:path/posix';
import { Writable } from 'node:stream';
import { messageOf } from '../../errors.js';
import { isWithin, type Receiving } from '../replication.js';
import { isBlank } from '../zfs/blank.js';
import { canUnlock, keyOf, unlock } from '../zfs/encryption.js';
import { ASIDE, BLANK, type Dataset, EXACT, MADE, OWNER, PROBE, type Snapshot, Zfs } from '../zfs/zfs.js';
import { incrementForm, keyLocationFor, type Landing, lastSynced, wholeForm } from './zfs-form.js';
import { ZfsPlaces } from './zfs-places.js';
import {
  CARRIED_PROPERTIES,
  type Flaw,
  type Form,
  isSyncMark,
  type Offered,
  offerSchema,
  type Receipt,
  streamsSchema,
  type Wish,
} from './zfs-protocol.js';

export interface Destination {
  dataset: string;
  recursive: boolean;
  /** The path of the object. */
  owner: string;
}

const isScratch = ({ mark }: Snapshot): boolean => isSyncMark(mark) || mark === PROBE || mark === BLANK;

/** How OpenZFS refuses an increment without large blocks for a dataset that has them. */
const lacksLargeBlocks = (error: unknown): boolean => /requires -L/.test(messageOf(error));

/** The receiving half of sync.zfs. It never passes `-F`, so ZFS itself refuses to overwrite what was written. */
export class ZfsReceiver {
  readonly #zfs: Zfs;
  /** For the steps that must not be left half done when the sender goes away. */
  readonly #steady: Zfs;
  readonly #places: ZfsPlaces;
  /** By dataset, how it has arrived in this transfer. */
  readonly #forms = new Map<string, Form>();

  constructor(
    private readonly to: Destination,
    private readonly run: Receiving<unknown>,
    shutdown: AbortSignal,
  ) {
    this.#zfs = new Zfs(run.link.signal);
    this.#steady = new Zfs(shutdown);
    this.#places = new ZfsPlaces(to.dataset, shutdown);
  }

  async receive(): Promise<void> {
    const { link } = this.run;
    const { isFull, datasets } = offerSchema.parse(await link.hear());
    if (!this.to.recursive && datasets.some(({ suffix }) => suffix))
      throw new Error('recursive is false on this node, so it takes no descendants');
    for (const offered of datasets) {
      const name = this.to.dataset + offered.suffix;
      const form =
        (isFull ? undefined : await this.#update(name, offered)) ?? (await this.#receiveWhole(name, offered));
      this.#forms.set(name, form);
      await this.#tidy(name, offered, form);
      if (offered.traits)
        await link.say({ isTaken: true, flaw: await this.#flawOf(name, offered) } satisfies Receipt);
    }
    if (this.to.recursive) await this.#setAsideRemoved(datasets);
  }

  /** What is there, and the newest snapshot that both nodes have. */
  async #survey(name: string, { snapshots }: Offered): Promise<{ present?: Dataset; base?: Snapshot }> {
    const [present] = await this.#zfs.tree(name);
    return {
      present,
      base: present?.snapshots.findLast(({ guid }) => snapshots.some((one) => one.guid === guid)),
    };
  }

  /** `creating` are options for the first stream, which ZFS refuses for an increment. */
  async #take(
    { traits }: Offered,
    { base, form }: Wish,
    name: string,
    creating: string[] = [],
  ): Promise<void> {
    const { link } = this.run;
    await link.say({ base, form: traits && form } satisfies Wish);
    const { count } = streamsSchema.parse(await link.hear());
    for (let index = 0; index < count; index++) {
      await this.#zfs.piped(
        ['receive', '-u', ...(index === 0 ? creating : []), name],
        async ({ stdin, ended }) => {
          await link.drain(stdin).catch(async (error: unknown) => {
            if (!stdin.destroyed) throw error;
            // A tool that has given up explains more than the broken pipe does.
            const cause = await ended.then(
              () => error,
              (refusal: unknown) => refusal,
            );
            // The link goes on after this refusal, so the rest of the stream must be taken off it.
            if (traits && lacksLargeBlocks(cause))
              await link.drain(new Writable({ write: (_, __, done) => done() }));
            throw cause;
          });
          await ended;
        },
      );
    }
  }

  async #hasDiverged({ name, snapshots }: Dataset, base: Snapshot): Promise<boolean> {
    const later = snapshots.slice(snapshots.indexOf(base) + 1);
    if (!later.every(isScratch)) return true;
    return this.#zfs.hasChangedSince(name, base.name);
  }

  /** Nothing if no increment can do it. */
  async #update(name: string, offered: Offered): Promise<Form | undefined> {
    const { present, base } = await this.#survey(name, offered);
    if (!present || !base) return undefined;
    const form = incrementForm(offered, present, base);
    if (await this.#hasDiverged(present, base))
      await this.#places.rewind(present, base, (kept) => this.run.kept(kept));
    else await this.#zfs.prune(name, present.snapshots.slice(present.snapshots.indexOf(base) + 1));
    if (form !== 'raw') await unlock(this.#zfs, name);
    // Even a transfer that breaks off may leave split blocks.
    const synced = lastSynced(present, base);
    if (form === 'plain' && synced?.isExact) await this.#zfs.run('inherit', EXACT, `${name}@${synced.name}`);
    try {
      await this.#take(offered, { base: base.guid, form }, name);
      return form;
    } catch (cause) {
      if (!lacksLargeBlocks(cause)) throw cause;
      const refusal = `${name} has large blocks, which this increment lacks`;
      if (!offered.traits) throw new Error(`${refusal}; upgrade Kedge on the sender`, { cause });
      if (form !== 'raw' && wholeForm(offered, await this.#landingOf(name)) === 'raw')
        throw new Error(`${refusal}, and a whole copy would need the sender's key; run sync full for one`, {
          cause,
        });
      await this.run.link.say({ isTaken: false } satisfies Receipt);
      return undefined;
    }
  }

  async #landingOf(name: string): Promise<Landing> {
    const zfs = this.#zfs;
    return {
      name,
      features: {
        largeBlocks: await zfs.hasFeature(name, 'large_blocks'),
        encryption: await zfs.hasFeature(name, 'encryption'),
      },
      key: await keyOf(zfs, name),
      parentKey: await keyOf(zfs, dirname(name)),
      isParentRaw: this.#forms.get(dirname(name)) === 'raw',
    };
  }

  /** Beside the destination, which stays usable until all has arrived. */
  async #receiveWhole(name: string, offered: Offered): Promise<Form> {
    const zfs = this.#steady;
    if ((await zfs.get(dirname(name), 'type')).length === 0) await zfs.run('create', '-p', dirname(name));
    const landing = await this.#landingOf(name);
    const form = wholeForm(offered, landing);
    const staging = await this.#places.stagingFor(name);
    const staysPlain = form !== 'raw' && landing.isParentRaw;
    if (form !== 'raw' && !staysPlain) await unlock(this.#zfs, dirname(name));
    await this.#take(offered, { form }, staging, staysPlain ? ['-o', 'encryption=off'] : []);
    const [staged] = await zfs.tree(staging);
    if (!staged) throw new Error(`nothing has arrived for ${name}`);
    const carried = Object.entries(offered.properties).filter(([key]) => CARRIED_PROPERTIES.includes(key));
    const keylocation = form === 'raw' ? keyLocationFor(offered, landing) : undefined;
    await zfs.set(staging, {
      ...(!staged.isVolume && { canmount: 'noauto', atime: 'off' }),
      ...Object.fromEntries(carried),
      ...(keylocation && { keylocation }),
    });
    await this.#install(name, offered, staged);
    return form;
  }

  async #install(name: string, offered: Offered, staged: Dataset): Promise<void> {
    const zfs = this.#steady;
    const { present, base } = await this.#survey(name, offered);
    if (!present) {
      await zfs.set(staged.name, { [OWNER]: this.to.owner });
      return this.#places.rename(staged.name, name);
    }
    const isCovered = present.snapshots.every(
      (one) => isScratch(one) || staged.snapshots.some(({ guid }) => guid === one.guid),
    );
    await zfs.unmountAll(name);
    const isSpent =
      present.owner !== undefined &&
      isCovered &&
      (base ? !(await this.#hasDiverged(present, base)) : await isBlank(zfs, present));
    const kept = await this.#places.swap(present, staged);
    if (!isSpent || !(await this.#places.discard(kept))) await this.run.kept(kept);
  }

  /** Marks what Kedge took on the sender as Kedge's here too, and prunes what it has pruned there. */
  async #tidy(name: string, offered: Offered, form: Form): Promise<void> {
    const snapshots = (await this.#zfs.tree(name))[0]?.snapshots ?? [];
    const theirs = new Map(offered.snapshots.map((one) => [one.guid, one]));
    if (!snapshots.some(({ guid }) => guid === offered.snapshots.at(-1)?.guid))
      throw new Error(`${name} did not get the newest snapshot`);
    for (const { name: snapshot, guid, mark } of snapshots) {
      const { mark: wanted, isExact } = theirs.get(guid) ?? {};
      if (wanted && !mark)
        await this.#zfs.set(`${name}@${snapshot}`, {
          ...(isExact && form !== 'plain' && { [EXACT]: 'yes' }),
          [MADE]: wanted,
        });
    }
    await this.#zfs.prune(
      name,
      snapshots.filter(({ guid, mark }) => mark && !theirs.has(guid)),
    );
  }

  async #flawOf(name: string, { traits }: Offered): Promise<Flaw | undefined> {
    const key = await keyOf(this.#zfs, name);
    if (!key) return traits?.key && 'plaintext';
    return (await canUnlock(this.#zfs, key)) ? undefined : 'locked';
  }

  /** A descendant that the source no longer has must not come back with a takeover. */
  async #setAsideRemoved(datasets: readonly Offered[]): Promise<void> {
    const moved: string[] = [];
    for (const dataset of await this.#zfs.tree(this.to.dataset)) {
      const { name, snapshots } = dataset;
      const suffix = name.slice(this.to.dataset.length);
      if (
        datasets.some((offered) => offered.suffix === suffix) ||
        ASIDE.test(suffix) ||
        !snapshots.some(({ mark }) => isSyncMark(mark)) ||
        moved.some((one) => isWithin(name, one))
      )
        continue;
      moved.push(name);
      await this.run.kept(await this.#places.setAside(dataset));
    }
  }
}
