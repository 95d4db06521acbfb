import type { KeywordSpec } from '../../crds/keywords.js';
import type { KedgeObject, Manifest } from '../../crds/meta.js';
import { type Service, specInForce } from '../../crds/service.js';
import { invalid, LimitPassed, messageOf } from '../errors.js';
import { LIMITS, mebibytes } from '../limits.js';
import { hasGlob } from '../util/glob.js';
import { getOrAdd } from '../util/records.js';
import { type Catalog, driverIdOf, isResourceSection, type KeywordSet, poolTypeOf } from './catalog.js';
import { type ObjectValues, objectKeywords } from './keywords/object.js';
import { isStonithSection } from './keywords/stonith.js';
import { builtinReference } from './language/builtins.js';
import type { EvalContext } from './language/eval-context.js';
import {
  digestOf,
  type Keyword,
  type Keywords,
  type KeywordTexts,
  parseKeywords,
} from './language/keyword.js';
import { nodeTerms, selectNodes } from './language/node-selector.js';
import { type ObjectPath, pathOf } from './language/object-path.js';
import { type Evaluated, expandReferences } from './language/references.js';
import {
  DEFAULT,
  layoutOf,
  type Sections,
  sectionsOf,
  splitKeyName,
  splitScope,
  withLayout,
} from './language/sections.js';

export interface ConfiguredObject {
  path: ObjectPath;
  uid: string;
  sections: Sections;
  /** What `nodes` is when it is unset, if not the node that evaluates. */
  homeNode?: string;
  /** What a Volume's `children` are when that is unset. */
  consumers?: string[];
}

/** Resolves `{safe://id}`, `{disk#1.exposed_devs}` and the like. Without one they stay in the text. */
export type LateLookup = (name: string) => string | undefined;

/** As it is to run, which after a rollback is not as it is declared. */
export const configuredInForce = (object: KedgeObject): ConfiguredObject =>
  configured({ ...object, spec: specInForce(object as Service) });

export function configured(
  object: Manifest & { metadata: { uid?: string; homeNode?: string; consumers?: string[] } },
): ConfiguredObject {
  const path = pathOf(object);
  return {
    path,
    uid: object.metadata.uid ?? UNSTORED_UID,
    sections: sectionsOf(
      withLayout(object.spec as KeywordSpec, (object as Service).status?.layout),
      layoutOf(path.kind),
    ),
    homeNode: object.metadata.homeNode,
    consumers: object.metadata.consumers,
  };
}

/** Stands in for the uid that an object gets when it is stored. */
const UNSTORED_UID = '00000000-0000-0000-0000-000000000000';
const NODE_LISTS = ['nodes', 'drpnodes', 'encapnodes'];
const PRIMARIES = new Map([
  ['flex_primary', 'nodes'],
  ['drp_flex_primary', 'drpnodes'],
]);
/** The scopes that stand for several nodes, in the order that they are tried. */
export const GROUP_SCOPES = [...NODE_LISTS, ...PRIMARIES.keys()];
const LATE_REFERENCE = /^(safe:\/\/|[^#]*#.*\.exposed_devs$|volume#.*\.mnt$|app#.*\.(socket_dir|bin_dir)$)/;
/** Matching a glob costs about this many times as much as reading it. */
const GLOB_WEIGHT = 16;

/** Evaluates one object's keywords as one node sees them: scope, then inherit, then substitute. */
export class Evaluator {
  readonly #cache = new Map<string, Evaluated | undefined>();
  /** The keywords being evaluated, outermost first. */
  readonly #trail: string[] = [];
  readonly #names = new Map<string, Set<string>>();
  readonly #memberships = new Map<string, boolean>();
  #spent = { bytes: 0, read: 0 };

  constructor(
    readonly object: ConfiguredObject,
    readonly evalContext: EvalContext,
    readonly catalog: Catalog,
    private readonly lateLookup?: LateLookup,
  ) {}

  /** The same object as another node would see it. Both count against one expansion limit. */
  as(nodename: string): Evaluator {
    const other = new Evaluator(this.object, this.evalContext.as(nodename), this.catalog, this.lateLookup);
    other.#spent = this.#spent;
    return other;
  }

  /** Who gives a keyword its value. A scaler runs nothing, so for some keywords that is its first slice. */
  for(keyword: Keyword | undefined): Evaluator {
    const { path, sections } = this.object;
    if (!keyword?.isOfSlices || !this.written(DEFAULT, 'scale')) return this;
    const defaults = new Map([...(sections.get(DEFAULT) ?? [])].filter(([key]) => key !== 'scale'));
    const slice = {
      ...this.object,
      path: { ...path, name: `0.${path.name}` },
      sections: new Map([...sections, [DEFAULT, defaults]]),
    };
    const other = new Evaluator(slice, this.evalContext, this.catalog, this.lateLookup);
    other.#spent = this.#spent;
    return other;
  }

  withLate(lookup: LateLookup): Evaluator {
    return new Evaluator(this.object, this.evalContext, this.catalog, lookup);
  }

  id(): string {
    return this.object.sections.get(DEFAULT)?.get('id') || this.object.uid;
  }

  resourceIds(): string[] {
    if (this.#isSettings()) return [];
    return [...this.object.sections.keys()].filter(isResourceSection);
  }

  driverId(rid: string): string {
    return driverIdOf(rid, this.value(rid, 'type')?.text);
  }

  /** The keywords that a section accepts; nothing for a section of free keys. */
  keywordsOf(section: string): KeywordSet | undefined {
    if (this.#isSettings()) return this.catalog.settingsOf(section);
    if (this.object.path.kind === 'network') return this.catalog.network;
    if (this.object.path.kind === 'pool')
      return this.catalog.keywordsOfPool(poolTypeOf(this.object.sections.get(DEFAULT)?.get('type')));
    if (section === DEFAULT)
      return ['cfg', 'sec'].includes(this.object.path.kind) ? this.catalog.data : this.catalog.defaults;
    if (section.startsWith('subset#')) return this.catalog.subset;
    if (isStonithSection(section)) return this.catalog.settingsOf(section);
    return section.includes('#') ? this.catalog.keywordsOf(this.driverId(section)) : undefined;
  }

  /** A keyword's text, or nothing if it is neither set nor has a default. */
  value(section: string, spelling: string): Evaluated | undefined {
    const label = `${section}.${spelling}`;
    if (this.#cache.has(label)) return this.#cache.get(label);
    if (this.#trail.includes(label)) {
      throw invalid(
        `reference cycle: ${[...this.#trail.slice(this.#trail.indexOf(label)), label].join(' > ')}`,
      );
    }
    if (this.#trail.length >= LIMITS.referenceDepth) {
      throw new LimitPassed(`references nest deeper than the limit of ${LIMITS.referenceDepth}`);
    }
    this.#trail.push(label);
    try {
      const value = this.#evaluate(section, spelling);
      this.#cache.set(label, value);
      return value;
    } finally {
      this.#trail.pop();
    }
  }

  /** Replaces the references in text that stands in `section`. */
  expand(section: string, text: string): Evaluated {
    return expandReferences(
      text,
      (name) => {
        const value = this.#lookup(section, name);
        this.#read(value?.text.length ?? 0);
        return value;
      },
      (size) => this.#spend(size),
    );
  }

  /** The evaluated text of those `keywords` that are set, or whose default holds a reference. */
  texts(section: string, keywords: Keywords): { texts: KeywordTexts; late: string[] } {
    const texts: KeywordTexts = {};
    const late: string[] = [];
    for (const name of this.#namesThatMatter(section, keywords)) {
      const value = this.value(section, name);
      if (value) texts[name] = value.text;
      if (value?.late) late.push(name);
    }
    return { texts, late };
  }

  objectValues(): ObjectValues {
    try {
      return parseKeywords(objectKeywords, this.texts(DEFAULT, objectKeywords).texts);
    } catch (error) {
      throw invalid(messageOf(error));
    }
  }

  /** The text as written that a keyword takes on this node, from its section or from DEFAULT. */
  written(section: string, spelling: string): string | undefined {
    return this.#written(section, ...this.#declaration(section, spelling));
  }

  /** The keys that are written in a section, for any node, without their scopes. */
  namesIn(section: string): ReadonlySet<string> {
    return getOrAdd(this.#names, section, () => {
      const keys = this.object.sections.get(section)?.keys() ?? [];
      return new Set([...keys].map((key) => splitScope(key).name));
    });
  }

  #namesThatMatter(section: string, keywords: Keywords): string[] {
    const { always, setBy, inOrder } = digestOf(keywords);
    const names = new Set(always.filter((name) => keywords[name]?.default?.includes('{')));
    for (const written of [this.namesIn(section), this.namesIn(DEFAULT)]) {
      // The smaller of the two, as a huge DEFAULT would otherwise be gone through for every section.
      for (const spelling of written.size < setBy.size ? written : setBy.keys())
        if (written.has(spelling)) for (const name of setBy.get(spelling) ?? []) names.add(name);
    }
    return [...names].sort(inOrder);
  }

  #isSettings(): boolean {
    return layoutOf(this.object.path.kind).main !== DEFAULT;
  }

  #evaluate(section: string, spelling: string): Evaluated | undefined {
    if (!this.object.sections.has(section) && !(this.#isSettings() && this.keywordsOf(section)))
      return undefined;
    if (section === DEFAULT && spelling === 'id') return { text: this.id() };
    const [name, keyword] = this.#declaration(section, spelling);
    const text = this.#written(section, name, keyword) ?? this.#ownDefault(keyword) ?? keyword?.default;
    if (text === undefined) return undefined;
    this.#read(text.length);
    const value = this.for(keyword).expand(section, text);
    if (keyword?.type !== nodeTerms || value.late) return value;
    // Agents in containers are not cluster nodes, so their names are taken as they are.
    const terms = nodeTerms.parse(value.text);
    if (name === 'encapnodes') return { text: terms.join(' ') };
    this.#read(GLOB_WEIGHT * terms.filter(hasGlob).join('').length);
    return { text: selectNodes(terms, this.evalContext.nodes).join(' ') };
  }

  #ownDefault(keyword: Keyword | undefined): string | undefined {
    if (keyword === objectKeywords.children) return this.object.consumers?.join(' ');
    return keyword === objectKeywords.nodes ? this.object.homeNode : undefined;
  }

  #declaration(section: string, spelling: string): [name: string, keyword: Keyword | undefined] {
    // The driver, and so the keyword set, depends on `type`.
    const keywords =
      spelling === 'type' && section.includes('#') && !isStonithSection(section)
        ? this.catalog.common
        : this.keywordsOf(section);
    const found = keywords?.find(spelling);
    return [found?.name ?? spelling, found?.keyword];
  }

  #written(section: string, name: string, keyword: Keyword | undefined): string | undefined {
    const aliases = keyword?.aliases ?? [];
    if (keyword?.scopable === 'nodes') {
      const keys = this.object.sections.get(section);
      return keys?.get(`${name}@nodes`) ?? keys?.get(name);
    }
    const local = this.#scoped(section, [name, ...aliases]);
    if (section === DEFAULT || !keyword || keyword.inherit === 'never') return local;
    if (local !== undefined && keyword.inherit !== 'default-wins') return local;
    return this.#scoped(DEFAULT, [keyword.inheritsFrom ?? name, ...aliases]) ?? local;
  }

  #scoped(section: string, spellings: string[]): string | undefined {
    const keys = this.object.sections.get(section);
    if (!keys?.size) return undefined;
    const under = (suffix: string): string | undefined =>
      spellings.map((spelling) => keys?.get(spelling + suffix)).find((text) => text !== undefined);
    const forNode = under(`@${this.evalContext.nodename}`);
    if (forNode !== undefined) return forNode;
    // A list of nodes cannot depend on membership of such lists.
    if (![DEFAULT, 'cluster'].includes(section) || !GROUP_SCOPES.includes(spellings[0] ?? '')) {
      for (const scope of GROUP_SCOPES) {
        const text = under(`@${scope}`);
        if (text !== undefined && this.#isIn(scope)) return text;
      }
    }
    return under('');
  }

  #isIn(scope: string): boolean {
    const isIn = this.#memberships.get(scope) ?? this.#findIn(scope);
    this.#memberships.set(scope, isIn);
    return isIn;
  }

  #findIn(scope: string): boolean {
    if (this.#isSettings() && scope === 'nodes' && !this.value('cluster', scope)) return true;
    const lists = this.#isSettings() ? 'cluster' : DEFAULT;
    const members = (name: string): string[] => nodeTerms.parse(this.value(lists, name)?.text ?? '');
    const list = PRIMARIES.get(scope);
    if (list === undefined) return members(scope).includes(this.evalContext.nodename);
    return (members(scope)[0] ?? members(list)[0]) === this.evalContext.nodename;
  }

  #lookup(from: string, name: string): Evaluated | undefined {
    const builtin = builtinReference(name, {
      evalContext: this.evalContext,
      path: this.object.path,
      section: from,
      id: () => this.id(),
    });
    if (builtin !== undefined) return { text: builtin };
    if (LATE_REFERENCE.test(name)) {
      const text = this.lateLookup?.(name);
      return text === undefined ? { text: '', late: true } : { text };
    }
    const { section, key } = splitKeyName(name);
    if (section !== undefined) return this.value(section, key);
    return this.value(from, key) ?? this.value(DEFAULT, key);
  }

  /** A long value that is used many times costs their product, even if nothing long comes of it. */
  #read(size: number): void {
    this.#spent.read += size;
    if (this.#spent.read > LIMITS.evaluatedBytes) {
      // If the other limit was passed first, it is the cause to tell.
      this.#spend(0);
      throw new LimitPassed(
        `the values that are inherited or referred to add up to more than the limit of ${mebibytes(LIMITS.evaluatedBytes)}`,
      );
    }
  }

  #spend(size: number): void {
    this.#spent.bytes += size;
    if (this.#spent.bytes > LIMITS.expandedBytes) {
      throw new LimitPassed(`references expand to more than the limit of ${mebibytes(LIMITS.expandedBytes)}`);
    }
  }
}
