import { isUtf8 } from 'node:buffer';
import { posix } from 'node:path';
import { configKind, DATA_FIELDS, type DataSpec } from '../../crds/data.js';
import { API_VERSION } from '../../crds/meta.js';
import { withKey } from '../config/language/data.js';
import { LIMITS, mebibytes } from '../limits.js';
import type { Place } from '../manifest/document.js';
import { mergePatched } from '../util/patches.js';
import { isEmpty, mapValues } from '../util/records.js';
import { quoted } from '../util/text.js';
import { type Budget, faultAt } from './fault.js';
import { type Blame, describeIdentity, type Fields, Item, identityOf, keyOf, mappingAt } from './item.js';
import type { Generator, Locator } from './kustomization.js';

// Makes a Config of one entry of `configMapGenerator`.

/** A file that the kustomization names at a place. */
export type FileReader = (path: string, place: Place) => { file: string; bytes: Buffer };

interface Entry {
  key: string;
  value: Buffer;
  place: Place;
}

function splitPair(text: string): [key: string | undefined, rest: string] {
  const at = text.indexOf('=');
  return [at < 0 ? undefined : text.slice(0, at), text.slice(at + 1)];
}

export function filesOfGenerator({ files = [], envs = [] }: Generator): string[] {
  return [...files.map((source) => splitPair(String(source))[1]), ...envs.map(String)];
}

function literalEntry(text: string, place: Place): Entry {
  const [key, value] = splitPair(text);
  if (!key) throw faultAt(place, 'must be KEY=VALUE');
  return { key, value: Buffer.from(value.replace(/^(["'])(.*)\1$/s, '$2')), place };
}

function fileEntry(text: string, place: Place, read: FileReader): Entry {
  const [key, path] = splitPair(text);
  if (key === '' || path === '') throw faultAt(place, 'must be PATH or KEY=PATH');
  return { key: key ?? posix.basename(path), value: read(path, place).bytes, place };
}

function envEntries({ file, bytes }: ReturnType<FileReader>): Entry[] {
  if (!isUtf8(bytes)) throw faultAt({ file }, 'this file is not UTF-8');
  return bytes
    .toString()
    .split(/\r?\n/)
    .flatMap((text, index) => {
      const [line, place] = [text.trimStart(), { file, line: index + 1 }];
      if (line === '' || line.startsWith('#')) return [];
      const [key, value] = splitPair(line.includes('=') ? line : `${line}=`);
      if (!key) throw faultAt(place, 'must be KEY=VALUE');
      return { key, value: Buffer.from(value), place };
    });
}

function withinOneObject(read: FileReader): FileReader {
  let size = 0;
  return (path, place) => {
    const file = read(path, place);
    size += file.bytes.length;
    if (size <= LIMITS.objectBytes) return file;
    throw faultAt(place, `this makes the Config larger than the limit of ${mebibytes(LIMITS.objectBytes)}`);
  };
}

function entriesOf(generator: Generator, at: Locator, read: FileReader): Map<string, Entry> {
  const { envs = [], literals = [], files = [] } = generator;
  const entries = new Map<string, Entry>();
  for (const entry of [
    ...envs.flatMap((path, index) => envEntries(read(String(path), at('envs', index)))),
    ...literals.map((text, index) => literalEntry(String(text), at('literals', index))),
    ...files.map((text, index) => fileEntry(String(text), at('files', index), read)),
  ]) {
    if (entries.has(entry.key)) throw faultAt(entry.place, `the key ${quoted(entry.key)} is given twice`);
    entries.set(entry.key, entry);
  }
  return entries;
}

/** An entry takes the place of the same key in any of the spec's fields. */
function withEntries(spec: Fields, entries: ReadonlyMap<string, Entry>): Fields {
  const added = [...entries.values()].map(({ key, value }): DataSpec => withKey({}, key, value));
  const result = { ...spec };
  for (const field of DATA_FIELDS) {
    const kept = Object.entries(mappingAt(spec, field)).filter(([key]) => !entries.has(key));
    const all = [...kept, ...added.flatMap((one) => Object.entries(one[field] ?? {}))];
    if (all.length > 0) result[field] = Object.fromEntries(all);
    else delete result[field];
  }
  return result;
}

/** Gives the new Config, or nothing if it has changed one of the items. */
export function generate(
  items: readonly Item[],
  generator: Generator,
  { at, read, budget }: { at: Locator; read: FileReader; budget: Budget },
): Item | undefined {
  budget.look(items.length, at());
  const { name, namespace, behavior = 'create', options: { labels, annotations } = {} } = generator;
  const entries = entriesOf(generator, at, withinOneObject(read));
  const blame: Blame = ([part, field = '', key = '']) => {
    if (part === 'spec') return entries.get(key)?.place ?? at();
    return field === 'labels' || field === 'annotations' ? at('options', field, key) : at(field);
  };
  const notes = Object.entries({ labels, annotations }).flatMap(([field, pairs = {}]) =>
    isEmpty(pairs) ? [] : [[field, mapValues(pairs, String)]],
  );
  const metadata: Fields = Object.fromEntries(notes);
  const value = {
    apiVersion: API_VERSION,
    kind: configKind.name,
    metadata: { name: String(name), ...(namespace && { namespace: String(namespace) }), ...metadata },
    spec: withEntries({}, entries),
  };
  const [key, subject] = [keyOf(identityOf(value)), describeIdentity(identityOf(value))];
  const [existing, ...others] = items.filter(({ identities }) => identities.map(keyOf).includes(key));
  if (behavior === 'create') {
    if (existing) throw faultAt(at('name'), `${subject} exists already; set behavior to merge or replace`);
    const { file, line = 0 } = at();
    const nameOf = (path: readonly string[]): string => path.join('.');
    return new Item(value, { file, value, lenient: false, lineOf: () => line, nameOf, placeOf: blame });
  }
  if (!existing)
    throw faultAt(at('behavior'), `no resource declares ${subject}, so there is nothing to ${behavior}`);
  if (others.length > 0) throw faultAt(at('name'), 'several Configs have had this name; give the namespace');
  budget.weigh(existing.value, at());
  const spec = withEntries(behavior === 'merge' ? mappingAt(existing.value, 'spec') : {}, entries);
  existing.change({ ...(mergePatched(existing.value, { metadata }) as Fields), spec }, blame);
  return undefined;
}
