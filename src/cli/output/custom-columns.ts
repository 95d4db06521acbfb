import type { Column } from '../../../crds/kind.js';
import { outermost } from '../../util/json-path.js';
import { quoted } from '../../util/text.js';
import { UsageError } from '../context.js';
import { compileFieldPath, textOf } from './field-paths.js';
import { NONE } from './table.js';

// kubectl's `-o custom-columns=HEADER:PATH,...`.

function columnOf(header: string, path: string): Column<unknown> {
  const select = compileFieldPath(path);
  return {
    header,
    cell(item) {
      const values = select(item).filter((value) => value !== undefined && value !== null);
      return values.length > 0 ? values.map(textOf).join(',') : NONE;
    },
  };
}

export function columnsInLine(text: string): Column<unknown>[] {
  const ends = [...outermost(text, ','), text.length];
  return ends.map((end, index) => {
    const column = text.slice((ends[index - 1] ?? -1) + 1, end);
    const [, header = '', path] = /^([^:]*):(.+)$/s.exec(column) ?? [];
    if (!path)
      throw new UsageError(
        `${quoted(column)} is not a column; write HEADER:PATH, such as NAME:.metadata.name`,
      );
    return columnOf(header, path);
  });
}

export function columnsInFile(text: string): Column<unknown>[] {
  const [headers = [], paths = [], ...rest] = text
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/));
  if (headers.length !== paths.length || rest.length > 0)
    throw new UsageError('a file of columns has one line of headers, and one line with as many paths');
  return headers.map((header, index) => columnOf(header, paths[index] ?? ''));
}
