import type { Feature } from '../../../crds/features.js';
import { getOrAdd, own } from '../../util/records.js';

/** Turns a keyword's evaluated text into a value. `parse` throws a message that says what is expected. */
export interface KeywordType<T> {
  name: string;
  parse(text: string): T;
  /** Whether empty text is a value. Otherwise it means "unset". */
  acceptsEmpty?: boolean;
  candidates?: readonly string[];
  /** Whether YAML and JSON may spell the value as a list. */
  listable?: boolean;
  /** Its value may be run on the host, so only root may write it. */
  runsCommand?: boolean;
  isBoolean?: boolean;
  /** The part of a valid value that OpenSVC honours and Kedge does not, if any. */
  unsupported?(text: string): string | undefined;
  /** A warning about text that parses but probably does not mean what its author thinks. */
  caution?(text: string): string | undefined;
  /** What every node must have before this text may be stored, if an earlier release would misread it. */
  featureOf?(text: string): Feature | undefined;
}

/** Keys of a Config or Secret in the object's namespace. */
export interface DataUse {
  kind: 'cfg' | 'sec';
  name: string;
  /** A key, or a glob of them. */
  key: string;
}

/** The one declaration behind a keyword's type, default, validation, `explain` text, schema and reference. */
export interface Keyword<T = unknown> {
  type: KeywordType<T>;
  text: string;
  /** Text, as a user would write it. It may hold references. */
  default?: string;
  required?: true;
  example?: string;
  /** Older spellings, tried after the name. */
  aliases?: readonly string[];
  /** False if `keyword@node` is refused. With `nodes`, `keyword@nodes` is another way to write its one value. */
  scopable?: false | 'nodes';
  /** A resource's keyword normally falls back to DEFAULT. */
  inherit?: 'never' | 'default-wins';
  /** The name to look for in DEFAULT, where that differs. */
  inheritsFrom?: string;
  /** A change takes effect without a restart. */
  live?: true;
  /** For a `live` keyword: the part of its value whose change does take a restart. */
  partReadAtStart?(value: T): unknown;
  /** What every node must have before the keyword may be written. */
  feature?: Feature;
  /** OpenSVC honours it and Kedge does not, whatever its value. This is the reason, or what to write instead. */
  whyUnsupported?: string;
  /** It is refused in a Volume. */
  isForServices?: true;
  /** It may be valid only with a slice's name, so a scaled service evaluates it as its first slice does. */
  isOfSlices?: true;
  /** The data that the value refers to. A `live` keyword's is kept current, and any other's is read at each start. */
  dataUses?(value: T): DataUse[];
}

export type Keywords = Readonly<Record<string, Keyword>>;

export type Values<K extends Keywords> = {
  readonly [Name in keyof K]: K[Name] extends Keyword<infer T>
    ? K[Name] extends { default: string } | { required: true }
      ? T
      : T | undefined
    : never;
};

/** Evaluated text by canonical keyword name. */
export type KeywordTexts = Record<string, string>;

export function parseKeyword<T>(keyword: Keyword<T>, text: string | undefined): T | undefined {
  const isSet = text !== undefined && (text !== '' || keyword.type.acceptsEmpty);
  const effective = isSet ? text : keyword.default;
  if (keyword.required && !effective) throw new Error('needs a value');
  return effective === undefined ? undefined : keyword.type.parse(effective);
}

/** What is the same for every use of a set of keywords. An object sets few of the hundred that it could. */
interface Digest {
  /** The defaults that hold no reference, parsed. They are shared, so never change one in place. */
  defaults: Record<string, unknown>;
  /** The keywords that need a look even if they are not written. */
  always: string[];
  /** For each way to write one, in a section or in DEFAULT, the keywords that it may set. */
  setBy: Map<string, string[]>;
  /** Sorts names as they are declared. */
  inOrder(a: string, b: string): number;
}

const digests = new WeakMap<Keywords, Digest>();

export function digestOf(keywords: Keywords): Digest {
  return getOrAdd(digests, keywords, () => {
    const entries = Object.entries(keywords);
    const varies = (keyword: Keyword): boolean => Boolean(keyword.required || keyword.default?.includes('{'));
    const setBy = new Map<string, string[]>();
    for (const [name, { inheritsFrom = name, aliases = [] }] of entries)
      for (const spelling of [name, inheritsFrom, ...aliases]) getOrAdd(setBy, spelling, () => []).push(name);
    const defaults = entries
      .map(([name, keyword]) => [name, varies(keyword) ? undefined : parseKeyword(keyword, undefined)])
      .filter(([, value]) => value !== undefined);
    const places = new Map(entries.map(([name], place) => [name, place]));
    return {
      defaults: Object.fromEntries(defaults),
      always: entries.filter(([, keyword]) => varies(keyword)).map(([name]) => name),
      setBy,
      inOrder: (a, b) => (places.get(a) ?? 0) - (places.get(b) ?? 0),
    };
  });
}

export function parseKeywords<K extends Keywords>(keywords: K, texts: KeywordTexts): Values<K> {
  const { defaults, always, inOrder } = digestOf(keywords);
  const values = Object.assign({}, defaults);
  for (const name of [...new Set([...always, ...Object.keys(texts)])].sort(inOrder)) {
    const keyword = own(keywords, name);
    try {
      const value = keyword && parseKeyword(keyword, texts[name]);
      if (value !== undefined) values[name] = value;
    } catch (error) {
      throw new Error(`${name}: ${(error as Error).message}`, { cause: error });
    }
  }
  return values as Values<K>;
}

/** Marks a whole set of keywords as taking effect without a restart. */
export function allLive<K extends Keywords>(keywords: K): K {
  const entries = Object.entries(keywords).map(([name, keyword]) => [name, { ...keyword, live: true }]);
  return Object.fromEntries(entries);
}
