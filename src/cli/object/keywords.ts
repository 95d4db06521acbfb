import type { KedgeObject } from '../../../crds/meta.js';
import { refOf } from '../../client/client.js';
import { driverIdOf, groupOf } from '../../config/catalog.js';
import {
  applyEdits,
  describeEmptyGroup,
  type Edit,
  parseAssignment,
  sectionsNamed,
} from '../../config/edits.js';
import { pathOf } from '../../config/language/object-path.js';
import { layoutOf, sectionsOf, splitKeyName } from '../../config/language/sections.js';
import { isFiltering, type ResourceFilter } from '../../config/selector/resources.js';
import { invalid, KedgeError, messageOf, type Problem } from '../../errors.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { forEachObject, nameOf } from '../each-object.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { print, tell } from '../output/terminal.js';
import { type Selection, selectedObjects, selectedOfKinds, theOnly } from './selection.js';

export interface KeywordOptions extends Selection, ResourceFilter, RenderOptions {
  kw?: string[];
  /** OpenSVC 2's spelling: `--param KEY --value TEXT`. */
  param?: string;
  value?: string;
  /** OpenSVC 3's `config update`. */
  set?: string[];
  unset?: string[];
  delete?: string[];
  section?: string[];
  driver?: string;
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

function removals(keys: readonly string[], sections: readonly string[]): Edit[] {
  if (keys.some((key) => key.includes('='))) throw new UsageError('unset takes a keyword without a value');
  if (sections.includes('')) throw new UsageError("a section's name is empty");
  return [
    ...keys.map((key): Edit => ({ key, operator: 'unset' })),
    ...sections.map((key): Edit => ({ key, operator: 'drop' })),
  ];
}

export async function set(cli: Cli, options: KeywordOptions): Promise<void> {
  const { kw = [], set: more = [], param, value } = options;
  const edits = [
    ...removals(options.unset ?? [], options.delete ?? []),
    ...parseAssignments([
      ...kw,
      ...more,
      ...(param !== undefined && value !== undefined ? [`${param}=${value}`] : []),
    ]),
  ];
  if (edits.length === 0)
    throw new UsageError(
      'say what to set with --kw [section.]keyword=value, or use --set, --unset or --delete',
    );
  const objects = await selectedObjects(cli, options);
  const misses = objects.flatMap((object) => {
    const miss = describeEmptyGroup(object, edits);
    return miss ? `${nameOf(object)} ${miss}` : [];
  });
  if (misses.length > 0 && misses.length === objects.length)
    throw invalid(`${misses[0]}; nothing was changed`);
  for (const miss of misses) tell(`warning: ${miss}`);
  await editAll(cli, objects, edits, options);
}

export async function unset(cli: Cli, options: KeywordOptions): Promise<void> {
  const { kw = [], param, section = [] } = options;
  const edits = removals([...kw, ...(param === undefined ? [] : [param])], section);
  if (edits.length === 0)
    throw new UsageError('say what to remove with --kw [section.]keyword or --section NAME');
  await editAll(cli, await selectedObjects(cli, options), edits, options);
}

/** What was valid when it was stored may not be now, as after an upgrade or a change to the cluster. */
export async function validate(cli: Cli, options: KeywordOptions): Promise<void> {
  const client = await cli.client();
  const { finish } = await forEachObject(await selectedObjects(cli, options), async (object) => {
    const manifest = {
      ...object,
      status: undefined,
      metadata: { ...object.metadata, resourceVersion: undefined },
    };
    try {
      const { warnings } = await client.apply([{ manifest, lenient: true }], { dryRun: true });
      tellProblems(object, 'warning', warnings);
      print(`${nameOf(object)} is valid${warnings.length > 0 ? ', with warnings' : ''}`);
    } catch (error) {
      if (!(error instanceof KedgeError) || error.problems.length === 0) throw error;
      tellProblems(object, 'error', error.problems);
      throw new Reported();
    }
  });
  finish();
}

export async function doc(cli: Cli, options: Selection & { kw?: string; driver?: string }): Promise<void> {
  const { section, key } = splitKeyName(options.kw ?? '');
  let topic = options.driver ?? (section ? groupOf(section) : undefined);
  if (!options.driver && section?.includes('#') && !['node', 'cluster'].includes(options.word)) {
    const { spec } = theOnly(await selectedObjects(cli, options), 'doc');
    topic = driverIdOf(section, sectionsOf(spec).get(section)?.get('type'));
  }
  topic ??= ['node', 'cluster'].includes(options.word) ? options.word : 'service';
  await (await import('../commands/explain.js')).explain(cli, [topic, key].filter(Boolean).join('.'));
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
  const wanted = options.section?.flatMap((text) => text.split(','));
  const shown = await Promise.all(
    objects.map(async (object) => {
      if (!options.eval && !wanted) return object;
      const { keywords } = await client.config.readKeywords({
        ref: refOf(object),
        evaluate: options.eval,
        node: options.impersonate,
      });
      const sections = wanted?.flatMap((name) => sectionsNamed(object, name));
      const isWanted = (key: string): boolean =>
        sectionsNamed(object, splitKeyName(key).section).some(
          (section) => sections?.includes(section) ?? true,
        );
      const edits = keywords.flatMap(({ key, text }): Edit[] =>
        text === undefined || !isWanted(key) ? [] : [{ key, operator: '=', value: text }],
      );
      if (wanted && edits.length === 0)
        throw new KedgeError('not-found', `${nameOf(object)} has nothing in ${wanted.join(', ')}`);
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
