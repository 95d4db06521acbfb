import { type DataObject, dataKeys } from '../../../crds/data.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../../crds/meta.js';
import type { Service } from '../../../crds/service.js';
import { RUNNABLE_KINDS } from '../../../crds/volume.js';
import type { Catalog } from '../../config/catalog.js';
import { dataUsesOf, pathOfUse, type ResourceUse } from '../../config/data-uses.js';
import { configuredInForce, Evaluator } from '../../config/evaluator.js';
import { describeUsers } from '../../config/in-use.js';
import type { EvalContext } from '../../config/language/eval-context.js';
import { pathOf } from '../../config/language/object-path.js';
import type { IndexedProblem } from '../../errors.js';
import type { DataUser } from '../../gen/kedge/v1/effect.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import type { Reader } from '../../runtime/controller.js';
import { Overlay } from '../../runtime/overlay.js';
import { DATA_KINDS } from '../../secrets/data-reader.js';
import { markedForDeletion } from '../../store/objects.js';
import { globMatcher, hasGlob } from '../../util/glob.js';
import { getOrAdd, groupBy } from '../../util/records.js';
import { compareText, quoted } from '../../util/text.js';
import type { WriteServices } from '../context.js';
import { type Applied, changedBy } from './apply.js';

// Which Services and Volumes use a Config or Secret. They are always in its namespace.

interface Usage {
  service: Service;
  use: ResourceUse;
}

export const isData = (object: KedgeObject): boolean => DATA_KINDS.some(({ name }) => name === object.kind);

export const refTo = ({ kind, metadata: { namespace = '', name } }: KedgeObject): ObjectRef => ({
  kind,
  namespace,
  name,
});

/** A command deletes each object by a call of its own, and these must not each evaluate every service. */
const evaluated = new WeakMap<Service, { evalContext: EvalContext; uses: ResourceUse[] }>();

/** What a node cannot evaluate uses nothing there, and its status says that it is not valid. */
function unlessInvalid<T>(evaluate: () => T[]): T[] {
  try {
    return evaluate();
  } catch {
    return [];
  }
}

const coversKey = ({ key: used }: ResourceUse, key: string): boolean =>
  hasGlob(used) ? globMatcher(used.replaceAll('*', '**'))(key) : used === key;

/** An index of one snapshot. A namespace is evaluated when it is first asked about. */
export class DataUsers {
  readonly #usages = new Map<string, Map<string, Usage[]>>();
  readonly #contexts = new Map<string, EvalContext>();
  #byNamespace: Map<string | undefined, Service[]> | undefined;

  constructor(
    private readonly reader: Reader,
    private readonly evalContext: EvalContext,
    private readonly catalog: Catalog,
  ) {}

  /** A scaled service stands for its slices, and what is being deleted does not count. */
  servicesOf(data: KedgeObject): Service[] {
    return [...new Set(this.#usagesOf(data).map(({ service }) => service))];
  }

  /** Of the whole object, or of one key. */
  of(data: KedgeObject, key?: string): DataUser[] {
    const usages = this.#usagesOf(data).filter(({ use }) => key === undefined || coversKey(use, key));
    return [...groupBy(usages, ({ service }) => service)]
      .sort(([a], [b]) => compareText(a.metadata.name, b.metadata.name))
      .map(([service, own]) => ({ ref: refTo(service), rids: [...new Set(own.map(({ use }) => use.rid))] }));
  }

  #usagesOf(data: KedgeObject): Usage[] {
    const { namespace = ROOT_NAMESPACE, kind, name } = pathOf(data);
    this.#byNamespace ??= groupBy(
      RUNNABLE_KINDS.flatMap((runnable) => this.reader.list(runnable)).filter(
        ({ metadata }) => !metadata.deletionTimestamp && !metadata.scalerUid,
      ),
      ({ metadata }) => metadata.namespace,
    );
    const services = this.#byNamespace.get(namespace) ?? [];
    const usages = getOrAdd(this.#usages, namespace, () =>
      groupBy(
        services.flatMap((service) => this.#usesOf(service).map((use) => ({ service, use }))),
        ({ use }) => pathOfUse(use),
      ),
    );
    return usages.get(`${kind}/${name}`) ?? [];
  }

  #usesOf(service: Service): ResourceUse[] {
    const { evalContext } = this;
    const known = evaluated.get(service);
    if (known?.evalContext === evalContext) return known.uses;
    const object = configuredInForce(service);
    const on = (node: string): Evaluator =>
      new Evaluator(
        object,
        getOrAdd(this.#contexts, node, () => evalContext.as(node)),
        this.catalog,
      );
    const uses = unlessInvalid(() => {
      const { nodes, drpnodes } = on(service.metadata.homeNode ?? evalContext.nodename).objectValues();
      return [...nodes, ...drpnodes].flatMap((node) => unlessInvalid(() => dataUsesOf(on(node))));
    });
    evaluated.set(service, { evalContext, uses });
    return uses;
  }
}

function removedKeys({ object, previous }: Applied): string[] {
  if (!previous || previous === object || !isData(object)) return [];
  const kept = new Set(dataKeys((object as DataObject).spec));
  return dataKeys((previous as DataObject).spec).filter((key) => !kept.has(key));
}

/** Of the keys that an apply removes, those that are still in use after it. `leaving` is deleted along with it. */
export function lostKeyWarnings(
  api: WriteServices,
  applied: readonly Applied[],
  leaving: readonly KedgeObject[] = [],
): IndexedProblem[] {
  const removed = applied.flatMap((one, index) => removedKeys(one).map((key) => ({ ...one, index, key })));
  if (removed.length === 0) return [];
  const after = new Overlay(api.mirror, [...changedBy(applied), ...leaving.map(markedForDeletion)]);
  const users = new DataUsers(after, api.evalContext(), api.catalog);
  return removed.flatMap(({ object, index, key }) => {
    const left = users.of(object, key);
    const message = `the key ${quoted(key)} is removed, but ${describeUsers(left)}`;
    return left.length > 0 ? { index, path: [], message } : [];
  });
}
