import { createHash } from 'node:crypto';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { compareText } from '../../../src/util/text.js';
import type { Candidate } from './candidates.js';

export type Policy = ObjectValues['placement'];

/** These rank differently from one moment to the next, so where a service runs is never called wrong. */
export const isRestless = (policy: Policy): boolean => policy === 'load avg' || policy === 'score';

/** The candidates, which come in the order of `nodes`, best first. `path` is the service's. */
export function rank(
  policy: Policy,
  candidates: readonly Candidate[],
  path: { namespace: string; name: string },
): Candidate[] {
  const hash = ({ node }: Candidate): string =>
    createHash('sha256').update(`${path.namespace}/${path.name}@${node}`).digest('hex');
  const placedAt = ({ instance }: Candidate): string => instance?.spec.placedAt ?? '';
  switch (policy) {
    case 'last start':
      return candidates.toSorted((a, b) => compareText(placedAt(b), placedAt(a)));
    case 'load avg':
      return candidates.toSorted(
        (a, b) => (a.host.load ?? Number.MAX_VALUE) - (b.host.load ?? Number.MAX_VALUE),
      );
    case 'score':
      return candidates.toSorted((a, b) => (b.host.score ?? -1) - (a.host.score ?? -1));
    case 'spread':
      return candidates.toSorted((a, b) => compareText(hash(a), hash(b)));
    case 'shift': {
      const turn = Number(/^(\d+)\./.exec(path.name)?.[1] ?? 0) % candidates.length;
      return [...candidates.slice(turn), ...candidates.slice(0, turn)];
    }
    default:
      return [...candidates];
  }
}
