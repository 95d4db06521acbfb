import { readFileSync } from 'node:fs';
import { findKind } from '../../../crds/index.js';
import type { Column } from '../../../crds/kind.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../../crds/meta.js';
import { messageOf } from '../../errors.js';
import { UsageError } from '../context.js';
import { sessionNamespace } from '../options.js';
import { print, printJson, write } from './terminal.js';

// The values of `-o` for commands that print objects.

export type Format =
  | { type: 'table'; isWide?: boolean; columns?: Column<unknown>[] }
  | { type: 'json' | 'yaml' | 'ini' }
  | { type: 'name' }
  | { type: 'text'; render(data: unknown): string };

function readFormatFile(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new UsageError(`the format cannot be read from ${path}: ${messageOf(error)}`);
  }
}

/** Call before doing anything, so that a bad format is refused first. The grammar has checked its name. */
export async function compileFormat(output: string): Promise<Format> {
  if (output === 'table' || output === 'wide') return { type: 'table', isWide: output === 'wide' };
  if (output === 'json' || output === 'yaml' || output === 'ini' || output === 'name')
    return { type: output };
  const [, name, isInFile, given = ''] = /^([\w-]+?)(-file)?=(.*)$/s.exec(output) ?? [];
  const text = isInFile ? readFormatFile(given) : given;
  if (name === 'go-template') {
    const template = (await import('../template/render.js')).compileTemplate(text);
    return { type: 'text', render: (data) => template(JSON.parse(JSON.stringify(data))) };
  }
  if (name === 'custom-columns') {
    const { columnsInFile, columnsInLine } = await import('./custom-columns.js');
    return { type: 'table', columns: isInFile ? columnsInFile(text) : columnsInLine(text) };
  }
  const { compilePathTemplate } = await import('./path-template.js');
  return { type: 'text', render: compilePathTemplate(text, name === 'jsonpath-as-json') };
}

/** The path by which other commands find the object again. */
export function fullNameOf({ kind, metadata: { namespace, name } }: KedgeObject): string {
  const isImplied =
    !namespace || (namespace === ROOT_NAMESPACE && (sessionNamespace() ?? namespace) === namespace);
  return `${isImplied ? '' : `${namespace}/`}${findKind(kind)?.short ?? kind.toLowerCase()}/${name}`;
}

type DataFormat = Exclude<Format, { type: 'table' }>;

async function printData(format: DataFormat, data: object, objects: KedgeObject[]): Promise<void> {
  if (format.type === 'json') return printJson(data);
  if (format.type === 'text') return write(format.render(data));
  if (format.type === 'name') return print(objects.map(fullNameOf).join('\n'));
  const { toYaml, writeIniDocuments } = await import('../../manifest/write.js');
  print(format.type === 'yaml' ? toYaml(data) : writeIniDocuments(objects));
}

export const printObject = (format: DataFormat, object: KedgeObject): Promise<void> =>
  printData(format, object, [object]);

export const printList = (format: DataFormat, items: KedgeObject[]): Promise<void> =>
  printData(format, { items }, items);
