import { type Sending, stampOf } from '../replication.js';
import type { Link } from '../sync-link.js';
import { keyOf } from '../zfs/encryption.js';
import { ASIDE, BLANK, type Dataset, PROBE, Zfs } from '../zfs/zfs.js';
import { type CopyFlaw, withFlaws } from './zfs-flaws.js';
import {
  CARRIED_PROPERTIES,
  type Form,
  type Offer,
  type Offered,
  receiptSchema,
  wishSchema,
} from './zfs-protocol.js';

const FLAGS: Record<Form, string[]> = { plain: [], large: ['-L'], raw: ['-w'] };

/** By target and dataset, the snapshots that the copy may be at. */
export type Needs = Record<string, Record<string, string[]>>;

export interface Source {
  dataset: string;
  recursive: boolean;
  intermediary: boolean;
  /** Tells this resource's snapshots from all others. */
  mark: string;
}

async function offerOf(zfs: Zfs, source: Source, tree: Dataset[], newest: string): Promise<Offered[]> {
  const rows = await zfs.get(source.dataset, CARRIED_PROPERTIES.join(), '-r', '-s', 'local');
  const offer: Offered[] = [];
  for (const { name, snapshots } of tree) {
    const suffix = name.slice(source.dataset.length);
    const end = snapshots.findIndex((one) => one.name === newest);
    if (end < 0 || ASIDE.test(suffix)) continue;
    const key = await keyOf(zfs, name);
    offer.push({
      suffix,
      properties: Object.fromEntries(
        rows.filter((row) => row.name === name).map((row) => [row.property, row.value]),
      ),
      traits: {
        isOpenZfs: await zfs.isOpenZfs(name),
        key: key && { isInherited: suffix !== '' && key.root !== name, location: key.location },
      },
      snapshots: snapshots.slice(0, end + 1).filter(({ mark }) => mark !== BLANK && mark !== PROBE),
    });
  }
  return offer;
}

/** The arguments of each `zfs send` that brings a copy from `base` to the newest snapshot. */
function streamsFor(
  { dataset, intermediary }: Source,
  { suffix, snapshots }: Offered,
  base?: string,
): string[][] {
  const full = (name: string | undefined): string => `${dataset}${suffix}@${name}`;
  const newest = snapshots.at(-1)?.name;
  const from = base ?? (intermediary ? snapshots[0]?.name : newest);
  return [
    ...(base ? [] : [[full(from)]]),
    ...(from === newest ? [] : [[intermediary ? '-I' : '-i', full(from), full(newest)]]),
  ];
}

interface Transfer {
  link: Link;
  target: string;
  source: Source;
  tree: Dataset[];
  onBase(suffix: string, base?: string): Promise<void>;
}

/** A receiver of the first release would store what is encrypted as plaintext, and fail on a zvol once it had all. */
function assertFitForFirstRelease({ source, tree, target }: Transfer, { suffix, traits }: Offered): void {
  const name = source.dataset + suffix;
  const remedy = `upgrade Kedge on ${target} for a first or a full copy of it`;
  if (traits?.key) throw new Error(`${name} is encrypted; ${remedy}`);
  if (tree.some((one) => one.name === name && one.isVolume)) throw new Error(`${name} is a zvol; ${remedy}`);
}

async function sendDataset(transfer: Transfer, offered: Offered): Promise<CopyFlaw['flaw'] | undefined> {
  const { link, source } = transfer;
  const zfs = new Zfs(link.signal);
  for (let isFirst = true; ; isFirst = false) {
    const { base: guid, form } = wishSchema.parse(await link.hear());
    const base = offered.snapshots.find((one) => one.guid === guid)?.name;
    if (!form && !base) assertFitForFirstRelease(transfer, offered);
    if (isFirst) await transfer.onBase(offered.suffix, base);
    const streams = streamsFor(source, offered, base);
    await link.say({ count: streams.length });
    for (const args of streams) {
      await zfs.piped(['send', ...FLAGS[form ?? 'plain'], ...args], async ({ stdout, ended }) => {
        await link.pour(stdout);
        await ended;
      });
    }
    if (!form) return offered.traits?.key && 'unverified';
    const { isTaken, flaw } = receiptSchema.parse(await link.hear());
    if (isTaken) return flaw;
  }
}

async function sendOffer(transfer: Transfer, offer: Offer): Promise<CopyFlaw[]> {
  await transfer.link.say(offer);
  const flaws: CopyFlaw[] = [];
  for (const offered of offer.datasets) {
    const flaw = await sendDataset(transfer, offered);
    if (flaw) flaws.push({ flaw, dataset: transfer.source.dataset + offered.suffix });
  }
  return flaws;
}

/** Takes one snapshot, sends it to each target, and prunes those that no target needs any more. */
export async function sendDatasets(source: Source, run: Sending<Needs>, signal: AbortSignal): Promise<void> {
  const zfs = new Zfs(signal);
  const newest = `kedge-sync-${stampOf()}_${run.node}`;
  await zfs.snapshot(`${source.dataset}@${newest}`, source.mark, {
    isRecursive: source.recursive,
    isExact: await zfs.isOpenZfs(source.dataset),
  });
  const tree = await zfs.tree(source.dataset);
  const offer = { isFull: run.isFull, datasets: await offerOf(zfs, source, tree, newest) };
  const needs: Needs = Object.fromEntries(
    run.targets.map((target) => [target, run.memo.get()?.[target] ?? {}]),
  );
  const flaws = new Map<string, CopyFlaw[]>();
  const save = (): Promise<void> => run.memo.set({ ...needs, ...withFlaws(run.memo.get(), flaws) });
  const reached = await run.toEach(async (link, target) => {
    // On record first, as the target may take the new snapshot without this node hearing of it.
    const onBase: Transfer['onBase'] = (suffix, base) => {
      needs[target] = { ...needs[target], [suffix]: base ? [base, newest] : [newest] };
      return save();
    };
    flaws.set(target, await sendOffer({ link, target, source, tree, onBase }, offer));
  });
  for (const target of reached)
    needs[target] = Object.fromEntries(offer.datasets.map(({ suffix }) => [suffix, [newest]]));
  await save();
  const needed = new Set(Object.values(needs).flatMap((bySuffix) => Object.values(bySuffix).flat()));
  // A target that was not reached may still be at a snapshot of an earlier owner's.
  const mayGo = (name: string): boolean =>
    reached.length === run.targets.length || name.endsWith(`_${run.node}`);
  for (const { name, snapshots } of tree)
    await zfs.prune(
      name,
      snapshots.filter((one) => one.mark === source.mark && !needed.has(one.name) && mayGo(one.name)),
    );
}
