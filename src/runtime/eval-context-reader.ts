import { CLUSTER_OBJECT, type Cluster, clusterKind } from '../../crds/cluster.js';
import { type Node, nodeKind } from '../../crds/node.js';
import type { Catalog } from '../config/catalog.js';
import { ClusterEvalContext, type ClusterFacts } from '../config/cluster-eval-context.js';
import type { LocalNode } from '../config/language/eval-context.js';
import { objectKey } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import type { Reader } from './controller.js';

/** The kinds that an evaluation context is made from. A controller that evaluates keywords reads them. */
export const EVAL_CONTEXT_KINDS = [nodeKind, clusterKind];
export const CLUSTER_KEY = objectKey({ name: CLUSTER_OBJECT });

/** The Cluster, and then the Nodes. */
type ClusterObjects = [Cluster | undefined, ...Node[]];

const objectsIn = (reader: Reader): ClusterObjects => [
  reader.get(clusterKind, CLUSTER_KEY),
  ...reader.list(nodeKind),
];

function factsOf([cluster, ...nodes]: ClusterObjects): ClusterFacts {
  return {
    cluster: cluster && { uid: cluster.metadata.uid, spec: cluster.spec },
    nodes: nodes.map(({ metadata, spec, status }) => ({
      name: metadata.name,
      labels: metadata.labels ?? {},
      spec,
      dnsAddresses: status?.dnsAddresses,
    })),
  };
}

/** Gives this node's evaluation context, which is the same object while nothing in it changes. */
export class EvalContextReader {
  #last: { objects: ClusterObjects; facts: ClusterFacts; evalContext: ClusterEvalContext } | undefined;

  constructor(
    readonly local: LocalNode,
    private readonly catalog: Catalog,
  ) {}

  read(reader: Reader): ClusterEvalContext {
    const [objects, last] = [objectsIn(reader), this.#last];
    if (last?.objects.length === objects.length && last.objects.every((one, index) => one === objects[index]))
      return last.evalContext;
    const facts = factsOf(objects);
    const evalContext =
      last && sameJson(last.facts, facts)
        ? last.evalContext
        : new ClusterEvalContext(this.local, this.catalog, facts);
    this.#last = { objects, facts, evalContext };
    return evalContext;
  }

  /** An evaluation context that is not kept. */
  readOnce(reader: Reader): ClusterEvalContext {
    return new ClusterEvalContext(this.local, this.catalog, factsOf(objectsIn(reader)));
  }
}
