import type { Kind } from '../../../../crds/kind.js';
import type { KedgeObject } from '../../../../crds/meta.js';
import { type KedgeClient, refOf } from '../../../client/client.js';
import { hasCode, invalid, KedgeError, type Problem } from '../../../errors.js';
import { type Cli, Reported, UsageError } from '../../context.js';
import { forEachObject, nameOf } from '../../each-object.js';
import { compileFormat, fullNameOf, printList, printObject } from '../../output/formats.js';
import { print, tell } from '../../output/terminal.js';
import { noneFound, objectsAt, parseTargets, type Scope } from '../../target-lists.js';

// What `edit`, `patch`, `label`, `annotate` and `scale` have in common.

export interface ChangeOptions extends Scope {
  all?: boolean;
  dryRun?: boolean;
  output?: string;
  resourceVersion?: string;
}

export interface Chosen {
  objects: KedgeObject[];
  kindOf(object: KedgeObject): Kind;
}

export interface Change {
  patch: object;
  /** It was made from what the object held, and must be made anew if that changes. */
  restsOnObject?: boolean;
  /** What is said of the object, by whether it has changed. */
  verbs: { changed: string; unchanged: string };
}

const MOST_ATTEMPTS = 20;

/** Its scaler would undo a change to a slice. A search finds slices by the scaler's labels, and passes over them. */
function withoutSlices(objects: KedgeObject[], verb: string, isSearch: boolean): KedgeObject[] {
  const slice = objects.find(({ metadata }) => metadata.scalerUid);
  if (!slice || isSearch) return objects.filter(({ metadata }) => !metadata.scalerUid);
  const scaler = {
    ...slice,
    metadata: { ...slice.metadata, name: slice.metadata.name.replace(/^\d+\./, '') },
  };
  throw invalid(`${fullNameOf(slice)} is a slice; ${verb} ${nameOf(scaler)}, which has made it`);
}

/** All are read before any is changed, so that a mistyped name changes nothing. With no `verb`, they are only read. */
export async function choose(
  cli: Cli,
  verb: string | undefined,
  words: readonly string[],
  options: ChangeOptions,
): Promise<Chosen> {
  const { all, selector, allNamespaces } = options;
  const isSearch = Boolean(all || selector);
  if (all && selector) throw new UsageError('give either --all or -l');
  const targets = await parseTargets(cli, words, { ...options, mayBeService: !isSearch });
  for (const { kind, name } of targets) {
    if (!kind.declarable) throw invalid(`${kind.name} objects are written by Kedge, and cannot be changed`);
    if (name === undefined && !isSearch)
      throw new UsageError(`the name of the ${kind.name.toLowerCase()} is missing; give one, or --all or -l`);
    if (name !== undefined && (isSearch || allNamespaces))
      throw new UsageError('a name does not go with --all, -l or -A');
  }
  const client = await cli.client();
  const found = (await Promise.all(targets.map((target) => objectsAt(client, target, options)))).flat();
  const objects = verb ? withoutSlices(found, verb, isSearch) : found;
  if (objects.length === 0) tell(noneFound(targets, options));
  if (options.resourceVersion && objects.length > 1)
    throw new UsageError('--resource-version is for one object');
  const kinds = new Map(targets.map(({ kind }) => [kind.name, kind]));
  return { objects, kindOf: ({ kind }) => kinds.get(kind) as Kind };
}

export function tellProblems(
  object: KedgeObject,
  severity: 'error' | 'warning',
  problems: readonly Problem[],
): void {
  for (const { path, message } of problems)
    tell(`${severity}: ${fullNameOf(object)}: ${path.length > 0 ? `${path.join('.')}: ` : ''}${message}`);
}

const atVersion = (patch: { metadata?: object }, resourceVersion: string): object => ({
  ...patch,
  metadata: { ...patch.metadata, resourceVersion },
});

type Plan = (object: KedgeObject) => Change | Promise<Change>;

async function changeOne(
  client: KedgeClient,
  first: KedgeObject,
  plan: Plan,
  { dryRun, resourceVersion }: ChangeOptions,
): Promise<{ object: KedgeObject; verb: string }> {
  for (
    let [object, attempt] = [first, 1];
    ;
    [object, attempt] = [await client.get(refOf(first)), attempt + 1]
  ) {
    const { patch, restsOnObject, verbs } = await plan(object);
    const version = resourceVersion ?? (restsOnObject ? object.metadata.resourceVersion : undefined);
    try {
      const result = await client.patch(refOf(object), version ? atVersion(patch, version) : patch, {
        dryRun,
      });
      tellProblems(object, 'warning', result.warnings);
      return {
        object: result.object,
        verb: result.outcome === 'unchanged' ? verbs.unchanged : verbs.changed,
      };
    } catch (error) {
      if (hasCode(error, 'conflict') && restsOnObject && !resourceVersion && attempt < MOST_ATTEMPTS)
        continue;
      if (!(error instanceof KedgeError) || error.problems.length === 0) throw error;
      tellProblems(object, 'error', error.problems);
      tell(`${fullNameOf(object)} is unchanged`);
      throw new Reported();
    }
  }
}

/** Patches each object and reports on it. One that is refused stops no other. */
export async function changeAll(
  cli: Cli,
  objects: readonly KedgeObject[],
  plan: Plan,
  options: ChangeOptions,
  describe?: (object: KedgeObject) => string,
): Promise<void> {
  const format = await compileFormat(options.output ?? 'table');
  const client = await cli.client();
  const { results, finish } = await forEachObject(objects, (object) =>
    changeOne(client, object, plan, options),
  );
  const changed = results.map(({ object }) => object);
  const note = options.dryRun ? ' (dry run)' : '';
  if (format.type !== 'table') {
    if (objects.length !== 1) await printList(format, changed);
    else if (changed[0]) await printObject(format, changed[0]);
  } else {
    for (const { object, verb } of results)
      print(describe?.(object) ?? `${fullNameOf(object)} ${verb}${note}`);
  }
  finish();
}
