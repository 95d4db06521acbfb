import type { DataSpec } from '../../crds/data.js';
import type { KeywordValue } from '../../crds/keywords.js';
import type { Manifest } from '../../crds/meta.js';
import { runnableKind } from '../../crds/volume.js';
import { invalid } from '../errors.js';
import { isRecord, own } from '../util/records.js';
import { quoted } from '../util/text.js';
import { GROUPS, groupOf } from './catalog.js';
import { commentKey } from './language/comments.js';
import { dataFromIni, holdsData, withKey } from './language/data.js';
import { pathOf } from './language/object-path.js';
import {
  DATA,
  fieldPath,
  layoutOf,
  sectionsOf,
  splitKeyName,
  toSpecKey,
  valueText,
} from './language/sections.js';
import { splitOnSpace } from './language/words.js';

// `set --kw` and `unset`: changes to the text of single keywords.

export interface Edit {
  /** `[section.]keyword[@scope]`, or a section's name for `drop`. */
  key: string;
  operator: '=' | '+=' | '|=' | '-=' | '^=' | 'unset' | 'drop';
  value?: string;
  /** With `=`: insert the value before this word. */
  index?: number;
}

/** Reads `key=value`, or the same with `+=`, `|=`, `-=`, `^=` or `key[n]=`. */
export function parseAssignment(text: string): Edit {
  const [, key, index, operator, value] =
    /^([^=[\]]+?)\s*(?:\[(\d{1,6})\])?([+|^-]?=)([\s\S]*)$/.exec(text) ?? [];
  if (!key)
    throw invalid(`${quoted(text)} is not an assignment; write [section.]keyword=value, or use += |= -= ^=`);
  if (index !== undefined && operator !== '=')
    throw invalid(`in ${quoted(text)}, an index works only with =`);
  return {
    key,
    operator: operator as Edit['operator'],
    value,
    ...(index !== undefined && { index: Number(index) }),
  };
}

/** The keyword's new text, or nothing if it is to be absent. */
function editedText(text: string | undefined, { operator, value = '', index }: Edit): string | undefined {
  const [words, given] = [splitOnSpace(text ?? ''), splitOnSpace(value)];
  const fresh = [...new Set(given)].filter((word) => !words.includes(word));
  const kept = words.filter((word) => !given.includes(word));
  switch (operator) {
    case '=':
      return index === undefined ? value : words.toSpliced(index, 0, ...given).join(' ');
    case '+=':
      return [text?.trimEnd(), value].filter(Boolean).join(' ');
    case '|=':
      return [text?.trimEnd(), ...fresh].filter(Boolean).join(' ');
    case '-=':
      return kept.length === words.length ? text : kept.join(' ');
    case '^=':
      return [...kept, ...fresh].join(' ');
    default:
      return undefined;
  }
}

function containerAt(
  manifest: Manifest,
  path: string[],
  create: boolean,
): Record<string, unknown> | undefined {
  let container: unknown = manifest;
  for (const field of path) {
    if (!isRecord(container)) return undefined;
    if (create && own(container, field) === undefined) container[field] = {};
    container = own(container, field);
  }
  return isRecord(container) ? container : undefined;
}

function editKeyword(manifest: Manifest, section: string, key: string, edit: Edit): void {
  const layout = layoutOf(pathOf(manifest).kind);
  const specKey = toSpecKey(layout, section, key);
  const old = own(containerAt(manifest, fieldPath(layout, section), false), specKey);
  if (isRecord(old) || [section, key].includes('__proto__') || key === '')
    throw invalid(`${quoted(edit.key)} is not a keyword`);
  const before = old === undefined ? undefined : valueText(old as KeywordValue);
  const text = editedText(before, edit);
  if (text === before) return;
  const container = containerAt(manifest, fieldPath(layout, section), true) ?? {};
  if (text !== undefined) {
    container[specKey] = text;
    return;
  }
  delete container[specKey];
  delete manifest.metadata.annotations?.[commentKey(section, specKey)];
}

function editData(manifest: Manifest, key: string, { operator, value = '' }: Edit): void {
  if (operator !== '=' && operator !== 'unset')
    throw invalid(`${operator} does not apply to the keys of data`);
  const spec = withKey(manifest.spec, key, undefined);
  const added = operator === '=' ? dataFromIni({ [key]: value }, manifest.kind === 'Secret') : {};
  for (const [field, values] of Object.entries(added) as [keyof DataSpec, object][])
    spec[field] = { ...spec[field], ...values } as never;
  manifest.spec = spec;
}

function dropSection(manifest: Manifest, section: string): void {
  const path = fieldPath(layoutOf(pathOf(manifest).kind), section);
  if (path.length === 1) throw invalid(`the section ${section} cannot be removed`);
  delete containerAt(manifest, path.slice(0, -1), false)?.[section];
  for (const key of Object.keys(manifest.metadata.annotations ?? {})) {
    if (key === commentKey(section) || key.startsWith(commentKey(section, '')))
      delete manifest.metadata.annotations?.[key];
  }
}

/** The sections that a key's first part stands for. A bare group means each of its resources. */
export function sectionsNamed(manifest: Manifest, section: string | undefined): string[] {
  const layout = layoutOf(pathOf(manifest).kind);
  if (section === undefined || section === 'DEFAULT') return [layout.main];
  if (!runnableKind(manifest.kind) || !GROUPS.includes(section)) return [section];
  return [...sectionsOf(manifest.spec).keys()].filter((id) => id.includes('#') && groupOf(id) === section);
}

/** What to say after the object's name if an assignment is to a group of which it has no resource. */
export function describeEmptyGroup(original: Manifest, edits: readonly Edit[]): string | undefined {
  for (const [index, { key, operator }] of edits.entries()) {
    const { section } = splitKeyName(key);
    if (operator === 'unset' || operator === 'drop' || !GROUPS.includes(section ?? '')) continue;
    if (sectionsNamed(applyEdits(original, edits.slice(0, index)), section).length === 0)
      return `has no ${section} resource for ${key}; name one, as in ${key.replace('.', '#1.')}`;
  }
  return undefined;
}

/** A changed copy. With `rids`, a key that names no section is edited in each of those resources. */
export function applyEdits<T extends Manifest>(
  original: T,
  edits: readonly Edit[],
  rids?: readonly string[],
): T {
  const manifest = structuredClone(original);
  for (const edit of edits) {
    const { section, key } =
      edit.operator === 'drop' ? { section: edit.key || undefined, key: '' } : splitKeyName(edit.key);
    if (section === DATA && holdsData(pathOf(manifest).kind)) {
      editData(manifest, key, edit);
      continue;
    }
    for (const target of section === undefined && rids ? rids : sectionsNamed(manifest, section)) {
      if (edit.operator === 'drop') dropSection(manifest, target);
      else editKeyword(manifest, target, key, edit);
    }
  }
  return manifest;
}
