import type { KedgeObject } from '../../../crds/meta.js';
import { refOf } from '../../client/client.js';
import { applyEdits, type Edit, parseAssignment } from '../../config/edits.js';
import { pathOf } from '../../config/language/object-path.js';
import { layoutOf } from '../../config/language/sections.js';
import { isFiltering, type ResourceFilter } from '../../config/selector/resources.js';
import { KedgeError, messageOf, type Problem } from '../../errors.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { tell } from '../output/terminal.js';
import { forEachObject, nameOf, type Selection, selectedObjects, selectedOfKinds } from './selection.js';

export interface KeywordOptions extends Selection, ResourceFilter, RenderOptions {
  kw?: string[];
  /** OpenSVC 2's spelling: `--param KEY --value TEXT`. */
  param?: string;
  value?: string;
  section?: string[];
  eval?: boolean;
  impersonate?: string;
}

export function parseAssignments(texts: readonly string[]): Edit[] {
  try {
    return texts.map(parseAssignment);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

function tellProblems(object: KedgeObject, severity: string, problems: readonly Problem[]): void {
  const { main, nested } = layoutOf(pathOf(object).kind);
  for (const { path, message } of problems) {
    const parts = path.slice(path[1] === nested ? 2 : 1);
    const key = path[0] === 'spec' && path.length === 2 ? [main, ...parts] : parts;
    tell(`${severity}: ${nameOf(object)}: ${key.length > 0 ? `${key.join('.')}: ` : ''}${message}`);
  }
}

export async function editAll(
  cli: Cli,
  objects: readonly KedgeObject[],
  edits: Edit[],
  resources: ResourceFilter,
): Promise<void> {
  const client = await cli.client();
  const { finish } = await forEachObject(objects, async (object) => {
    try {
      tellProblems(
        object,
        'warning',
        (await client.config.editKeywords({ ref: refOf(object), edits, resources })).warnings,
      );
    } catch (error) {
      if (!(error instanceof KedgeError) || error.problems.length === 0) throw error;
      tellProblems(object, 'error', error.problems);
      tell(`${nameOf(object)} is unchanged`);
      throw new Reported();
    }
  });
  finish();
}

export async function set(cli: Cli, options: KeywordOptions): Promise<void> {
  const { kw = [], param, value } = options;
  const edits = parseAssignments([
    ...kw,
    ...(param !== undefined && value !== undefined ? [`${param}=${value}`] : []),
  ]);
  if (edits.length === 0) throw new UsageError('say what to set with --kw [section.]keyword=value');
  await editAll(cli, await selectedObjects(cli, options), edits, options);
}

export async function unset(cli: Cli, options: KeywordOptions): Promise<void> {
  const { kw = [], param, section = [] } = options;
  const keys = [...kw, ...(param === undefined ? [] : [param])];
  if (keys.some((key) => key.includes('='))) throw new UsageError('unset takes a keyword without a value');
  const edits = [
    ...keys.map((key): Edit => ({ key, operator: 'unset' })),
    ...section.map((key): Edit => ({ key, operator: 'drop' })),
  ];
  if (edits.length === 0)
    throw new UsageError('say what to remove with --kw [section.]keyword or --section NAME');
  await editAll(cli, await selectedObjects(cli, options), edits, options);
}

export async function setDisabled(cli: Cli, options: KeywordOptions, isDisabled: boolean): Promise<void> {
  const edit: Edit =
    !isDisabled && isFiltering(options)
      ? { key: 'disable', operator: 'unset' }
      : { key: 'disable', operator: '=', value: String(isDisabled) };
  await editAll(
    cli,
    await selectedOfKinds(cli, options, ['svc', 'vol'], isDisabled ? 'disable' : 'enable'),
    [edit],
    options,
  );
}

export async function get(cli: Cli, options: KeywordOptions): Promise<void> {
  const render = rendererFor(options);
  const keys = [...(options.kw ?? []), ...(options.param === undefined ? [] : [options.param])];
  const client = await cli.client();
  const objects = await selectedObjects(cli, options);
  const { results, finish } = await forEachObject(objects, async (object) => {
    const { keywords } = await client.config.readKeywords({
      ref: refOf(object),
      keys,
      evaluate: options.eval,
      node: options.impersonate,
    });
    return keywords.map(({ key, text }) => ({ object: nameOf(object), keyword: key, value: text }));
  });
  const entries = results.flat();
  const isBare = objects.length === 1 && keys.length === entries.length;
  const table = (): string[][] => [
    ['OBJECT', 'KEYWORD', 'VALUE'],
    ...entries.map(({ object, keyword, value }) => [object, keyword, value ?? '']),
  ];
  if (entries.length > 0)
    render(entries, () =>
      isBare ? entries.map(({ value }) => `${value ?? ''}\n`).join('') : formatTable(table()),
    );
  finish();
}

export async function printConfig(cli: Cli, options: KeywordOptions): Promise<void> {
  const render = rendererFor(options);
  const [{ writeIniDocuments }, { parseIni }] = await Promise.all([
    import('../../manifest/write.js'),
    import('../../manifest/ini-reader.js'),
  ]);
  const client = await cli.client();
  const objects = await selectedObjects(cli, options);
  const shown = await Promise.all(
    objects.map(async (object) => {
      if (!options.eval) return object;
      const { keywords } = await client.config.readKeywords({
        ref: refOf(object),
        evaluate: true,
        node: options.impersonate,
      });
      const edits = keywords.flatMap(({ key, text }): Edit[] =>
        text === undefined ? [] : [{ key, operator: '=', value: text }],
      );
      return applyEdits({ ...object, spec: {} }, edits);
    }),
  );
  const sections = shown.map((object) => {
    const entries = [...parseIni(writeIniDocuments([object])).sections];
    return Object.fromEntries(
      entries.map(([name, section]) => [
        name,
        Object.fromEntries([...section.entries].map(([key, { value }]) => [key, value])),
      ]),
    );
  });
  const data =
    shown.length === 1
      ? sections[0]
      : Object.fromEntries(shown.map((object, index) => [nameOf(object), sections[index]]));
  render(data, () => writeIniDocuments(shown));
}
