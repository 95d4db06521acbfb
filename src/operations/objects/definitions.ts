import { type Definition, definitionKind } from '../../../crds/definition.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { KindRegistry } from '../../../crds/registry.js';
import type { Validator } from '../../admission/custom-kinds.js';
import { describeObject } from '../../config/language/object-path.js';
import { type IndexedProblem, KedgeError } from '../../errors.js';
import { definitionNameOf, kindDefinedBy } from '../../kinds/defined-kinds.js';
import type { Reader } from '../../runtime/controller.js';
import { objectKey } from '../../store/objects.js';
import { plural } from '../../util/text.js';

// What holds between a CustomResourceDefinition and the objects of its kind.

const MOST_NAMED = 3;

function some(objects: readonly KedgeObject[]): string {
  const more = objects.length > MOST_NAMED ? ` and ${objects.length - MOST_NAMED} more` : '';
  return objects.slice(0, MOST_NAMED).map(describeObject).join(', ') + more;
}

export const isDefinitionObject = (object: KedgeObject): object is Definition =>
  object.kind === definitionKind.name;

/** Those that are on their way out do not count: its finalizer waits for them. */
export function assertHasNoObjects(definition: Definition, reader: Reader): void {
  const left = reader
    .list(kindDefinedBy(definition.spec))
    .filter(({ metadata }) => !metadata.deletionTimestamp);
  if (left.length === 0) return;
  const message = `${describeObject(definition)} still has ${plural(left.length, 'object')}; first delete ${some(left)}`;
  throw new KedgeError('precondition', message);
}

/**
 * The stored definitions against which these objects were checked. A write must be conditional on them, or an
 * object could be stored after its definition has gone.
 */
export function definitionsBehind(
  objects: readonly KedgeObject[],
  kinds: KindRegistry,
  reader: Reader,
): Definition[] {
  const declared = new Set(objects.filter(isDefinitionObject).map(({ metadata }) => metadata.name));
  return [...new Set(objects.map(({ kind }) => kind))].flatMap((kind) => {
    const { definition } = kinds.find(kind) ?? {};
    if (!definition) return [];
    const name = definitionNameOf(definition);
    const stored = reader.get(definitionKind, objectKey({ name }));
    if (declared.has(name))
      return objects.filter(isDefinitionObject).filter(({ metadata }) => metadata.name === name);
    if (!stored || stored.metadata.deletionTimestamp)
      throw new KedgeError('precondition', `the kind ${kind} is being deleted, so nothing was stored`);
    return stored;
  });
}

/** Of a definition whose new schema would refuse objects that are stored, and that the apply leaves alone. */
export function misfitWarnings(
  applied: readonly { object: KedgeObject; previous: KedgeObject | undefined }[],
  reader: Reader,
  validator: Validator | undefined,
): IndexedProblem[] {
  return applied.flatMap(({ object, previous }, index) => {
    if (!validator || !isDefinitionObject(object) || !previous || object.spec === previous.spec) return [];
    const uids = new Set(applied.map((one) => one.object.metadata.uid));
    const misfits = reader
      .list(kindDefinedBy(object.spec))
      .filter(
        ({ metadata, spec }) =>
          !uids.has(metadata.uid) && validator.checkPart(object.spec, 'spec', spec).problems.length > 0,
      );
    const message = `the new schema would refuse ${some(misfits)}; what is stored stays as it is until its spec next changes`;
    return misfits.length > 0 ? { index, path: [], message } : [];
  });
}
