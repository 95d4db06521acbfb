import * as z from 'zod/mini';
import { readyCell } from '../../crds/conditions.js';
import {
  type DefinedVersion,
  type DefinitionSpec,
  definitionKind,
  versionOf,
} from '../../crds/definition.js';
import { BUILT_IN, findKind } from '../../crds/index.js';
import {
  age,
  ageColumn,
  type Column,
  type Kind,
  type KindDefinition,
  nameColumn,
  objectSchema,
} from '../../crds/kind.js';
import type { CommonStatus, KedgeObject } from '../../crds/meta.js';
import type { KindRegistry } from '../../crds/registry.js';
import { compileJsonPath } from '../util/json-path.js';
import { getOrAdd } from '../util/records.js';

// From CustomResourceDefinitions to kinds like the built-in ones.

type PrinterColumn = NonNullable<DefinedVersion['additionalPrinterColumns']>[number];

function columnOf({ name, type, jsonPath, priority = 0 }: PrinterColumn): Column<KedgeObject> {
  const select = compileJsonPath(jsonPath);
  return {
    header: name.toUpperCase(),
    isWide: priority > 0,
    cell(object, now) {
      const [value] = select(object);
      if (value === undefined || value === null) return '-';
      if (type === 'date' && !Number.isNaN(Date.parse(String(value)))) return age(String(value), now);
      return typeof value === 'object' ? JSON.stringify(value) : String(value);
    },
  };
}

const READY: Column<KedgeObject> = { header: 'READY', cell: readyCell };
/** What an object of a user's kind is doing, or waits for. */
export function messageOfCustom({ status, metadata }: KedgeObject): string {
  const { message } = (status ?? {}) as Partial<CommonStatus>;
  if (!metadata.deletionTimestamp) return message ?? 'No controller has looked at it yet.';
  return `Its deletion waits for ${metadata.finalizers?.join(', ')}.${message ? ` ${message}` : ''}`;
}

const MESSAGE: Column<KedgeObject> = { header: 'MESSAGE', cell: messageOfCustom };

function columnsOf({ additionalPrinterColumns = [], subresources }: DefinedVersion): Column<KedgeObject>[] {
  const own = additionalPrinterColumns.map(columnOf);
  const unlessOwn = (column: Column<KedgeObject>, applies: unknown): Column<KedgeObject>[] =>
    applies && !own.some(({ header }) => header === column.header) ? [column] : [];
  const hasStatus = subresources?.status;
  return [
    nameColumn,
    ...unlessOwn(READY, hasStatus),
    ...own,
    ...unlessOwn(ageColumn, true),
    ...unlessOwn(MESSAGE, hasStatus),
  ];
}

const kinds = new WeakMap<DefinitionSpec, Kind>();

/** The definition must have been admitted. */
export function kindDefinedBy(definition: DefinitionSpec): Kind {
  return getOrAdd(kinds, definition, (): Kind => {
    const [{ names, group, scope }, version] = [definition, versionOf(definition)];
    const apiVersion = `${group}/${version.name}`;
    const singular = names.singular ?? names.kind.toLowerCase();
    return {
      name: names.kind,
      short: names.kind.toLowerCase(),
      aliases: [...(names.shortNames ?? []), singular, `${singular}.${group}`, `${names.plural}.${group}`],
      apiVersion,
      definition,
      namespaced: scope === 'Namespaced',
      declarable: true,
      hasStatus: version.subresources?.status !== undefined,
      // Only the envelope. The spec is checked against the definition's own schema.
      schema: objectSchema(names.kind, '', { apiVersion, spec: z.record(z.string(), z.unknown()) }),
      columns: columnsOf(version),
    };
  });
}

export const definitionNameOf = ({ names, group }: KindDefinition): string => `${names.plural}.${group}`;

interface Lister {
  list<T extends KedgeObject>(kind: Kind<T>): T[];
}

const registries = new WeakMap<object, { definitions: DefinitionSpec[]; registry: KindRegistry }>();

/** The built-in kinds, and those that the store defines. */
export function kindsIn(reader: Lister): KindRegistry {
  const definitions = reader.list(definitionKind).map(({ spec }) => spec);
  const last = registries.get(reader);
  if (
    last?.definitions.length === definitions.length &&
    last.definitions.every((one, at) => one === definitions[at])
  )
    return last.registry;
  const registry = BUILT_IN.with(definitions.map(kindDefinedBy));
  registries.set(reader, { definitions, registry });
  return registry;
}

/** It reads the definitions only for a kind that is not built in. */
export const kindIn = (reader: Lister, spelling: string): Kind | undefined =>
  findKind(spelling) ?? kindsIn(reader).find(spelling);
