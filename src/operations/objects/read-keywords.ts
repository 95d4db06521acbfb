import type { KedgeObject } from '../../../crds/meta.js';
import type { Service } from '../../../crds/service.js';
import { sectionsNamed } from '../../config/edits.js';
import { configured, Evaluator, GROUP_SCOPES } from '../../config/evaluator.js';
import { valueOfKey } from '../../config/language/data.js';
import { describeObject } from '../../config/language/object-path.js';
import {
  DEFAULT,
  LABELS,
  layoutOf,
  type Sections,
  splitKeyName,
  splitScope,
  toFileKey,
  toSpecKey,
} from '../../config/language/sections.js';
import { lateLookupFor, SAFE } from '../../config/late.js';
import { invalid } from '../../errors.js';
import type { KeywordText, ReadKeywordsRequest } from '../../gen/kedge/v1/config_service.js';
import { readData } from '../../secrets/data-reader.js';
import { redacted } from '../../secrets/secret-fields.js';
import { own } from '../../util/records.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import type { ApiContext } from '../context.js';

/** `get` and `eval` of one object's keywords. */
class KeywordReader {
  readonly #sections: Sections;
  readonly #kind: string;

  constructor(
    private readonly api: ApiContext,
    private readonly object: KedgeObject,
    private readonly request: ReadKeywordsRequest,
  ) {
    const { path, sections } = configured(object);
    [this.#sections, this.#kind] = [sections, path.kind];
  }

  readAll(): KeywordText[] {
    const { keys, evaluate } = this.request;
    if (keys.length > 0) return keys.flatMap((name) => this.#readNamed(name));
    return [...this.#sections].flatMap(([section, texts]) => {
      const names = [...texts.keys()].map((key) =>
        toFileKey(layoutOf(this.#kind), section, evaluate ? splitScope(key).name : key),
      );
      return [...new Set(names)].map((key) => this.#read(section, key, { resolvesLate: false }));
    });
  }

  #readNamed(name: string): KeywordText[] {
    const { section, key } = splitKeyName(name);
    const found = sectionsNamed(this.object, section).map((id) =>
      this.#read(id, key, { resolvesLate: true }),
    );
    if (!this.request.evaluate || found.some(({ text }) => text !== undefined)) return found;
    const [id = section ?? DEFAULT] = sectionsNamed(this.object, section);
    const evaluator = this.#evaluator(undefined, false);
    const keywords =
      evaluator.object.sections.has(id) || !id.includes('#') ? evaluator.keywordsOf(id) : undefined;
    if (keywords?.find(splitScope(key).name)) return found;
    const candidates = keywords?.spellings() ?? this.#sections.get(id)?.keys() ?? [];
    throw invalid(
      `${describeObject(this.object)} has no keyword ${quoted(name)}${didYouMean(key, candidates)}`,
    );
  }

  #read(section: string, key: string, { resolvesLate }: { resolvesLate: boolean }): KeywordText {
    const result = (text: string | undefined): KeywordText => ({ key: `${section}.${key}`, text });
    if (section === LABELS) return result(own(this.object.metadata.labels, key));
    const { name, scope } = splitScope(key);
    const exact = this.#sections.get(section)?.get(toSpecKey(layoutOf(this.#kind), section, key));
    const isSettings = layoutOf(this.#kind).main !== DEFAULT;
    // The settings' own evaluator holds secrets sealed, and this object holds them redacted.
    if (isSettings && /^(secret|password)$/.test(name)) return result(exact);
    if (isSettings && section === 'cluster' && name === 'id')
      return result(this.api.evalContext().setting(section, name));
    const evaluator = this.#evaluator(scope, resolvesLate);
    if (!this.request.evaluate && name !== 'id')
      return result(exact ?? (scope ? undefined : evaluator.written(section, name)));
    if (scope && exact !== undefined) return result(evaluator.expand(section, exact).text);
    const text = evaluator.value(section, name)?.text;
    const isDefaultType = text === undefined && name === 'type' && evaluator.resourceIds().includes(section);
    return result(isDefaultType ? evaluator.driverId(section).split('.')[1] : text);
  }

  #evaluator(scope: string | undefined, resolvesLate: boolean): Evaluator {
    const { api, object } = this;
    const ownNode = this.#kind === 'node' ? object.metadata.name : api.evalContext().nodename;
    const isNode = scope !== undefined && !GROUP_SCOPES.includes(scope);
    const evalContext = api.evalContext().as(this.request.node.toLowerCase() || (isNode ? scope : ownNode));
    if (layoutOf(this.#kind).main !== DEFAULT && this.request.evaluate) return evalContext.evaluator;
    const evaluator = new Evaluator(configured(object), evalContext, api.catalog);
    const resources = own((object as Service).status?.instances, evalContext.nodename)?.resources;
    const safeKey = (id: string): Buffer | undefined =>
      valueOfKey(readData(api.mirror, api.vault, SAFE) ?? {}, id);
    return resolvesLate && api.caller.isRoot
      ? evaluator.withLate(
          lateLookupFor(evaluator.object.path, { safeKey, observationOf: (rid) => own(resources, rid) }),
        )
      : evaluator;
  }
}

export function readKeywords(
  api: ApiContext,
  object: KedgeObject,
  request: ReadKeywordsRequest,
): KeywordText[] {
  return new KeywordReader(api, redacted(object), request).readAll();
}
