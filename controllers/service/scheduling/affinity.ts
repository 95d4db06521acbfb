import { instanceKind } from '../../../crds/instance.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { formatPath, parsePath, pathOf } from '../../../src/config/language/object-path.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { objectKey, preconditionOn } from '../../../src/store/objects.js';
import type { Precondition } from '../../../src/store/store.js';
import { instanceKey, isUp } from '../../instance-facts.js';

const KEYWORDS = ['hard_affinity', 'hard_anti_affinity', 'soft_affinity', 'soft_anti_affinity'] as const;

/** Where one service that an affinity keyword names is. */
export interface Affinity {
  keyword: (typeof KEYWORDS)[number];
  other: string;
  /** The nodes that are to run it. */
  placedOn: string[];
  upOn: string[];
}

const isAnti = ({ keyword }: Affinity): boolean => keyword.includes('anti');

/** The hard rule that keeps the service off a node. One that runs there leaves only for where it is surely wrong. */
export function brokenHardRule(
  affinities: readonly Affinity[],
  node: string,
  isThere: boolean,
): { cause: 'hard_affinity' | 'hard_anti_affinity'; text: string } | undefined {
  const broken = affinities.find(({ keyword, placedOn, upOn }) => {
    if (keyword === 'hard_anti_affinity') return placedOn.includes(node) || (!isThere && upOn.includes(node));
    if (keyword !== 'hard_affinity') return false;
    return isThere
      ? placedOn.length > 0 && !placedOn.includes(node)
      : !placedOn.includes(node) || !upOn.includes(node);
  });
  if (!broken) return undefined;
  const cause = isAnti(broken) ? 'hard_anti_affinity' : 'hard_affinity';
  return { cause, text: `${broken.other} is ${isAnti(broken) ? '' : 'not up '}on ${node} (${cause})` };
}

export function brokenSoftRules(affinities: readonly Affinity[], node: string): Affinity[] {
  return affinities.filter(
    (rule) => rule.keyword.startsWith('soft') && rule.placedOn.includes(node) === isAnti(rule),
  );
}

/** The preconditions keep two services that shun each other from choosing one node at the same moment. */
export function readAffinities(
  service: Service,
  valuesOf: (service: Service) => ObjectValues | undefined,
  nodes: readonly string[],
  reader: Reader,
): { affinities: Affinity[]; preconditions: Precondition[] } {
  const namesIn = (owner: Service, keyword: Affinity['keyword']): string[] =>
    (valuesOf(owner)?.[keyword] ?? []).map((word) => formatPath(parsePath(word, owner.metadata.namespace)));
  const self = formatPath(pathOf(service));
  const preconditions: Precondition[] = [];
  const affinities = KEYWORDS.flatMap((keyword) =>
    namesIn(service, keyword).flatMap((other): Affinity[] => {
      const path = parsePath(other);
      const named = keyword === 'hard_affinity' ? reader.get(serviceKind, objectKey(path)) : undefined;
      // Of two that wait for each other, the first by name leads.
      if (other === self || (named && self < other && namesIn(named, keyword).includes(self))) return [];
      const instances = nodes.flatMap((node) => {
        const instance = reader.get(instanceKind, instanceKey(path, node));
        if (keyword === 'hard_anti_affinity')
          preconditions.push(preconditionOn(instanceKind, instanceKey(path, node), instance));
        return instance ?? [];
      });
      const placed = instances.filter(
        ({ spec }) => spec.target === 'started' && !spec.orders?.stopped && spec.orders?.hold !== 'created',
      );
      const [placedOn = [], upOn = []] = [placed, instances.filter(isUp)].map((list) =>
        list.map(({ spec }) => spec.node),
      );
      return [{ keyword, other, placedOn, upOn }];
    }),
  );
  return { affinities, preconditions };
}
