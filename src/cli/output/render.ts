import { stringify } from 'yaml';
import { UsageError } from '../context.js';
import { FORMATS } from '../options.js';
import { compileTemplate } from '../template/render.js';
import { compileColumns } from './columns.js';
import { flatJson } from './flat-json.js';
import { print, printJson, write } from './terminal.js';

export interface RenderOptions {
  output?: string;
  /** OpenSVC's older name for `output`. */
  format?: string;
}

/** Prints data in the format that was asked for. `human` gives the default form. Data that is costly comes as a function. */
export type Renderer = (data: unknown, human: () => string) => void;

/** Call before doing anything, so that a bad format is refused first. */
export function rendererFor({ output, format }: RenderOptions): Renderer {
  const chosen = output ?? format ?? 'table';
  if (['table', 'auto', 'human'].includes(chosen)) return (_, human) => print(human());
  const printData = dataPrinter(chosen);
  return (data) => printData(typeof data === 'function' ? data() : data);
}

function dataPrinter(format: string): (data: unknown) => void {
  if (format === 'json') return printJson;
  if (format === 'jsonline') return (data) => print(JSON.stringify(data));
  if (format === 'yaml')
    return (data) =>
      print(stringify(JSON.parse(JSON.stringify(data)), { version: '1.1', lineWidth: 0 }).trimEnd());
  if (format.startsWith('tab=')) {
    const columns = compileColumns(format.slice('tab='.length));
    return (data) => print(columns(data));
  }
  if (format === 'flat_json' || format === 'flat') return (data) => print(flatJson(data));
  if (!format.startsWith('template=')) throw new UsageError(`there is no format "${format}"; use ${FORMATS}`);
  const template = compileTemplate(format.slice('template='.length));
  return (data) => write(template(JSON.parse(JSON.stringify(data))));
}
