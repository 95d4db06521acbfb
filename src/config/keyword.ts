/** Turns a keyword's evaluated text into a value. `parse` throws a message that says what is expected. */
export interface KeywordType<T> {
  name: string;
  parse(text: string): T;
  /** Whether empty text is a value. Otherwise it means "unset". */
  acceptsEmpty?: boolean;
  candidates?: readonly string[];
  /** Whether YAML and JSON may spell the value as a list. */
  listable?: boolean;
  /** The part of a valid value that OpenSVC honours and Kedge does not, if any. */
  unsupported?(text: string): string | undefined;
  /** A warning about text that parses but probably does not mean what its author thinks. */
  caution?(text: string): string | undefined;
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
  /** False if `keyword@node` is refused. */
  scopable?: false;
  /** A resource's keyword normally falls back to DEFAULT. */
  inherit?: 'never' | 'default-wins';
  /** The name to look for in DEFAULT, where that differs. */
  inheritsFrom?: string;
  /** A change takes effect without a restart. */
  live?: true;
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

export function parseKeywords<K extends Keywords>(keywords: K, texts: KeywordTexts): Values<K> {
  const values: Record<string, unknown> = {};
  for (const name in keywords) {
    const keyword = keywords[name] as Keyword;
    if (texts[name] === undefined && keyword.default === undefined && !keyword.required) continue;
    try {
      const value = parseKeyword(keyword, texts[name]);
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
