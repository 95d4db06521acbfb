import { createTwoFilesPatch } from 'diff';
import type { KedgeObject } from '../../../crds/meta.js';
import { describeObject } from '../../config/language/object-path.js';
import { sameSpec } from '../../config/language/sections.js';
import { toYaml } from '../../manifest/write.js';
import { isRecord, own } from '../../util/records.js';
import { print, printable } from './terminal.js';

function declaredPart({ apiVersion, kind, metadata, spec }: KedgeObject): object {
  const { name, namespace, labels, annotations } = metadata;
  return { apiVersion, kind, metadata: { name, namespace, labels, annotations }, spec };
}

/** `stored` in the order and spelling of `declared`, so that only real differences show. */
function alignedWith(declared: unknown, stored: unknown): unknown {
  if (!isRecord(declared) || !isRecord(stored)) return sameSpec(declared, stored) ? declared : stored;
  const keys = new Set([
    ...Object.keys(declared).filter((key) => Object.hasOwn(stored, key)),
    ...Object.keys(stored),
  ]);
  return Object.fromEntries([...keys].map((key) => [key, alignedWith(own(declared, key), stored[key])]));
}

function printPatch(object: KedgeObject, before: string, after: string): void {
  const name = describeObject(object);
  const patch = createTwoFilesPatch(`stored/${name}`, `file/${name}`, before, after, undefined, undefined, {
    context: 3,
  });
  print(printable(patch.replace(/^=+\n/, '')));
}

/** As a unified diff. */
export function printChange(object: KedgeObject, previous: KedgeObject | undefined): void {
  const after = declaredPart(object);
  printPatch(object, previous ? toYaml(alignedWith(after, declaredPart(previous))) : '', toYaml(after));
}

export function printRemoval(object: KedgeObject): void {
  printPatch(object, toYaml(declaredPart(object)), '');
}
