import { runArgs } from '../../drivers/container/run-args.js';
import { messageOf } from '../../errors.js';
import { getOrAdd } from '../../util/records.js';
import type { Field } from '../field.js';
import type { Stack } from './stack.js';
import { wordLine, wordList } from './words.js';

export type Keywords = Record<string, string | number | boolean | string[]>;

/** The Service that one of Compose's services is becoming. */
export class Draft {
  /** The resources that start before the container. */
  readonly storage: Record<string, Keywords> = {};
  /** By their names in Compose. */
  readonly parents = new Set<string>();
  /** The field behind each keyword, for the messages of the validation. */
  readonly sources = new Map<string, Field>();
  /** External networks that it joins once it runs, each with its names there. */
  readonly laterNetworks = new Map<string, string[]>();
  /** Shell commands that must succeed before the container starts. */
  readonly required = new Set<string>();
  /** The namespaces that it takes from other services. */
  readonly shared: { owner: string; keyword: string; flag: string; field: Field }[] = [];
  /** The services that run in its Service, as they share its namespaces. */
  readonly guests: Draft[] = [];
  /** The service in whose Service it runs, if not in its own. */
  host?: Draft;
  replicas = 1;
  /** The field that says that it is not meant to run again. */
  runsOnce?: Field;
  readonly #keywords: Keywords = {};
  readonly #lists = new Map<string, string[]>();

  constructor(
    readonly name: string,
    readonly service: Field,
    readonly stack: Stack,
  ) {}

  set(keyword: string, value: Keywords[string], source?: Field): void {
    this.#keywords[keyword] = value;
    if (source) this.sources.set(keyword, source);
  }

  append(keyword: string, word: string, source?: Field): void {
    getOrAdd(this.#lists, keyword, () => []).push(word);
    // A message on a list that several fields went into could be about any of them.
    if (source)
      this.sources.set(keyword, (this.sources.get(keyword) ?? source) === source ? source : this.service);
  }

  /** A flag of `docker run`. It is checked here, where its line is known. */
  flag(name: string, value: string, source: Field): void {
    const word = `--${name}=${value}`;
    try {
      runArgs.parse(wordLine([word]));
    } catch (error) {
      // The message would quote the value, which may have come from a credential.
      const isPlain = source.origin.uses.length === 0;
      throw source.fault(
        isPlain ? messageOf(error).replace(/^--[\w-]+: /, '') : `its variables make this no valid --${name}`,
      );
    }
    this.append('run_args', word, source);
  }

  get keywords(): Keywords {
    const lists = [...this.#lists].map(([keyword, words]) => [keyword, wordList([...new Set(words)])]);
    return { ...this.#keywords, ...Object.fromEntries(lists) };
  }
}
