import { isRecord, own } from '../../util/records.js';
import { quoted } from '../../util/text.js';
import { UsageError } from '../context.js';
import { formatTable } from './table.js';

// OpenSVC 3's `-o tab=HEADER:.field,...`, for plain paths of fields and indexes.

const COLUMN = /^(?:([^:]*):)?\{?\.?((?:[\w#/-]+|\[\d+\])(?:\.[\w#/-]+|\[\d+\])*)\}?$/;

function cellOf(item: unknown, path: readonly string[]): string {
  const value = path.reduce<unknown>(
    (within, step) =>
      Array.isArray(within) ? within[Number(step)] : isRecord(within) ? own(within, step) : undefined,
    item,
  );
  if (value === undefined || value === null) return '-';
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

export function compileColumns(text: string): (data: unknown) => string {
  const columns = text.split(',').map((column) => {
    const [, header = '', path] = COLUMN.exec(column) ?? [];
    if (!path) throw new UsageError(`${quoted(column)} is not a column; write HEADER:.field.field`);
    return { header, path: path.split(/[.[\]]+/).filter(Boolean) };
  });
  const headers = columns.some(({ header }) => header) ? [columns.map(({ header }) => header)] : [];
  return (data) => {
    const items: unknown[] = [isRecord(data) && Array.isArray(data.items) ? data.items : data].flat();
    return formatTable([...headers, ...items.map((item) => columns.map(({ path }) => cellOf(item, path)))]);
  };
}
