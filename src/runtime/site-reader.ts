import { nodeKind } from '../../crds/node.js';
import { type LocalSite, type Site, siteOf } from '../config/site.js';
import { sameJson } from '../util/records.js';
import type { Reader } from './controller.js';

/** The kinds that a site is made from. A controller that evaluates keywords reads them. */
export const SITE_KINDS = [nodeKind];

/** Gives this node's site. It is the same object for as long as nothing in it changes. */
export class SiteReader {
  #last: { facts: unknown; site: Site } | undefined;

  constructor(readonly local: LocalSite) {}

  read(reader: Reader): Site {
    const nodes = reader
      .list(nodeKind)
      .map(({ metadata }) => ({ name: metadata.name, labels: metadata.labels ?? {} }));
    if (!this.#last || !sameJson(this.#last.facts, nodes))
      this.#last = { facts: nodes, site: siteOf(this.local, nodes) };
    return this.#last.site;
  }
}
