import type { KeywordSpec, KeywordValue, Section } from '../../crds/keywords.js';
import { isRecord } from '../util/records.js';
import { joinWords } from './words.js';

/** A configuration as OpenSVC sees it: text by section and by key. A key may end in `@scope`. */
export type Sections = Map<string, Map<string, string>>;

export const DEFAULT = 'DEFAULT';
export const ENV = 'env';

export function valueText(value: KeywordValue): string {
  return Array.isArray(value) ? joinWords(value.map(String)) : String(value);
}

function sectionText(section: Section): Map<string, string> {
  return new Map(Object.entries(section).map(([key, value]) => [key, valueText(value)]));
}

export function sectionsOf(spec: KeywordSpec): Sections {
  const { env, resources, ...main } = spec;
  const sections: Sections = new Map([[DEFAULT, sectionText(main as Section)]]);
  for (const [id, section] of Object.entries(isRecord(resources) ? resources : {})) {
    sections.set(id, sectionText(section as Section));
  }
  if (isRecord(env)) sections.set(ENV, sectionText(env as Section));
  return sections;
}

/** Where a section, or one of its keys, lies in a manifest. */
export function fieldPath(section: string, key?: string): string[] {
  const base =
    section === DEFAULT ? ['spec'] : ['spec', ...(section === ENV ? [ENV] : ['resources', section])];
  return key === undefined ? base : [...base, key];
}

/** Whether two specs say the same, however their values are spelled and ordered. */
export function sameSpec(a: unknown, b: unknown): boolean {
  if (!isRecord(a) && !isRecord(b)) {
    return (
      a === b ||
      (a !== undefined && b !== undefined && valueText(a as KeywordValue) === valueText(b as KeywordValue))
    );
  }
  if (!isRecord(a) || !isRecord(b)) return false;
  const keys = Object.keys(a);
  return (
    keys.length === Object.keys(b).length &&
    keys.every((key) => Object.hasOwn(b, key) && sameSpec(a[key], b[key]))
  );
}

export function splitScope(key: string): { name: string; scope: string | undefined } {
  const at = key.indexOf('@');
  return at < 0 ? { name: key, scope: undefined } : { name: key.slice(0, at), scope: key.slice(at + 1) };
}

/** Splits `[section.]keyword[@scope]`. Keys of `env` and `data` may hold dots themselves. */
export function splitKeyName(text: string): { section: string | undefined; key: string } {
  const { name } = splitScope(text);
  const dot = /^(env|data|labels)\./.test(name) ? name.indexOf('.') : name.lastIndexOf('.');
  return dot < 0
    ? { section: undefined, key: text }
    : { section: text.slice(0, dot), key: text.slice(dot + 1) };
}

export function splitSectionId(id: string): { group: string; index: string | undefined } {
  const hash = id.indexOf('#');
  return hash < 0 ? { group: id, index: undefined } : { group: id.slice(0, hash), index: id.slice(hash + 1) };
}
