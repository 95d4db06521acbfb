import type { KeywordSpec, Section } from '../../crds/keywords.js';
import type { Manifest } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { specInForce } from '../../crds/service.js';
import { runnableKind, volumeKind } from '../../crds/volume.js';
import { configured, Evaluator } from '../config/evaluator.js';
import { size } from '../config/language/converters.js';
import { pathOf } from '../config/language/object-path.js';
import { DEFAULT, fieldPath, layoutOf, sameSpec } from '../config/language/sections.js';
import type { Problem } from '../errors.js';
import type { AdmissionContext } from './admit.js';

function sizeIn(evaluator: Evaluator, section: string): { text: string; bytes: number } | undefined {
  try {
    const text = evaluator.value(section, 'size')?.text;
    return text ? { text, bytes: size.parse(text) } : undefined;
  } catch {
    // A share such as 50%FREE, which is not compared.
    return undefined;
  }
}

/** A size that could not be had, at first or by growing, may be taken back. */
function hasItsSize(
  service: Service,
  section: string,
  { catalog, storedService }: AdmissionContext,
): boolean {
  // A scaled service has no instances, and its slices have the storage.
  const slices = (service.status?.slices?.names ?? []).flatMap(
    (name) => (storedService?.({ ...pathOf(service), name }) as Service | undefined) ?? [],
  );
  const instances = [service, ...slices].flatMap(({ status }) => Object.values(status?.instances ?? {}));
  const resources = instances.flatMap((instance) =>
    Object.entries(instance.resources).filter(([rid, { type }]) =>
      section === DEFAULT ? catalog.driver(type)?.dataLocation !== 'nowhere' : rid === section,
    ),
  );
  const hasFailed = resources.some(([, { fault }]) => fault === 'start' || fault === 'upkeep');
  return !hasFailed && resources.some(([, { provisioned }]) => provisioned);
}

function loweredSizes(
  next: Manifest,
  previous: Manifest | undefined,
  context: AdmissionContext,
): { section: string; old: string; wanted: string }[] {
  const { evalContext, catalog } = context;
  if (!previous || !runnableKind(next.kind) || sameSpec(next.spec, previous.spec)) return [];
  const [before, after] = [previous, next].map(
    (object) => new Evaluator(configured(object), evalContext, catalog),
  ) as [Evaluator, Evaluator];
  const isSame = (rid: string): boolean =>
    ['type', 'name', 'file', 'dev'].every((key) => before.written(rid, key) === after.written(rid, key));
  return [...(next.kind === volumeKind.name ? [DEFAULT] : []), ...after.resourceIds().filter(isSame)].flatMap(
    (section) => {
      const [old, wanted] = [sizeIn(before, section), sizeIn(after, section)];
      if (!old || !wanted || wanted.bytes >= old.bytes || !hasItsSize(previous as Service, section, context))
        return [];
      return { section, old: old.text, wanted: wanted.text };
    },
  );
}

/** The sizes that `next` would lower. Nothing is ever shrunk, so accepting one would be a lie. */
export function shrinkProblems(
  next: Manifest,
  previous: Manifest | undefined,
  context: AdmissionContext,
): Problem[] {
  return loweredSizes(next, previous, context).map(({ section, old, wanted }) => ({
    path: fieldPath(layoutOf('svc'), section, 'size'),
    message: `it is ${old}, and cannot be lowered to ${wanted}, as that could cut off data`,
  }));
}

/** An earlier spec for a rollback, with the sizes that its storage has grown to since. */
export function withGrownSizes(
  earlier: KeywordSpec,
  service: Service,
  context: AdmissionContext,
): KeywordSpec {
  const resources = { ...(earlier.resources as Record<string, Section>) };
  const lowered = loweredSizes(
    { ...service, spec: earlier },
    { ...service, spec: specInForce(service) },
    context,
  );
  for (const { section, old } of lowered) resources[section] = { ...resources[section], size: old };
  return lowered.length > 0 ? { ...earlier, resources } : earlier;
}
