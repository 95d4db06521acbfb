import type { KeywordSpec } from '../../../crds/keywords.js';
import { poolKind } from '../../../crds/pool.js';
import type { Catalog } from '../../config/catalog.js';
import type { EvalContext } from '../../config/language/eval-context.js';
import { FOLLOWING_SIZE } from '../../drivers/pool/block.js';
import type { PoolView } from '../../drivers/pool-driver.js';
import { messageOf } from '../../errors.js';
import type { Reader } from '../../runtime/controller.js';
import { newObject } from '../../store/objects.js';
import { didYouMean } from '../../util/suggest.js';
import { BoundPool, type VolumeShape } from './pools.js';
import { bestOf, lackOfRoom, type PoolOffer, type PoolWish, unfitness } from './selector.js';

export interface Allocating {
  reader: Reader;
  evalContext: EvalContext;
  catalog: Catalog;
}

export interface VolumeWish extends VolumeShape, Omit<PoolWish, 'isNamed'> {
  pool?: string;
}

interface Offer extends PoolOffer {
  pool: BoundPool;
  layout: KeywordSpec;
}

/** The pools that a wish is open to. Memory needs no Pool to be declared. */
function poolsFor({ pool: named, type, volatile }: VolumeWish, reader: Reader) {
  const declared = reader.list(poolKind);
  const lacksShm =
    (type === 'shm' || volatile || named === 'shm') &&
    !declared.some(({ spec, metadata }) => spec.type === 'shm' || metadata.name === 'shm');
  const all = lacksShm ? [...declared, newObject(poolKind, { name: 'shm' }, { type: 'shm' })] : declared;
  const open = all.filter(({ metadata }) => !named || metadata.name === named);
  if (named && open.length === 0) {
    const names = all.map(({ metadata }) => metadata.name);
    throw new Error(
      `there is no pool ${named}${didYouMean(named, names) || `; the pools are ${names.join(', ')}`}`,
    );
  }
  return open;
}

function offersFor(
  wish: VolumeWish,
  { reader, evalContext, catalog }: Allocating,
  refusals: Map<string, string>,
): Offer[] {
  return poolsFor(wish, reader).flatMap((object) => {
    const { name } = object.metadata;
    try {
      const pool = new BoundPool(object, evalContext, catalog);
      const layout = pool.layOut(wish, reader);
      const needsSize = JSON.stringify(layout).includes(FOLLOWING_SIZE);
      const offer = {
        name,
        pool,
        layout,
        needsSize,
        types: pool.driver.types,
        capabilities: pool.capabilities,
      };
      const why = unfitness(offer, { ...wish, isNamed: wish.pool !== undefined });
      if (!why) return offer;
      refusals.set(name, why);
    } catch (error) {
      refusals.set(name, `cannot be used: ${messageOf(error)}`);
    }
    return [];
  });
}

function refusal(refusals: Map<string, string>): Error {
  return new Error(
    `no pool can give the volume: ${[...refusals].map(([name, why]) => `${name} ${why}`).join('; ')}`,
  );
}

/** For a volume that names its pool, with no look at any host. */
export function layoutIn(wish: VolumeWish & { pool: string }, allocating: Allocating): KeywordSpec {
  const refusals = new Map<string, string>();
  const [offer] = offersFor(wish, allocating, refusals);
  if (!offer) throw refusal(refusals);
  return offer.layout;
}

/** Chooses a pool by what it has on this node. Throws with each pool's reason if none will do. */
export async function allocate(
  wish: VolumeWish,
  allocating: Allocating,
  view: Omit<PoolView, 'values'>,
): Promise<KeywordSpec> {
  const refusals = new Map<string, string>();
  const asked = { ...wish, isNamed: wish.pool !== undefined };
  const measured = offersFor(wish, allocating, refusals).map(async (offer): Promise<Offer[]> => {
    try {
      const withUsage = { ...offer, usage: await offer.pool.usage(view) };
      const why = lackOfRoom(withUsage, asked);
      if (!why) return [withUsage];
      refusals.set(offer.name, why);
    } catch (error) {
      view.signal.throwIfAborted();
      refusals.set(offer.name, `cannot be used: ${messageOf(error)}`);
    }
    return [];
  });
  const best = bestOf((await Promise.all(measured)).flat(), asked);
  if (!best) throw refusal(refusals);
  return best.layout;
}
