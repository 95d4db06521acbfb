import * as z from 'zod/mini';
import { KINDS } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import { networkKind } from '../../crds/network.js';
import { poolKind } from '../../crds/pool.js';
import { runnableKind, volumeKind } from '../../crds/volume.js';
import { groupBy } from '../util/records.js';
import {
  type Catalog,
  CONFIG_SYNC_SECTION,
  DEFAULT_TYPES,
  type DriverDeclaration,
  groupOf,
  poolKeywords,
} from './catalog.js';
import { SETTINGS } from './keywords/settings.js';
import { stonithKeywords } from './keywords/stonith.js';
import type { Keyword, Keywords } from './language/keyword.js';
import { layoutOf } from './language/sections.js';

// JSON Schemas for editors: each kind's zod schema, with the keyword declarations filled in.

type Schema = Record<string, unknown>;

const SCALARS = ['string', 'number', 'boolean', 'null'];
const REFERENCE = { type: 'string', pattern: '\\{' };
const FREE_VALUE = { type: [...SCALARS, 'array'] };

function valueSchema({ type, text, default: fallback, example }: Keyword): Schema {
  const choices = type.candidates ?? (type.isBoolean ? [true, false] : undefined);
  const scalar = { type: type.listable ? [...SCALARS, 'array'] : SCALARS };
  return {
    description: text,
    ...(choices ? { anyOf: [{ enum: choices }, type.candidates ? REFERENCE : scalar] } : scalar),
    ...(fallback && { default: fallback }),
    ...(example && { examples: [example] }),
  };
}

/** `described` are keywords that an enclosing schema describes, so that they need only be allowed. */
function sectionSchema(keywords: Keywords, extra: Schema = {}, described: Keywords = {}): Schema {
  const known = new Set(Object.values(described));
  const spellings = Object.entries(keywords).flatMap(([name, keyword]) =>
    [name, ...(keyword.aliases ?? [])].map((spelling) => [spelling, keyword] as const),
  );
  const scopable = spellings
    .filter(([, keyword]) => keyword.scopable !== false)
    .map(([spelling]) => spelling);
  return {
    type: ['object', 'null'],
    properties: {
      ...Object.fromEntries(
        spellings.map(([spelling, keyword]) => [spelling, known.has(keyword) || valueSchema(keyword)]),
      ),
      ...extra,
    },
    patternProperties: { [`^(${scopable.join('|')})@`]: FREE_VALUE },
    additionalProperties: false,
  };
}

function groupSchema(group: string, drivers: DriverDeclaration[], catalog: Catalog): Schema {
  if (group === 'volume') return sectionSchema(catalog.keywordsOf(group).keywords);
  const typeOf = ({ id }: DriverDeclaration): string => id.slice(group.length + 1);
  const type = {
    description: `The driver: ${drivers.map(({ id }) => id).join(', ')}.`,
    anyOf: [{ enum: drivers.map(typeOf) }, REFERENCE],
  };
  const alike = drivers.flatMap((driver) => {
    const same = drivers.filter(({ keywords }) => keywords === driver.keywords);
    return same[0] === driver ? { driver, types: same.map(typeOf) } : [];
  });
  return {
    properties: sectionSchema(catalog.common.keywords, { type }).properties,
    type: ['object', 'null'],
    allOf: alike.map(({ driver, types }) => ({
      if: {
        type: 'object',
        properties: { type: types.length > 1 ? { enum: types } : { const: typeOf(driver) } },
        required: types.includes(DEFAULT_TYPES[group] ?? '') ? [] : ['type'],
      },
      // biome-ignore lint/suspicious/noThenProperty: it is JSON Schema's keyword, and the value is never awaited
      then: sectionSchema(catalog.keywordsOf(driver.id).keywords, { type: true }, catalog.common.keywords),
    })),
  };
}

function serviceSpecSchema(catalog: Catalog): Schema {
  const groups = [...groupBy(catalog.drivers, ({ id }) => groupOf(id.replace('.', '#')))];
  return sectionSchema(catalog.defaults.keywords, {
    env: {
      description: 'Free values for references such as {env.port}.',
      type: ['object', 'null'],
      additionalProperties: FREE_VALUE,
    },
    resources: {
      description: 'The resources by id, such as app#1.',
      type: ['object', 'null'],
      properties: { [CONFIG_SYNC_SECTION]: { description: 'Accepted for OpenSVC 2, and ignored.' } },
      patternProperties: {
        ...Object.fromEntries(
          groups.map(([group, drivers]) => [`^${group}#`, groupSchema(group, drivers, catalog)]),
        ),
        '^subset#': sectionSchema(catalog.subset.keywords),
        '^stonith#': sectionSchema(stonithKeywords),
      },
      additionalProperties: false,
    },
  });
}

function settingsSpec({ short }: Kind): { spec?: Schema } {
  const { main } = layoutOf(short);
  const { [main]: keywords, ...others } = SETTINGS;
  if (!keywords) return {};
  const sections = {
    type: 'object',
    patternProperties: Object.fromEntries(
      Object.entries(others).map(([id, section]) => [`^${id.replace('#N', '#.+')}$`, sectionSchema(section)]),
    ),
    additionalProperties: false,
  };
  return {
    spec: sectionSchema(keywords, { env: { type: 'object', additionalProperties: FREE_VALUE }, sections }),
  };
}

export function kindSchema(kind: Kind, catalog: Catalog): Schema {
  const schema = z.toJSONSchema(kind.schema, { target: 'draft-7' });
  let spec = runnableKind(kind.name) ? { spec: serviceSpecSchema(catalog) } : settingsSpec(kind);
  if (kind === volumeKind) spec = { spec: { $ref: 'service.json#/properties/spec' } };
  if (kind === networkKind) spec = { spec: sectionSchema(catalog.network.keywords) };
  if (kind === poolKind)
    spec = {
      spec: sectionSchema(
        Object.assign({}, ...catalog.pools.map(({ keywords }) => keywords), poolKeywords(catalog.pools)),
      ),
    };
  return { title: kind.name, ...schema, properties: { ...schema.properties, ...spec } };
}

/** By file name: one schema for each kind, and `kedge.json` for any manifest. */
export function jsonSchemas(catalog: Catalog): Map<string, Schema> {
  const fileOf = (kind: Kind): string => `${kind.name.toLowerCase()}.json`;
  const declarable = KINDS.filter((kind) => kind.declarable);
  const any = {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'Kedge manifest',
    type: 'object',
    required: ['apiVersion', 'kind', 'metadata'],
    properties: { kind: { enum: declarable.map(({ name }) => name) } },
    allOf: declarable.map((kind) => ({
      if: { properties: { kind: { const: kind.name } }, required: ['kind'] },
      // biome-ignore lint/suspicious/noThenProperty: as above
      then: { $ref: fileOf(kind) },
    })),
  };
  return new Map([
    ['kedge.json', any],
    ...KINDS.map((kind) => [fileOf(kind), kindSchema(kind, catalog)] as const),
  ]);
}
