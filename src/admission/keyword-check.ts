import type { Feature } from '../../crds/features.js';
import { runnableKind } from '../../crds/volume.js';
import {
  CONFIG_SYNC_SECTION,
  GROUPS,
  groupOf,
  isResourceSection,
  type KeywordSet,
} from '../config/catalog.js';
import { type Evaluator, GROUP_SCOPES } from '../config/evaluator.js';
import { networkKeywords, networkLayoutOf } from '../config/keywords/network.js';
import { objectKeywords } from '../config/keywords/object.js';
import type { Requirement } from '../config/keywords/resource.js';
import { faultOfRolloutSettings, rolloutKeywords } from '../config/keywords/rollout.js';
import { isStonithSection, stonithTypeOf } from '../config/keywords/stonith.js';
import { digestOf, type Keyword, parseKeyword, parseKeywords } from '../config/language/keyword.js';
import {
  DEFAULT,
  ENV,
  fieldPath,
  layoutOf,
  splitScope,
  splitSectionId,
} from '../config/language/sections.js';
import { isUnsupportedKeyword } from '../config/language/unsupported.js';
import { splitOnSpace } from '../config/language/words.js';
import { mayReadSafe, SAFE_RULE } from '../config/late.js';
import { LimitPassed, messageOf } from '../errors.js';
import { didYouMean } from '../util/suggest.js';
import type { FeatureGate } from './features.js';
import type { Findings } from './findings.js';
import { replicationFaultsOf } from './replication-check.js';
import { straySpaceIn } from './stray-spaces.js';
import { takeoverRisksOf } from './takeover-check.js';

/** Resource ids become file names, and parts of references. */
const SECTION_ID = /^[^\s/@[\]{}]{1,64}$/;
const KEY = /^[^\s@]+(@[^\s@]+)?$/;
const REPLACED_HEARTBEATS = ['multicast', 'disk', 'relay', 'openha'];
/** Past this many, more errors help nobody, and each may cost a search for a suggestion. */
const MOST_FINDINGS = 200;

/** Checks every keyword of an object: that it is known, and that its value evaluates and converts. */
export class KeywordCheck {
  readonly #otherNodes = new Map<string, Evaluator>();

  constructor(
    private readonly evaluator: Evaluator,
    private readonly findings: Findings,
    private readonly whyUnavailable?: FeatureGate,
  ) {}

  run(): void {
    for (const [section, keys] of this.evaluator.object.sections) {
      if (this.findings.errors.length > MOST_FINDINGS) return;
      this.#attempt(this.#path(section), () => this.#checkSection(section, keys));
    }
    if (this.findings.errors.length === 0) this.#checkTakeover();
    if (this.findings.errors.length === 0) this.#checkReplication();
  }

  #checkReplication(): void {
    if (!runnableKind(this.evaluator.object.path.kind)) return;
    try {
      for (const { section, keyword, message, isWarning } of replicationFaultsOf(this.evaluator)) {
        if (isWarning) this.findings.warn(this.#path(section, keyword), message);
        else this.findings.error(this.#path(section, keyword), message);
      }
    } catch {
      // What does not evaluate has been reported with its keyword.
    }
  }

  #checkTakeover(): void {
    try {
      for (const { section, problem, remedy } of takeoverRisksOf(this.evaluator))
        this.findings.warn(this.#path(section), `${problem}; ${remedy}`);
    } catch {
      // What does not evaluate has been reported with its keyword.
    }
  }

  get #wantsHints(): boolean {
    return this.findings.warnings.length < MOST_FINDINGS;
  }

  #hint(word: string, candidates: Iterable<string>): string {
    return this.#wantsHints ? didYouMean(word, candidates) : '';
  }

  #path(section: string, key?: string): string[] {
    return fieldPath(layoutOf(this.evaluator.object.path.kind), section, key);
  }

  #attempt(path: string[], check: () => void): void {
    try {
      check();
    } catch (error) {
      const message = messageOf(error);
      // Once a limit is passed, every later keyword fails the same way.
      const isRepeat =
        error instanceof LimitPassed && this.findings.errors.some((old) => old.message === message);
      if (!isRepeat) this.findings.error(path, message);
    }
  }

  /** Returns whether the section's keys are worth checking. */
  #checkSectionId(section: string): boolean {
    const { kind } = this.evaluator.object.path;
    const { main } = layoutOf(kind);
    if (this.#isReplacedHeartbeat(section)) return false;
    if (section === main || section === ENV || (main !== DEFAULT && this.evaluator.keywordsOf(section)))
      return true;
    if (!runnableKind(kind)) {
      this.findings.unknown(this.#path(section), 'this section is not supported, and is skipped');
      return false;
    }
    if (section === CONFIG_SYNC_SECTION) return false;
    if (!SECTION_ID.test(section))
      throw new Error('a resource id has at most 64 characters, and no space or any of / @ [ ] { }');
    const { group, index } = splitSectionId(section);
    if (index === '') throw new Error(`needs an index, as in ${group}#1`);
    if (index !== undefined && (['subset', 'stonith'].includes(group) || GROUPS.includes(groupOf(section))))
      return true;
    const hint = GROUPS.includes(group) ? `; write ${group}#1` : this.#hint(group, [...GROUPS, DEFAULT, ENV]);
    this.findings.unknown(this.#path(section), `unknown section, which is skipped${hint}`);
    return false;
  }

  #isReplacedHeartbeat(section: string): boolean {
    const { path, sections } = this.evaluator.object;
    if (!/^hb#./.test(section)) return false;
    const type = sections.get(section)?.get('type') || 'unicast';
    if (runnableKind(path.kind)) {
      this.findings.warn(
        this.#path(section),
        `skipped: the cluster's peer streams replace a service's ${type} heartbeat`,
      );
      return true;
    }
    if (REPLACED_HEARTBEATS.includes(type.toLowerCase())) {
      const advice = 'for another link, use type = unicast with an addr for each node';
      this.findings.warn(
        this.#path(section, 'type'),
        `skipped: peer streams replace ${type} heartbeats; ${advice}`,
      );
      return true;
    }
    if (
      section === 'hb#0' &&
      [...(sections.get(section)?.keys() ?? [])].some((key) => /^(addr|intf)/.test(key))
    )
      this.findings.warn(
        this.#path(section),
        "skipped: hb#0 is the link on each node's own address; use another number",
      );
    return false;
  }

  #checkDriverExists(rid: string): boolean {
    const { catalog, object } = this.evaluator;
    const id = this.evaluator.driverId(rid);
    this.#assertAvailable(catalog.driver(id)?.feature, id);
    if (catalog.driver(id)) return true;
    const group = groupOf(rid);
    const types = catalog.drivers.flatMap((driver) =>
      driver.id.startsWith(`${group}.`) ? driver.id.slice(group.length + 1) : [],
    );
    const hasType = object.sections.get(rid)?.has('type');
    if (id === group && types.length > 0) throw new Error(`needs a type: one of ${types.join(', ')}`);
    const hint =
      this.#hint(id.slice(group.length + 1), types) ||
      (types.length > 0 ? `; the types are ${types.join(', ')}` : '');
    this.findings.unknown(
      this.#path(rid, hasType ? 'type' : undefined),
      `driver ${id} is not supported${hint}`,
    );
    return false;
  }

  #checkSection(section: string, keys: ReadonlyMap<string, string>): void {
    if (!this.#checkSectionId(section)) return;
    const [isResource, isPool] = [isResourceSection(section), this.evaluator.object.path.kind === 'pool'];
    if (isResource && !this.#checkDriverExists(section)) return;
    if (isPool) this.#checkPoolIsAvailable(section);
    const errorsBefore = this.findings.errors.length;
    for (const [key, text] of keys) this.#checkKey(section, key, text);
    if (isResource || isPool) this.#checkRequired(section);
    if (this.findings.errors.length === errorsBefore) this.#checkAsAWhole(section);
    if (isResource && this.findings.errors.length === 0) this.#checkReplicatedDisk(section);
  }

  #checkPoolIsAvailable(section: string): void {
    const type = this.evaluator.object.sections.get(section)?.get('type') ?? '';
    this.#assertAvailable(this.evaluator.catalog.pool(type)?.feature, `a pool of the type ${type}`);
  }

  #checkReplicatedDisk(rid: string): void {
    const { evaluator } = this;
    if (!evaluator.catalog.driver(evaluator.driverId(rid))?.isReplicatedDisk) return;
    const { topology, access } = evaluator.objectValues();
    if (topology !== 'failover' || (evaluator.object.path.kind === 'vol' && access.endsWith('x')))
      throw new Error(
        'only one node can use it at a time, so it needs topology = failover, and access = rwo or roo',
      );
  }

  #checkKey(section: string, key: string, text: string): void {
    if (this.findings.errors.length > MOST_FINDINGS) return;
    const path = this.#path(section, key);
    this.#attempt(path, () => {
      if (!KEY.test(key)) throw new Error('a key is a name without spaces, and may end in @NODE');
      const { name, scope } = splitScope(key);
      const keywords = this.evaluator.keywordsOf(section);
      const keyword = keywords?.find(name)?.keyword;
      if (keywords && !keyword) return this.#reportUnknown(path, name, keywords);
      if (scope !== undefined) checkScope(section, { name, scope, text }, keyword);
      this.#assertUsable(keyword, scope);
      this.#warnIfOverridden(section, key, keyword);
      const evaluator = this.#evaluatorFor(scope);
      // Through the keyword first, so that a cycle is reported starting from it.
      evaluator.value(section, name);
      const value = evaluator.for(keyword).expand(section, text);
      this.#checkEnvReferences(path, value.text);
      const straySpace = straySpaceIn(
        text,
        (word) => word === 'type' || this.evaluator.catalog.defaults.find(word) !== undefined,
      );
      if (straySpace) this.findings.warn(path, straySpace);
      if (value.late) this.#checkSafeReference(path, keyword, value.text);
      if (keyword && !value.late) this.#checkValue(path, keyword, value.text);

      if (name.endsWith('_requires') && keyword)
        this.#checkRequirements(parseKeyword(keyword, value.text) as Requirement[]);
    });
  }

  #assertUsable(keyword: Keyword | undefined, scope: string | undefined): void {
    const { isForServices, scopable, feature } = keyword ?? {};
    if (isForServices && this.evaluator.object.path.kind !== 'svc')
      throw new Error('this keyword is for services only');
    this.#assertAvailable(scopable === 'nodes' && scope ? 'host-support' : feature, 'this keyword');
  }

  #assertAvailable(feature: Feature | undefined, what: string): void {
    const why = feature && this.whyUnavailable?.(feature);
    if (why) throw new Error(`${what} cannot be used yet, as ${why}`);
  }

  #warnIfOverridden(section: string, key: string, keyword: Keyword | undefined): void {
    const keys = this.evaluator.object.sections.get(section);
    const winner = keyword?.scopable === 'nodes' ? keys?.get(`${key}@nodes`) : undefined;
    if (winner !== undefined && winner !== keys?.get(key))
      this.findings.warn(this.#path(section, key), `has no effect beside ${key}@nodes = ${winner}`);
  }

  #reportUnknown(path: string[], name: string, keywords: KeywordSet): void {
    const hint = this.#wantsHints
      ? didYouMean(name, [...keywords.spellings(), ...(path.length === 2 ? ['resources'] : [])])
      : '';
    this.findings.unknown(
      path,
      isUnsupportedKeyword(name) ? 'this keyword is not supported' : `unknown keyword${hint}`,
    );
  }

  #checkValue(path: string[], keyword: Keyword, text: string): void {
    // OpenSVC's templates leave blanks to be filled in once they are stored.
    if (keyword.required && text === '' && !keyword.default) {
      this.findings.unknown(path, 'needs a value, and nothing starts until it has one');
      return;
    }
    if (keyword.whyUnsupported && text !== '')
      this.findings.unknown(path, `this keyword is not supported; ${keyword.whyUnsupported}`);
    parseKeyword(keyword, text);
    this.#assertAvailable(keyword.type.featureOf?.(text), 'this value');
    const unsupported = keyword.type.unsupported?.(text);
    if (unsupported) this.findings.unknown(path, `the value "${unsupported}" is not supported`);
    const caution = keyword.type.caution?.(text);
    if (caution) this.findings.warn(path, caution);
    if (keyword === objectKeywords.nodes || keyword === objectKeywords.drpnodes)
      this.#checkNodeNames(path, text);
  }

  /** A typo here costs a service its failover. Outside a cluster, the nodes may be yet to join. */
  #checkNodeNames(path: string[], text: string): void {
    const { members } = this.evaluator.evalContext;
    for (const name of members.length > 1 ? splitOnSpace(text.toLowerCase()) : []) {
      if (/^[\w.-]+$/.test(name) && !members.includes(name))
        this.findings.warn(path, `the cluster has no node ${name}${this.#hint(name, members)}`);
    }
  }

  #checkSafeReference(path: string[], keyword: Keyword | undefined, text: string): void {
    if (!text.includes('safe://')) return;
    if (!mayReadSafe(this.evaluator.object.path)) throw new Error(SAFE_RULE);
    if (keyword?.type.runsCommand) {
      this.findings.warn(
        path,
        'every user of the host can read the arguments of a process; pass secrets in `environment`',
      );
    }
  }

  /** An unknown reference stays in the text by design, but one into `env` is surely a typo. */
  #checkEnvReferences(path: string[], expanded: string): void {
    const [reference, name] = /\{env\.([\w.-]+)(\[\d+\])?\}/.exec(expanded) ?? [];
    if (name === undefined) return;
    const keys = this.evaluator.namesIn(ENV);
    let why = `env has no key "${name}"${this.#hint(name, keys)}`;
    if (name.includes('-')) why = 'a reference cannot hold a hyphen';
    else if (keys.has(name)) why = 'it has no such value on this node';
    this.findings.warn(path, `${reference} is left as it is: ${why}`);
  }

  #checkRequirements(requirements: Requirement[]): void {
    const { sections } = this.evaluator.object;
    const missing = requirements.find(({ rid }) => !sections.has(rid) || !isResourceSection(rid))?.rid;
    if (missing !== undefined)
      throw new Error(`there is no resource ${missing}${didYouMean(missing, this.evaluator.resourceIds())}`);
  }

  #checkRequired(rid: string): void {
    const keywords = this.evaluator.keywordsOf(rid)?.keywords ?? {};
    for (const name of digestOf(keywords).always) {
      const keyword = keywords[name];
      if (!keyword?.required) continue;
      const sections = keyword.inherit === 'never' ? [rid] : [rid, DEFAULT];
      const isWritten = (spelling: string): boolean =>
        sections.some((section) => this.evaluator.namesIn(section).has(spelling));
      if ([name, ...(keyword.aliases ?? [])].some(isWritten)) continue;
      const owner = rid === DEFAULT ? 'this type of pool' : this.evaluator.driverId(rid);
      this.findings.error(this.#path(rid, name), `is required by ${owner}`);
    }
  }

  #checkAsAWhole(section: string): void {
    if (isResourceSection(section)) this.#checkWithDriver(section);
    else if (isStonithSection(section)) this.#checkStonith(section);
    else if (this.evaluator.object.path.kind === 'network') this.#checkNetwork();
    else if (section === DEFAULT && this.evaluator.object.path.kind === 'pool') this.#checkPool();
    else if (section === DEFAULT && this.evaluator.object.path.kind === 'svc') this.#checkRollout();
  }

  #checkRollout(): void {
    const values = parseKeywords(rolloutKeywords, this.evaluator.texts(DEFAULT, rolloutKeywords).texts);
    const fault = faultOfRolloutSettings(values);
    if (fault) this.findings.error(this.#path(DEFAULT, fault.keyword), fault.message);
  }

  #checkStonith(section: string): void {
    const keywords = this.evaluator.keywordsOf(section);
    // A keyword that is set only for other nodes still counts as set.
    const written = [...(this.evaluator.object.sections.get(section) ?? [])].map(([key, text]) => [
      keywords?.find(splitScope(key).name)?.name,
      text,
    ]);
    const texts = Object.fromEntries(written);
    try {
      stonithTypeOf(texts);
    } catch (error) {
      this.findings.unknown(this.#path(section), messageOf(error));
    }
    const { index = '' } = splitSectionId(section);
    if (!texts.node && !/^\d+$/.test(index)) this.#checkNodeNames(this.#path(section), index);
  }

  #checkNetwork(): void {
    const values = parseKeywords(networkKeywords, this.evaluator.texts(DEFAULT, networkKeywords).texts);
    // A type that is not supported has been reported already.
    if (!networkKeywords.type.type.unsupported(values.type))
      networkLayoutOf(this.evaluator.object.path.name, values);
  }

  #checkPool(): void {
    const keys = this.evaluator.object.sections.get(DEFAULT) ?? new Map<string, string>();
    // A keyword that is set only for other nodes still counts as set.
    const written = [...keys].flatMap(([key, text]) => (text ? [[splitScope(key).name, text]] : []));
    const pool = this.evaluator.catalog.pool(keys.get('type') ?? '');
    for (const { keyword, message } of pool?.validate?.(Object.fromEntries(written)) ?? [])
      this.findings.error(this.#path(DEFAULT, keyword), message);
  }

  #checkWithDriver(rid: string): void {
    const driver = this.evaluator.catalog.driver(this.evaluator.driverId(rid));
    if (!driver?.validate) return;
    // A keyword that is set only for other nodes still counts as set.
    const scoped = [...(this.evaluator.object.sections.get(rid) ?? [])].map(([key, text]) => [
      splitScope(key).name,
      text,
    ]);
    const texts = { ...Object.fromEntries(scoped), ...this.evaluator.texts(rid, driver.keywords).texts };
    const container = driver.startsAfter?.(texts);
    if (container && !container.includes('{'))
      this.#attempt(this.#path(rid, 'netns'), () =>
        this.#checkRequirements([{ rid: container, states: [] }]),
      );
    for (const { keyword, message, isWarning } of driver.validate(texts)) {
      if (isWarning) this.findings.warn(this.#path(rid, keyword), message);
      else this.findings.error(this.#path(rid, keyword), message);
    }
  }

  #evaluatorFor(scope: string | undefined): Evaluator {
    if (scope === undefined || GROUP_SCOPES.includes(scope)) return this.evaluator;
    const evaluator = this.#otherNodes.get(scope) ?? this.evaluator.as(scope);
    this.#otherNodes.set(scope, evaluator);
    return evaluator;
  }
}

function checkScope(
  section: string,
  { name, scope, text }: Record<'name' | 'scope' | 'text', string>,
  keyword: Keyword | undefined,
): void {
  // Nothing moves to a DRP node by itself, so the default is what holds there anyway.
  if (
    keyword?.scopable === 'nodes' &&
    scope !== 'nodes' &&
    (scope !== 'drpnodes' || text !== keyword.default)
  )
    throw new Error(`${name} has one value for all nodes; write it with no scope, or with @nodes`);
  if (keyword?.scopable === false) throw new Error(`${name} cannot be scoped; remove @${scope}`);
  if (scope !== scope.toLowerCase())
    throw new Error(`node names are in lower case; write @${scope.toLowerCase()}`);
  if (section === DEFAULT && GROUP_SCOPES.includes(name) && GROUP_SCOPES.includes(scope)) {
    throw new Error(`${name} can be scoped only by a node's name`);
  }
}
