import type { ActiveCondition } from '../../../crds/conditions.js';
import type { Service } from '../../../crds/service.js';
import { specInForce } from '../../../crds/service.js';
import { type Catalog, groupOf } from '../../../src/config/catalog.js';
import { shortDigest, watchedDataOf } from '../../../src/config/data-uses.js';
import { configuredInForce, Evaluator } from '../../../src/config/evaluator.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { boolean } from '../../../src/config/language/converters.js';
import type { EvalContext } from '../../../src/config/language/eval-context.js';
import type { DataUse } from '../../../src/config/language/keyword.js';
import { DEFAULT } from '../../../src/config/language/sections.js';
import { messageOf } from '../../../src/errors.js';
import { objectKey } from '../../../src/store/objects.js';

/** What a service's keywords say about where it may run. */
export interface Evaluation {
  /** Absent if the configuration gives none that can be trusted. */
  values?: ObjectValues;
  /** `nodes` as it was written. */
  nodesText?: string;
  problem?: ActiveCondition;
  /** The nodes on which it is disabled, unless that is all of them. */
  disabledOn?: string[];
  /** The Volumes that it uses. */
  volumes?: { name: string; allowsEmpty: boolean }[];
  /** Of the spec in force. */
  specDigest?: string;
  /** The data whose change restarts something, on any of its nodes. */
  watchedData?: DataUse[];
  /** Of a Volume. */
  isShared?: boolean;
}

/**
 * Evaluates services, and remembers the results: most passes are caused by a status. The controllers of
 * Services and Volumes share one, as each asks about the other's objects and hears only of its own going.
 */
export class Evaluations {
  readonly #known = new Map<
    string,
    { generationId: string; evalContext: EvalContext; evaluation: Evaluation }
  >();

  constructor(private readonly catalog: Catalog) {}

  of(service: Service, evalContext: EvalContext): Evaluation {
    const { uid, generation, homeNode = evalContext.nodename } = service.metadata;
    const [key, generationId] = [`${service.kind} ${objectKey(service.metadata)}`, `${uid}/${generation}`];
    const last = this.#known.get(key);
    if (last?.generationId === generationId && last.evalContext === evalContext) return last.evaluation;
    // As its home node, so that the result is the same whichever node leads.
    const on = (node: string): Evaluator => this.evaluatorOn(node, service, evalContext);
    const evaluation = decide(on(homeNode));
    const spec = specInForce(service);
    evaluation.specDigest = shortDigest(spec);
    if (evaluation.values && JSON.stringify(spec).includes('restart_on_change'))
      evaluation.watchedData = watchedDataOn(evaluation.values, on);
    if (evaluation.values && Object.keys(spec).some((keyword) => /^disable(@|$)/.test(keyword))) {
      const { nodes, drpnodes } = evaluation.values;
      const disabled = [...nodes, ...drpnodes].filter((node) => decide(on(node)).values?.disable);
      if (!nodes.every((node) => disabled.includes(node))) evaluation.disabledOn = disabled;
    }
    this.#known.set(key, { generationId, evalContext, evaluation });
    return evaluation;
  }

  evaluatorOn(node: string, service: Service, evalContext: EvalContext): Evaluator {
    return new Evaluator(
      configuredInForce(service),
      node === evalContext.nodename ? evalContext : evalContext.as(node),
      this.catalog,
    );
  }

  forget(kind: string, key: string): void {
    this.#known.delete(`${kind} ${key}`);
  }
}

function watchedDataOn({ nodes, drpnodes }: ObjectValues, on: (node: string) => Evaluator): DataUse[] {
  return [...nodes, ...drpnodes].flatMap((node) => {
    try {
      return watchedDataOf(on(node));
    } catch {
      // That node's instance says that its configuration is not valid.
      return [];
    }
  });
}

function decide(evaluator: Evaluator): Evaluation {
  try {
    const values = evaluator.objectValues();
    const isSet = (section: string, key: string): boolean =>
      boolean.parse(evaluator.value(section, key)?.text || 'false');
    const storage = evaluator
      .resourceIds()
      .filter((rid) => ['volume', 'disk', 'fs'].includes(groupOf(rid)) && !isSet(rid, 'disable'));
    const isVolume = evaluator.object.path.kind === 'vol';
    const driverOf = (rid: string) => evaluator.catalog.driver(evaluator.driverId(rid));
    const locationOf = (rid: string) => driverOf(rid)?.dataLocation;
    const keeping = isVolume ? storage.filter((rid) => (locationOf(rid) ?? 'server') === 'server') : [];
    const [base] = keeping.filter((rid) => groupOf(rid) !== 'fs').concat(keeping);
    return {
      values,
      nodesText: evaluator.written(DEFAULT, 'nodes') ?? values.nodes.join(' '),
      volumes: storage
        .filter((rid) => groupOf(rid) === 'volume')
        .map((rid) => ({
          name: evaluator.value(rid, 'name')?.text ?? '',
          allowsEmpty: isSet(rid, 'allow_empty'),
        })),
      // What its storage stands on decides, and a network filesystem is the same from everywhere.
      isShared:
        keeping.some((rid) => driverOf(rid)?.isReplicatedDisk) ||
        (base !== undefined && (isSet(base, 'shared') || locationOf(base) === 'server')),
    };
  } catch (error) {
    const message = `The configuration is not valid: ${messageOf(error)}.`;
    return { problem: { phase: 'stalled', reason: 'InvalidConfig', message } };
  }
}

/** The evaluation, given the nodes that can run services. */
export function amongNodes(
  { values, nodesText, problem }: Evaluation,
  members: readonly string[],
): Evaluation {
  if (!values || [...values.nodes, ...values.drpnodes].some((node) => members.includes(node)))
    return { values, problem };
  const message = `No node matches nodes = ${nodesText}; the nodes are: ${members.join(', ')}.`;
  // A name that the cluster has never heard of is a typo, and no reason to stop anything.
  return {
    values: values.nodes.length > 0 ? values : undefined,
    problem: { phase: 'stalled', reason: 'NoNode', message },
  };
}
