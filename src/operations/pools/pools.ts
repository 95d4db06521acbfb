import type { KeywordSpec, Section } from '../../../crds/keywords.js';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { type Pool, poolKind } from '../../../crds/pool.js';
import { volumeKind } from '../../../crds/volume.js';
import type { Catalog } from '../../config/catalog.js';
import { configured, Evaluator } from '../../config/evaluator.js';
import type { EvalContext } from '../../config/language/eval-context.js';
import {
  type Keywords,
  type KeywordTexts,
  parseKeywords,
  type Values,
} from '../../config/language/keyword.js';
import { DEFAULT, ENV, sectionsOf, splitScope } from '../../config/language/sections.js';
import type { LayoutRequest, PoolDriver, PoolUsage, PoolView } from '../../drivers/pool-driver.js';
import type { Reader } from '../../runtime/controller.js';
import { objectKey } from '../../store/objects.js';
import { isEmpty } from '../../util/records.js';
import { withDeadline } from '../../util/time.js';

const USAGE_MS = 20_000;

export type VolumeShape = Omit<LayoutRequest, 'template' | 'shared'>;

/** A Pool with its driver, as one node evaluates it. Making one throws if its keywords are not valid there. */
export class BoundPool {
  readonly name: string;
  readonly driver: PoolDriver;
  readonly capabilities: string[];
  readonly #values: Values<Keywords>;
  readonly #written: Map<string, string>;

  constructor(
    pool: Pick<Pool, 'kind' | 'spec' | 'apiVersion'> & { metadata: { name: string } },
    evalContext: EvalContext,
    catalog: Catalog,
  ) {
    const evaluator = new Evaluator(configured(pool), evalContext, catalog);
    const type = evaluator.value(DEFAULT, 'type')?.text ?? '';
    const driver = catalog.pool(type) as PoolDriver | undefined;
    if (!driver) throw new Error(`its type ${type} is not supported`);
    this.name = pool.metadata.name;
    this.driver = driver;
    this.#values = parseKeywords(driver.keywords, evaluator.texts(DEFAULT, driver.keywords).texts);
    this.#written = evaluator.object.sections.get(DEFAULT) ?? new Map();
    this.capabilities = driver.capabilities(this.#values);
  }

  get head(): string {
    return this.driver.head(this.#values);
  }

  usage({ host, array, signal }: Omit<PoolView, 'values'>): Promise<PoolUsage | undefined> {
    return withDeadline(USAGE_MS, signal, (limited) =>
      this.driver.usage({ values: this.#values, host, array, signal: limited }),
    );
  }

  /** The part of a Volume's spec that the pool gives. What the pool says for one node alone stays scoped. */
  layOut(shape: VolumeShape, reader: Reader): KeywordSpec {
    const shared = this.capabilities.includes('shared');
    const template = (path: string) => {
      // It is a Volume whether or not the path says so.
      const [name = '', ...before] = path.split('/').reverse();
      const namespace = before.findLast((part) => part !== volumeKind.short) ?? ROOT_NAMESPACE;
      const found = reader.get(volumeKind, objectKey({ namespace, name }));
      if (!found) throw new Error(`its template ${path} does not exist`);
      return sectionsOf(found.spec);
    };
    const under = (scope: string | undefined) =>
      this.driver.layout(this.#writtenUnder(scope), { ...shape, shared, template });
    const sections = structuredClone(under(undefined));
    for (const scope of new Set([...this.#written.keys()].flatMap((key) => splitScope(key).scope ?? []))) {
      for (const [id, keywords] of Object.entries(under(scope))) {
        const base = sections[id] ?? {};
        for (const [key, value] of Object.entries(keywords))
          if (value !== base[key]) base[`${key}@${scope}`] = value;
      }
    }
    const { [DEFAULT]: main, [ENV]: env, ...resources } = sections;
    const marks: Section = {
      ...(shared && { shared }),
      ...(this.capabilities.includes('volatile') && { volatile: true }),
    };
    return { ...main, pool: this.name, ...marks, ...(env && !isEmpty(env) && { env }), resources };
  }

  #writtenUnder(scope: string | undefined): KeywordTexts {
    const texts = Object.entries(this.driver.keywords).flatMap(([name, keyword]) => {
      const text =
        (scope && this.#written.get(`${name}@${scope}`)) || this.#written.get(name) || keyword.default;
      return text === undefined ? [] : [[name, text]];
    });
    return Object.fromEntries(texts);
  }
}

export function poolNamed(reader: Reader, name: string): Pool | undefined {
  return reader.get(poolKind, objectKey({ name }));
}

export function volumesIn(reader: Reader, pool: string): number {
  return reader.list(volumeKind).filter(({ spec, status }) => (status?.layout?.pool ?? spec.pool) === pool)
    .length;
}
