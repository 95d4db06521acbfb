import type { Manifest } from '../../crds/meta.js';
import { serviceKind } from '../../crds/service.js';
import type { Catalog } from '../config/catalog.js';
import { configured, Evaluator } from '../config/evaluator.js';
import type { EvalContext } from '../config/language/eval-context.js';
import { formatPath, type ObjectPath, pathOf } from '../config/language/object-path.js';
import { type RelationKeyword, relativesOf } from '../config/relations.js';
import type { IndexedProblem } from '../errors.js';

interface Context {
  catalog: Catalog;
  evalContext: EvalContext;
  storedService?(path: ObjectPath): Manifest | undefined;
}

/** The first cycle that can be reached from `start`. It walks without recursion, as a chain may be long. */
function cycleFrom(
  start: ObjectPath,
  edges: (path: ObjectPath) => ObjectPath[],
  cleared: Set<string>,
): string[] | undefined {
  const trail = [{ name: formatPath(start), left: edges(start) }];
  const onTrail = new Set([formatPath(start)]);
  for (let top = trail.at(-1); top; top = trail.at(-1)) {
    const next = top.left.pop();
    const name = next && formatPath(next);
    if (!next || !name) {
      cleared.add(top.name);
      onTrail.delete(top.name);
      trail.pop();
    } else if (onTrail.has(name)) {
      return [...trail.slice(trail.findIndex((step) => step.name === name)).map((step) => step.name), name];
    } else if (!cleared.has(name)) {
      onTrail.add(name);
      trail.push({ name, left: edges(next) });
    }
  }
  return undefined;
}

/** Services that would wait for each other for ever, among these manifests and those that are stored. */
export function findRelationCycles(
  manifests: readonly Manifest[],
  { catalog, evalContext, storedService }: Context,
): IndexedProblem[] {
  const services = manifests.filter(({ kind }) => kind === serviceKind.name);
  const submitted = new Map(services.map((manifest) => [formatPath(pathOf(manifest)), manifest]));
  return (['parents', 'children'] as RelationKeyword[]).flatMap((keyword) => {
    const mentions = ({ spec }: Manifest): boolean =>
      Object.keys(spec).some((key) => key.startsWith(keyword));
    const edges = (path: ObjectPath): ObjectPath[] => {
      const manifest = submitted.get(formatPath(path)) ?? storedService?.(path);
      if (!manifest || !mentions(manifest)) return [];
      return relativesOf(new Evaluator(configured(manifest), evalContext, catalog), keyword).map(
        (relative) => relative.path,
      );
    };
    const cleared = new Set<string>();
    for (const manifest of services.filter(mentions)) {
      const cycle = cycleFrom(pathOf(manifest), edges, cleared);
      if (cycle)
        return {
          index: manifests.indexOf(manifest),
          path: ['spec', keyword],
          message: `${keyword} cycle: ${cycle.join(' > ')}`,
        };
    }
    return [];
  });
}
