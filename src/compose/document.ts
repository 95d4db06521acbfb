import type { Place, SourceDocument } from '../manifest/document.js';
import { readTaggedYaml } from '../manifest/yaml-reader.js';
import { isRecord } from '../util/records.js';
import { Field, type Origin } from './field.js';
import { interpolate } from './interpolation.js';
import { readText } from './read.js';
import { ComposeFault, type Report } from './report.js';

// Reads one Compose file into fields, with its variables replaced.

const TAGS = ['!reset', '!override'];

export type Setting = Pick<Origin, 'folder' | 'variables'> & { report: Report };

export function readDocuments(file: string, namedAt?: Place): SourceDocument[] {
  const { documents, diagnostics } = readTaggedYaml(readText(file, namedAt), file, TAGS);
  const [first] = diagnostics;
  if (first) throw new ComposeFault({ file, line: first.line }, first.message);
  if (documents.length === 0) throw new ComposeFault({ file }, 'the file is empty');
  return documents;
}

export function fieldOf(
  document: SourceDocument,
  setting: Setting,
  value = document.value,
  path: string[] = [],
): Field {
  const { folder, variables, report } = setting;
  const tag = isRecord(value) ? TAGS.find((one) => Object.hasOwn(value, one)) : undefined;
  const inner = tag && isRecord(value) ? value[tag] : value;
  const place = (): Place => ({ file: document.file, line: document.lineOf(path), key: path.join('.') });
  const origin = { place, folder, variables, uses: [], tag };
  const child = (key: string, item: unknown): Field => fieldOf(document, setting, item, [...path, key]);
  if (inner === null || tag === '!reset') return new Field(null, origin);
  if (Array.isArray(inner))
    return new Field(
      inner.map((item, index) => child(String(index), item)),
      origin,
    );
  if (isRecord(inner))
    return new Field(new Map(Object.entries(inner).map(([key, item]) => [key, child(key, item)])), origin);
  const { text, uses } = interpolate(String(inner), { lookup: (name) => variables.get(name), place, report });
  return new Field(text, { ...origin, uses });
}
