import { UsageError } from './context.js';
import { flatJson } from './flat-json.js';
import { print, printJson, write } from './output.js';
import { compileTemplate } from './template/render.js';

export interface RenderOptions {
  output?: string;
  /** OpenSVC's older name for `output`. */
  format?: string;
}

/** Prints data in the format that was asked for. `human` gives the default form. */
export type Renderer = (data: unknown, human: () => string) => void;

/** Call before doing anything, so that a bad format is refused first. */
export function rendererFor({ output, format }: RenderOptions): Renderer {
  const chosen = output ?? format ?? 'table';
  if (['table', 'auto', 'human'].includes(chosen)) return (_, human) => print(human());
  if (chosen === 'json') return (data) => printJson(data);
  if (chosen === 'flat_json' || chosen === 'flat') return (data) => print(flatJson(data));
  if (!chosen.startsWith('template='))
    throw new UsageError(`there is no format "${chosen}"; use table, json, flat_json or template=TEXT`);
  const template = compileTemplate(chosen.slice('template='.length));
  return (data) => write(template(JSON.parse(JSON.stringify(data))));
}
