import type { KeywordSpec, KeywordValue, Section } from '../../../crds/keywords.js';
import { API_VERSION, type Manifest } from '../../../crds/meta.js';
import { isRecord, sameJson } from '../../util/records.js';
import { joinWords } from './words.js';

/** A configuration as OpenSVC sees it: text by section and by key. A key may end in `@scope`. */
export type Sections = Map<string, Map<string, string>>;

export const DEFAULT = 'DEFAULT';
export const ENV = 'env';
export const LABELS = 'labels';
export const DATA = 'data';

export function valueText(value: KeywordValue): string {
  return Array.isArray(value) ? joinWords(value.map(String)) : String(value);
}

function sectionText(section: Section): Map<string, string> {
  return new Map(Object.entries(section).map(([key, value]) => [key, valueText(value)]));
}

/** How the sections of a file lie in the spec of one kind. */
export interface Layout {
  /** The section whose keywords are at the top of the spec. */
  main: string;
  /** The field that holds the other sections, `env` apart. */
  nested: 'resources' | 'sections';
}

const SERVICE_LAYOUT: Layout = { main: DEFAULT, nested: 'resources' };

/** `kind` is a short name, as in a path. */
export function layoutOf(kind: string): Layout {
  if (kind === 'ccfg') return { main: 'cluster', nested: 'sections' };
  return kind === 'node' ? { main: 'node', nested: 'sections' } : SERVICE_LAYOUT;
}

/** The keyword sections of a spec. The keys of a Config or Secret are not keywords, and are left out. */
export function sectionsOf(spec: object, { main, nested } = SERVICE_LAYOUT): Sections {
  const { env, [nested]: others } = spec as KeywordSpec;
  const keywords = Object.entries(spec).filter(([, value]) => !isRecord(value));
  const sections: Sections = new Map([[main, sectionText(Object.fromEntries(keywords))]]);
  for (const [id, section] of Object.entries(isRecord(others) ? others : {})) {
    sections.set(id, sectionText(section as Section));
  }
  if (isRecord(env)) sections.set(ENV, sectionText(env as Section));
  return sections;
}

/** Where a section, or one of its keys, lies in a manifest. */
export function fieldPath({ main, nested }: Layout, section: string, key?: string): string[] {
  let base = ['spec', nested, section];
  if (section === LABELS) base = ['metadata', LABELS];
  else if (section === main) base = ['spec'];
  else if (section === ENV) base = ['spec', ENV];
  return key === undefined ? base : [...base, key];
}

/** In a spec `env` is a section, so the main section's `env` keyword goes by its alias there. */
export function toSpecKey({ main }: Layout, section: string, key: string): string {
  return section === main ? key.replace(/^env(?=@|$)/, 'service_type') : key;
}

export function toFileKey({ main }: Layout, section: string, key: string): string {
  return section === main ? key.replace(/^service_type(?=@|$)/, 'env') : key;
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

/** Only in Kedge's own kinds is the number 1 the same as the text "1". */
export const sameSpecOf = (a: Manifest, b: Manifest): boolean =>
  a.apiVersion === b.apiVersion && (a.apiVersion === API_VERSION ? sameSpec : sameJson)(a.spec, b.spec);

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

/** A Volume's spec together with what its pool has laid out. Its own words win. */
export function withLayout(spec: KeywordSpec, layout: KeywordSpec | undefined): KeywordSpec {
  if (!layout) return spec;
  const joined = (field: string) => ({ ...(layout[field] as object), ...(spec[field] as object) });
  return {
    ...layout,
    ...spec,
    resources: joined('resources'),
    ...((layout.env || spec.env) && { env: joined('env') }),
  };
}
