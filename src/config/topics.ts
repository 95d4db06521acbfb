import type { Catalog } from './catalog.js';
import { objectKeywords } from './keywords/object.js';
import { resourceKeywords, subsetKeywords } from './keywords/resource.js';
import { SETTINGS } from './keywords/settings.js';
import type { Keyword, Keywords } from './language/keyword.js';

/** A set of keywords, as `explain` and the reference page present it. */
export interface Topic {
  name: string;
  summary: string;
  keywords: Keywords;
  isDriver: boolean;
}

export function topicsOf(catalog: Catalog): Topic[] {
  return [
    {
      name: 'service',
      summary:
        'The keywords of a service as a whole: the top of `spec`, or [DEFAULT]. Keywords of resources may be set here too, for all of them.',
      keywords: objectKeywords,
      isDriver: false,
    },
    {
      name: 'resource',
      summary: 'The keywords that every resource has.',
      keywords: resourceKeywords,
      isDriver: false,
    },
    {
      name: 'subset',
      summary:
        'The keywords of `subset#GROUP:NAME`, and of `subset#GROUP` for the resources that name no subset.',
      keywords: subsetKeywords,
      isDriver: false,
    },
    ...Object.entries(SETTINGS).map(([name, keywords]) => ({
      name,
      summary: `The keywords of [${name}] in cluster.conf and node.conf. A node's own win over the cluster's.`,
      keywords,
      isDriver: false,
    })),
    {
      name: 'network',
      summary: 'The keywords of a Network, or of [network#NAME] in cluster.conf and node.conf.',
      keywords: catalog.network.keywords,
      isDriver: false,
    },
    ...catalog.pools.map(({ types: [type, ...others], summary, keywords }) => ({
      name: `pool.${type}`,
      summary: `${summary}${others.length > 0 ? ` Its type is also spelled \`${others.join('`, `')}\`.` : ''}`,
      keywords,
      isDriver: false,
    })),
    ...catalog.drivers.map(({ id, summary, keywords }) => ({ name: id, summary, keywords, isDriver: true })),
  ];
}

export function typeName({ type }: Keyword): string {
  return type.candidates?.join(' | ') ?? type.name;
}

export function defaultText(keyword: Keyword): string {
  return keyword.required ? 'required' : (keyword.default ?? '');
}
