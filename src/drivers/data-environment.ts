import { isUtf8 } from 'node:buffer';
import { type DataSpec, dataKeys } from '../../crds/data.js';
import { expected, listOf, shellWords } from '../config/language/converters.js';
import { valueOfKey } from '../config/language/data.js';
import type { DataUse } from '../config/language/keyword.js';
import { globMatcher, hasGlob } from '../util/glob.js';

// `configs_environment` and `secrets_environment`.

export interface DataReference {
  /** Without one, each matching key gives a variable of its own name. */
  variable?: string;
  object: string;
  key: string;
}

export const dataReferences = listOf(
  'VAR=name/key words',
  (word): DataReference => {
    const [, variable, object, key] = /^(?:([^=/]+)=)?([a-z0-9][a-z0-9.-]*)\/(.+)$/.exec(word) ?? [];
    if (!object || !key) throw expected('VAR=name/key or name/glob', word);
    return { variable, object, key };
  },
  shellWords,
);

function variablesOf({ variable, key }: DataReference, spec: DataSpec, name: string): [string, string][] {
  // In a key matcher a star goes past slashes too.
  const isMatcher = variable === undefined && hasGlob(key);
  const keys = isMatcher ? dataKeys(spec).filter(globMatcher(key.replaceAll('*', '**'))) : [key];
  return keys.map((found) => {
    const value = valueOfKey(spec, found);
    if (!value) throw new Error(`${name} has no key ${found}`);
    if (!isUtf8(value) || value.includes(0))
      throw new Error(`the key ${found} of ${name} is binary, so no variable can hold it`);
    return [variable ?? found, value.toString()];
  });
}

export function dataEnvironment(
  kind: 'cfg' | 'sec',
  references: readonly DataReference[] | undefined,
  read: (kind: 'cfg' | 'sec', name: string) => DataSpec | undefined,
): Record<string, string> {
  const variables = (references ?? []).flatMap((reference) => {
    const spec = read(kind, reference.object);
    if (!spec) throw new Error(`${kind}/${reference.object} does not exist in this namespace`);
    return variablesOf(reference, spec, `${kind}/${reference.object}`);
  });
  return Object.fromEntries(variables);
}

export const usesOf =
  (kind: DataUse['kind']) =>
  (references: readonly { object: string; key: string }[]): DataUse[] =>
    references.map(({ object, key }) => ({ kind, name: object, key }));
