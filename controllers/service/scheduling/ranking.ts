import { createHash } from 'node:crypto';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { compareText } from '../../../src/util/text.js';
import type { Seat } from './candidates.js';

export type Policy = ObjectValues['placement'];

/** These rank differently from one moment to the next, so where a service runs is never called wrong. */
export const isRestless = (policy: Policy): boolean => policy === 'load avg' || policy === 'score';

/** The seats, which come in the order of `nodes`, best first. `path` is the service's. */
export function rank(
  policy: Policy,
  seats: readonly Seat[],
  path: { namespace: string; name: string },
): Seat[] {
  const hash = ({ node }: Seat): string =>
    createHash('sha256').update(`${path.namespace}/${path.name}@${node}`).digest('hex');
  const placedAt = ({ instance }: Seat): string => instance?.spec.placedAt ?? '';
  switch (policy) {
    case 'last start':
      return seats.toSorted((a, b) => compareText(placedAt(b), placedAt(a)));
    case 'load avg':
      return seats.toSorted((a, b) => (a.host.load ?? Number.MAX_VALUE) - (b.host.load ?? Number.MAX_VALUE));
    case 'score':
      return seats.toSorted((a, b) => (b.host.score ?? -1) - (a.host.score ?? -1));
    case 'spread':
      return seats.toSorted((a, b) => compareText(hash(a), hash(b)));
    case 'shift': {
      const turn = Number(/^(\d+)\./.exec(path.name)?.[1] ?? 0) % seats.length;
      return [...seats.slice(turn), ...seats.slice(0, turn)];
    }
    default:
      return [...seats];
  }
}
