import { type Sending, stampOf } from '../replication.js';
import type { Link } from '../sync-link.js';
import { BLANK, type Dataset, PROBE, Zfs } from '../zfs/zfs.js';
import { ASIDE, CARRIED_PROPERTIES, type Offer, type Offered, wishSchema } from './zfs-protocol.js';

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
  return tree.flatMap(({ name, snapshots }) => {
    const suffix = name.slice(source.dataset.length);
    const end = snapshots.findIndex((one) => one.name === newest);
    if (end < 0 || ASIDE.test(suffix)) return [];
    return {
      suffix,
      properties: Object.fromEntries(
        rows.filter((row) => row.name === name).map((row) => [row.property, row.value]),
      ),
      snapshots: snapshots.slice(0, end + 1).filter(({ mark }) => mark !== BLANK && mark !== PROBE),
    };
  });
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

async function transfer(
  link: Link,
  source: Source,
  offer: Offer,
  onBase: (suffix: string, base?: string) => Promise<void>,
) {
  const zfs = new Zfs(link.signal);
  await link.say(offer);
  for (const offered of offer.datasets) {
    const { base: guid } = wishSchema.parse(await link.hear());
    const base = offered.snapshots.find((one) => one.guid === guid)?.name;
    await onBase(offered.suffix, base);
    const streams = streamsFor(source, offered, base);
    await link.say({ count: streams.length });
    for (const args of streams) {
      await zfs.piped(['send', ...args], async ({ stdout, ended }) => {
        await link.pour(stdout);
        await ended;
      });
    }
  }
}

/** Takes one snapshot, sends it to each target, and prunes those that no target needs any more. */
export async function sendDatasets(source: Source, run: Sending<Needs>, signal: AbortSignal): Promise<void> {
  const zfs = new Zfs(signal);
  const newest = `kedge-sync-${stampOf()}_${run.node}`;
  await zfs.snapshot(`${source.dataset}@${newest}`, source.mark, source.recursive);
  const tree = await zfs.tree(source.dataset);
  const offer = { isFull: run.isFull, datasets: await offerOf(zfs, source, tree, newest) };
  const needs: Needs = Object.fromEntries(
    run.targets.map((target) => [target, run.memo.get()?.[target] ?? {}]),
  );
  const reached = await run.toEach(async (link, target) => {
    // On record first, as the target may take the new snapshot without this node hearing of it.
    await transfer(link, source, offer, (suffix, base) => {
      needs[target] = { ...needs[target], [suffix]: base ? [base, newest] : [newest] };
      return run.memo.set(needs);
    });
  });
  for (const target of reached)
    needs[target] = Object.fromEntries(offer.datasets.map(({ suffix }) => [suffix, [newest]]));
  await run.memo.set(needs);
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
