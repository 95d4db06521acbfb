import { resolve } from 'node:path';
import { findKind } from '../../crds/index.js';
import type { KeywordSpec } from '../../crds/keywords.js';
import { API_VERSION, type Manifest, ROOT_NAMESPACE } from '../../crds/meta.js';
import { type ObjectPath, PATH_KINDS, pathFolder, pathOf } from '../config/object-path.js';
import { DEFAULT, ENV, fieldPath, sectionsOf } from '../config/sections.js';
import { invalid } from '../errors.js';
import { isEmpty, own } from '../util/records.js';
import { type Decoded, SyntaxFault } from './document.js';
import { type IniFile, parseIni } from './ini-reader.js';
import { formatIni, type WritableSection } from './ini-writer.js';

// An OpenSVC file as an object, and back.

/** Comments are kept as annotations, so that rewriting a file loses none. */
const COMMENT_PREFIX = 'comment.kedge/';
const END_COMMENT = `${COMMENT_PREFIX}end`;
const LABELS = 'labels';
const METADATA = 'metadata';
/** Separates objects where several are printed at once. */
const FILE_BANNER = /^# ==> .* <==$/gm;

const KIND_NAMES: Record<string, string> = { vol: 'Volume', cfg: 'Config', sec: 'Secret', usr: 'User' };

/** The object that a file holds, by where the file lies. */
export function pathOfIniFile(file: string): ObjectPath {
  const [base = '', kind = '', namespace = '', top] = resolve(file).split('/').reverse();
  const name = base.replace(/\.(conf|ini)$/i, '');
  if (!PATH_KINDS.includes(kind)) return { namespace: ROOT_NAMESPACE, kind: 'svc', name };
  return { namespace: top === 'namespaces' ? namespace : ROOT_NAMESPACE, kind, name };
}

export function iniFileOf(manifest: Manifest): string {
  return `${pathFolder(pathOf(manifest)).replace(/^svc\//, '')}.conf`;
}

export function iniBanner(manifest: Manifest): string {
  return `# ==> ${iniFileOf(manifest)} <==\n`;
}

// In a spec, `env` is the section, so DEFAULT's `env` keyword goes by its alias.
const toSpecKey = (section: string, key: string): string =>
  section === DEFAULT ? key.replace(/^env(?=@|$)/, 'service_type') : key;
const toIniKey = (section: string, key: string): string =>
  section === DEFAULT ? key.replace(/^service_type(?=@|$)/, 'env') : key;
const commentKey = (section: string, key?: string): string =>
  COMMENT_PREFIX + (key === undefined ? `[${section}]` : `${section}.${key}`);

export function readIni(text: string, file: string, path: ObjectPath): Decoded {
  const ini = parseIni(text);
  if ((text.match(FILE_BANNER)?.length ?? 0) > 1) {
    ini.faults.push(new SyntaxFault(1, 'an INI file holds one object; split it at each "# ==>" line'));
  }
  const { manifest, places } = toManifest(ini, path);
  if (ini.faults.length > 0) return { documents: [], diagnostics: ini.faults.map((fault) => fault.in(file)) };
  if (ini.sections.size === 0) return { documents: [], diagnostics: [] };

  const placeOf = (field: readonly string[]): Place | undefined =>
    places.get(field.join('\n')) ?? (field.length > 0 ? placeOf(field.slice(0, -1)) : undefined);
  const nameOf = (field: readonly string[]): string => {
    if (field[0] !== 'spec' && field[1] !== LABELS)
      return field.length > 0 ? `the ${field.at(-1)} (from the file's path)` : '';
    return places.get(field.join('\n'))?.name ?? field.slice(field[1] === 'resources' ? 2 : 1).join('.');
  };
  const lineOf = (field: readonly string[]): number => placeOf(field)?.line ?? 1;
  return { documents: [{ file, lenient: true, value: manifest, lineOf, nameOf }], diagnostics: [] };
}

interface Place {
  line: number;
  name: string;
}

function commentsOf(ini: IniFile): Record<string, string> {
  const comments = [...ini.sections].flatMap(([section, { entries, comment }]) => [
    [commentKey(section), comment],
    ...[...entries].map(([key, entry]) => [commentKey(section, toSpecKey(section, key)), entry.comment]),
  ]);
  return Object.fromEntries([...comments, [END_COMMENT, ini.endComment]].filter(([, text]) => text));
}

function toManifest(ini: IniFile, path: ObjectPath): { manifest: Manifest; places: Map<string, Place> } {
  const places = new Map<string, Place>();
  const annotations = commentsOf(ini);
  const sections = new Map<string, Record<string, string>>();
  for (const [section, { entries, line }] of ini.sections) {
    if (section === METADATA) continue;
    const base = section === LABELS ? ['metadata', LABELS] : fieldPath(section);
    const values: Record<string, string> = {};
    places.set(base.join('\n'), { line, name: section });
    for (const [key, entry] of entries) {
      if ([section, key].includes('__proto__') || (section === DEFAULT && key === 'resources')) {
        ini.faults.push(new SyntaxFault(entry.line, `${section}.${key} is a reserved name`));
      }
      values[toSpecKey(section, key)] = entry.value;
      places.set([...base, toSpecKey(section, key)].join('\n'), {
        line: entry.line,
        name: `${section}.${key}`,
      });
    }
    sections.set(section, values);
  }

  const { [DEFAULT]: main, [ENV]: env, [LABELS]: labels, ...resources } = Object.fromEntries(sections);
  const manifest = {
    apiVersion: API_VERSION,
    kind: findKind(path.kind)?.name ?? own(KIND_NAMES, path.kind) ?? path.kind,
    metadata: { name: path.name, namespace: path.namespace, ...(labels && { labels }), annotations },
    spec: { ...main, ...(env && { env }), ...(!isEmpty(resources) && { resources }) },
  };
  return { manifest, places };
}

export function writeIni(manifest: Manifest): string {
  if (!PATH_KINDS.includes(pathOf(manifest).kind))
    throw invalid(`${manifest.kind} objects have no INI form; use yaml or json`);
  const { labels, annotations } = manifest.metadata;
  const sections = sectionsOf(manifest.spec as KeywordSpec);
  if (!isEmpty(labels)) sections.set(LABELS, new Map(Object.entries(labels ?? {})));
  const writable = [...sections].map(
    ([name, keys]): WritableSection => ({
      name,
      comment: own(annotations, commentKey(name)),
      entries: [...keys].map(([key, value]) => ({
        key: toIniKey(name, key),
        value,
        comment: own(annotations, commentKey(name, key)),
      })),
    }),
  );
  return formatIni(writable, own(annotations, END_COMMENT));
}
