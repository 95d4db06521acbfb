import type { PoolUsage } from '../../drivers/pool-driver.js';
import { formatSize } from '../../util/text.js';

// Which pool a volume comes from: one that can give what is asked for, and then the one with the most room. Pure.

export interface PoolWish {
  /** A pool's type. */
  type?: string;
  size?: number;
  access: string;
  format: boolean;
  /** Several nodes must see the same data. */
  shared: boolean;
  volatile: boolean;
  /** The volume names its pool. */
  isNamed: boolean;
}

export interface PoolOffer {
  name: string;
  types: readonly string[];
  capabilities: readonly string[];
  /** Whether its layout uses the size. */
  needsSize: boolean;
  usage?: PoolUsage;
}

/** Why a pool cannot give the volume, whatever room it has. */
export function unfitness({ types, capabilities, needsSize }: PoolOffer, wish: PoolWish): string | undefined {
  const isVolatile = capabilities.includes('volatile');
  const objections: [unknown, string][] = [
    [wish.type && !types.includes(wish.type), `is of the type ${types[0]}, and not ${wish.type}`],
    [!capabilities.includes(wish.access), `does not serve the access ${wish.access}`],
    [!wish.format && !capabilities.includes('blk'), 'gives no bare devices, which format = false asks for'],
    [wish.shared && !isVolatile && !capabilities.includes('shared'), 'is not shared between nodes'],
    [
      isVolatile && !wish.volatile && !wish.type && !wish.isNamed,
      'keeps nothing, and the volume is not volatile',
    ],
    [needsSize && wish.size === undefined, 'needs the volume to have a size'],
  ];
  return objections.find(([applies]) => applies)?.[1];
}

export function lackOfRoom({ usage }: PoolOffer, { size = 0 }: PoolWish): string | undefined {
  return usage && usage.free < size
    ? `has ${formatSize(usage.free)} free, and ${formatSize(size)} is needed`
    : undefined;
}

/** What is scarce is kept for those who ask for it, so a shared pool comes last for a volume that is not. */
export function bestOf<T extends PoolOffer>(offers: readonly T[], wish: PoolWish): T | undefined {
  const mismatch = ({ capabilities }: T): number =>
    2 * Number(capabilities.includes('volatile') !== wish.volatile) +
    Number(capabilities.includes('shared') && !wish.shared);
  return offers.toSorted(
    (a, b) => mismatch(a) - mismatch(b) || (b.usage?.free ?? 0) - (a.usage?.free ?? 0),
  )[0];
}
