import { CLUSTER_OBJECT, type Cluster, clusterKind } from '../../crds/cluster.js';
import { type Node, nodeKind } from '../../crds/node.js';
import type { Catalog } from '../config/catalog.js';
import { ClusterSite, type SiteFacts } from '../config/cluster-site.js';
import type { LocalSite } from '../config/language/site.js';
import { objectKey } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import type { Reader } from './controller.js';

/** The kinds that a site is made from. A controller that evaluates keywords reads them. */
export const SITE_KINDS = [nodeKind, clusterKind];
export const CLUSTER_KEY = objectKey({ name: CLUSTER_OBJECT });

/** The Cluster, and then the Nodes. */
type SiteObjects = [Cluster | undefined, ...Node[]];

const objectsIn = (reader: Reader): SiteObjects => [
  reader.get(clusterKind, CLUSTER_KEY),
  ...reader.list(nodeKind),
];

function factsOf([cluster, ...nodes]: SiteObjects): SiteFacts {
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

/** Gives this node's site. It is the same object for as long as nothing in it changes. */
export class SiteReader {
  #last: { objects: SiteObjects; facts: SiteFacts; site: ClusterSite } | undefined;

  constructor(
    readonly local: LocalSite,
    private readonly catalog: Catalog,
  ) {}

  read(reader: Reader): ClusterSite {
    const [objects, last] = [objectsIn(reader), this.#last];
    if (last?.objects.length === objects.length && last.objects.every((one, index) => one === objects[index]))
      return last.site;
    const facts = factsOf(objects);
    const site =
      last && sameJson(last.facts, facts) ? last.site : new ClusterSite(this.local, this.catalog, facts);
    this.#last = { objects, facts, site };
    return site;
  }

  /** A site that is not kept. */
  readOnce(reader: Reader): ClusterSite {
    return new ClusterSite(this.local, this.catalog, factsOf(objectsIn(reader)));
  }
}
