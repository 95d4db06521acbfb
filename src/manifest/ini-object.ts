import { resolve } from 'node:path';
import { CLUSTER_OBJECT } from '../../crds/cluster.js';
import type { DataSpec } from '../../crds/data.js';
import { findKind } from '../../crds/index.js';
import { API_VERSION, type Manifest, ROOT_NAMESPACE } from '../../crds/meta.js';
import { networkKind } from '../../crds/network.js';
import { LOCAL_NODE } from '../../crds/node.js';
import { poolKind } from '../../crds/pool.js';
import { commentKey, END_COMMENT } from '../config/language/comments.js';
import { dataFromIni, dataToIni, holdsData } from '../config/language/data.js';
import { type ObjectPath, PATH_KINDS, pathFolder, pathOf } from '../config/language/object-path.js';
import {
  DATA,
  ENV,
  fieldPath,
  LABELS,
  type Layout,
  layoutOf,
  sectionsOf,
  toFileKey,
  toSpecKey,
} from '../config/language/sections.js';
import { invalid } from '../errors.js';
import { isEmpty, own } from '../util/records.js';
import { type Decoded, type SourceDocument, SyntaxFault } from './document.js';
import { type IniFile, MOST_FAULTS, parseIni } from './ini-reader.js';
import { formatIni, type WritableSection } from './ini-writer.js';

// An OpenSVC file as an object, and back.

/** The kinds whose objects are sections of cluster.conf and node.conf, such as `[pool#NAME]`. */
const SECTION_KINDS = [poolKind, networkKind];
const METADATA = 'metadata';
/** Separates objects where several are printed at once. */
const FILE_BANNER = /^# ==> .* <==$/gm;

/** The object that a file holds, by where the file lies. */
export function pathOfIniFile(file: string): ObjectPath {
  const [base = '', kind = '', namespace = '', top] = resolve(file).split('/').reverse();
  const name = base.replace(/\.(conf|ini)$/i, '');
  if (PATH_KINDS.includes(kind))
    return { namespace: top === 'namespaces' ? namespace : ROOT_NAMESPACE, kind, name };
  if (name === 'cluster') return { namespace: ROOT_NAMESPACE, kind: 'ccfg', name: CLUSTER_OBJECT };
  if (name === 'node') return { namespace: ROOT_NAMESPACE, kind: 'node', name: LOCAL_NODE };
  return { namespace: ROOT_NAMESPACE, kind: 'svc', name };
}

export function iniFileOf(manifest: Manifest): string {
  const path = pathOf(manifest);
  if (!findKind(path.kind)?.hasKeywords || SECTION_KINDS.some(({ short }) => short === path.kind))
    return `${path.kind}/${path.name}.conf`;
  if (!findKind(path.kind)?.namespaced) return `${layoutOf(path.kind).main}.conf`;
  return `${pathFolder(path).replace(/^svc\//, '')}.conf`;
}

export function iniBanner(manifest: Manifest): string {
  return `# ==> ${iniFileOf(manifest)} <==\n`;
}

interface Place {
  line: number;
  name: string;
}

export function readIni(text: string, file: string, path: ObjectPath): Decoded {
  const ini = parseIni(text);
  if ((text.match(FILE_BANNER)?.length ?? 0) > 1) {
    ini.faults.push(new SyntaxFault(1, 'an INI file holds one object; split it at each "# ==>" line'));
  }
  const layout = layoutOf(path.kind);
  const { sections, places } = flatten(ini, layout);
  if (ini.faults.length > 0) return { documents: [], diagnostics: ini.faults.map((fault) => fault.in(file)) };
  if (ini.sections.size === 0) return { documents: [], diagnostics: [] };

  // Every field of a Config's or Secret's data comes from its one [data] section.
  const exactly = (field: readonly string[]): Place | undefined =>
    places.get((/^(d|\w+D)ata$/.test(field[1] ?? '') ? fieldPath(layout, DATA, field[2]) : field).join('\n'));
  const nearest = (field: readonly string[]): Place | undefined =>
    exactly(field) ?? (field.length > 0 ? nearest(field.slice(0, -1)) : undefined);
  const nameOf = (field: readonly string[]): string => {
    if (field[0] === 'spec' || field[1] === LABELS)
      return exactly(field)?.name ?? field.slice(field[1] === layout.nested ? 2 : 1).join('.');
    return field.length > 0 ? `the ${field.at(-1)} (from the file's path)` : '';
  };
  // A comment in a Secret may well be an old password.
  const objects = layout.nested === 'sections' ? takeObjects(ini, sections, file) : [];
  const value = toManifest(sections, path, path.kind === 'sec' ? {} : commentsOf(ini, layout));
  return {
    documents: [
      { file, lenient: true, value, nameOf, lineOf: (field) => nearest(field)?.line ?? 1 },
      ...objects,
    ],
    diagnostics: [],
  };
}

/** Takes out the sections that are objects of their own. */
function takeObjects(ini: IniFile, sections: PlainSections, file: string): SourceDocument[] {
  return [...ini.sections].flatMap(([id, { line, entries }]) => {
    const [, group, name] = /^(\w+)#(.+)$/.exec(id) ?? [];
    const kind = SECTION_KINDS.find(({ short }) => short === group);
    if (!kind) return [];
    const value = { apiVersion: API_VERSION, kind: kind.name, metadata: { name }, spec: sections[id] };
    delete sections[id];
    const keyOf = (field: readonly string[]): string => (field[0] === 'spec' && field[1]) || '';
    return {
      file,
      value,
      lenient: true,
      nameOf: (field) => [id, keyOf(field)].filter(Boolean).join('.'),
      lineOf: (field) => entries.get(keyOf(field))?.line ?? line,
    };
  });
}

function commentsOf(ini: IniFile, layout: Layout): Record<string, string> {
  const comments = [...ini.sections].flatMap(([section, { entries, comment }]) => [
    [commentKey(section), comment],
    ...[...entries].map(([key, entry]) => [
      commentKey(section, toSpecKey(layout, section, key)),
      entry.comment,
    ]),
  ]);
  return Object.fromEntries([...comments, [END_COMMENT, ini.endComment]].filter(([, text]) => text));
}

type PlainSections = Record<string, Record<string, string>>;

function flatten(ini: IniFile, layout: Layout): { sections: PlainSections; places: Map<string, Place> } {
  const places = new Map<string, Place>();
  const sections = new Map<string, Record<string, string>>();
  for (const [section, { entries, line }] of ini.sections) {
    if (section === METADATA) continue;
    const values: Record<string, string> = {};
    places.set(fieldPath(layout, section).join('\n'), { line, name: section });
    for (const [key, entry] of entries) {
      const isReserved =
        [section, key].includes('__proto__') || (section === layout.main && key === layout.nested);
      if (isReserved && ini.faults.length < MOST_FAULTS) {
        ini.faults.push(new SyntaxFault(entry.line, `${section}.${key} is a reserved name`));
      }
      const specKey = toSpecKey(layout, section, key);
      values[specKey] = entry.value;
      places.set(fieldPath(layout, section, specKey).join('\n'), {
        line: entry.line,
        name: `${section}.${key}`,
      });
    }
    sections.set(section, values);
  }
  return { sections: Object.fromEntries(sections), places };
}

function toManifest(
  sections: PlainSections,
  path: ObjectPath,
  annotations: Record<string, string>,
): Manifest {
  const kind = findKind(path.kind);
  const layout = layoutOf(path.kind);
  const { [layout.main]: main, [ENV]: env, [LABELS]: labels, ...others } = sections;
  const data = holdsData(path.kind) ? dataFromIni(others[DATA] ?? {}, path.kind === 'sec') : undefined;
  if (data) delete others[DATA];
  // OpenSVC writes an empty [DEFAULT] into cluster.conf and node.conf.
  if (isEmpty(others.DEFAULT)) delete others.DEFAULT;
  return {
    apiVersion: API_VERSION,
    kind: kind?.name ?? path.kind,
    metadata: {
      name: path.name,
      ...(kind?.namespaced && { namespace: path.namespace }),
      ...(labels && { labels }),
      annotations,
    },
    spec: { ...main, ...data, ...(env && { env }), ...(!isEmpty(others) && { [layout.nested]: others }) },
  };
}

export function writeIni(manifest: Manifest): string {
  const asSection = SECTION_KINDS.find(({ name }) => name === manifest.kind);
  if (asSection)
    throw invalid(
      `a ${asSection.name} has no INI file of its own; use yaml or json, or a [${asSection.short}#NAME] section in cluster.conf`,
    );
  if (!findKind(manifest.kind)?.hasKeywords)
    throw invalid(`${manifest.kind} objects have no INI form; use yaml or json`);
  const { labels, annotations } = manifest.metadata;
  const { kind } = pathOf(manifest);
  const layout = layoutOf(kind);
  const sections = sectionsOf(manifest.spec, layout);
  if (holdsData(kind)) sections.set(DATA, dataToIni(manifest.spec as DataSpec));
  if (!isEmpty(labels)) sections.set(LABELS, new Map(Object.entries(labels ?? {})));
  const writable = [...sections].map(
    ([name, keys]): WritableSection => ({
      name,
      comment: own(annotations, commentKey(name)),
      entries: [...keys].map(([key, value]) => ({
        key: toFileKey(layout, name, key),
        value,
        comment: own(annotations, commentKey(name, key)),
      })),
    }),
  );
  return formatIni(writable, own(annotations, END_COMMENT));
}
