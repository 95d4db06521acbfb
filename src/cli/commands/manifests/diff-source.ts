import { existsSync, realpathSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { SOURCE_KINDS, type Source, shortRevision } from '../../../../crds/source.js';
import type { KedgeClient } from '../../../client/client.js';
import { describeUsers } from '../../../config/in-use.js';
import { describeObject } from '../../../config/language/object-path.js';
import { invalid, KedgeError } from '../../../errors.js';
import {
  type PreviewResponse,
  type Removal,
  RemovalFate,
  type WorkingFolder,
} from '../../../gen/kedge/v1/source_service.js';
import { LIMITS } from '../../../limits.js';
import { DiskTree } from '../../../overlays/disk-tree.js';
import { scanFolder } from '../../../sources/folder.js';
import { packFolder, packOverlay } from '../../../sources/working-folder.js';
import { plural, quoted } from '../../../util/text.js';
import { fromWire } from '../../../wire/objects.js';
import { type Cli, Reported, UsageError } from '../../context.js';
import { describeEffects } from '../../output/effects.js';
import { printChange, printRemoval } from '../../output/patch.js';
import { tell } from '../../output/terminal.js';

const FATES: Record<RemovalFate, string> = {
  [RemovalFate.UNSPECIFIED]: 'is no longer declared',
  [RemovalFate.PRUNED]: 'is pruned',
  [RemovalFate.PRUNED_ONCE_THAWED]: 'is pruned once it is thawed',
  [RemovalFate.MOVES]: 'moves to',
  [RemovalFate.EXCLUDED]: 'stays and leaves the source, as its file is excluded',
  [RemovalFate.PRUNE_IS_OFF]: 'stays and leaves the source, as prune is off',
  [RemovalFate.PROTECTED]: 'stays and leaves the source, as it is protected from pruning',
};

const isPruned = ({ fate }: Removal): boolean =>
  fate === RemovalFate.PRUNED || fate === RemovalFate.PRUNED_ONCE_THAWED;

async function findSource(client: KedgeClient, word: string): Promise<Source> {
  const [name = '', given] = word.split('/').reverse();
  for (const kind of given ? [given] : SOURCE_KINDS.map((one) => one.name)) {
    const source = await client.find<Source>({ kind, name });
    if (source) return source;
  }
  throw new KedgeError('not-found', `there is no source ${quoted(word)}`);
}

/** For a GitSource the folder is a checkout, in which the source's `path` is looked up. */
function readFolder(source: Source, folder: string): Promise<WorkingFolder> {
  const { spec } = source;
  if (!existsSync(folder)) throw invalid(`there is no folder ${folder}`);
  const isCheckout = 'url' in spec;
  const path = isCheckout ? join(folder, spec.path ?? '.') : folder;
  if (!existsSync(path))
    throw invalid(
      `${folder} has no folder ${spec.path}, which is the path of ${describeObject(source)}; name the top of the checkout`,
    );
  if (spec.kustomize) {
    // The bases of a FolderSource may lie as far above this folder as its top is above its path.
    const top = isCheckout
      ? folder
      : resolve(realpathSync(folder), relative(spec.path, spec.top ?? spec.path));
    return packOverlay(
      new DiskTree(path, { folder: top, name: isCheckout ? 'the repository' : "the source's top" }),
    );
  }
  const snapshot = scanFolder({ path, exclude: spec.exclude }, isCheckout ? folder : undefined);
  return packFolder(snapshot, new AbortController().signal);
}

function linesOf(
  { results, removals, effects, warnings, refusal }: PreviewResponse,
  subject: string,
): string[] {
  const fates = removals.flatMap(({ object, fate, taker, users }) => {
    const name = describeObject(fromWire(object));
    const warning = users.length > 0 ? [`warning: ${name} ${describeUsers(users)}`] : [];
    return [`${name} ${FATES[fate]} ${taker}`.trimEnd(), ...warning];
  });
  const pruned = removals.filter(isPruned).length;
  const summary = refusal
    ? [...refusal.problems, `error: ${subject} would apply nothing (${refusal.reason}): ${refusal.message}`]
    : [`${subject} would apply ${plural(results.length, 'object')} and prune ${pruned}`];
  return [...warnings, ...fates, ...describeEffects(effects), ...summary];
}

/** Returns whether there is a difference, and fails if the source would refuse the revision. */
export async function diffSource(
  cli: Cli,
  word: string,
  { file = [], revision }: { file?: string[]; revision?: string },
): Promise<boolean> {
  const [path, ...more] = file;
  if (more.length > 0 || path === '-') throw new UsageError('with --source, -f takes one folder');
  if (word.trim() === '' || revision?.trim() === '')
    throw new UsageError('--source and --revision cannot be empty');
  const client = await cli.client();
  const source = await findSource(client, word);
  const folder = path === undefined ? undefined : await readFolder(source, path);
  const ref = { kind: source.kind, name: source.metadata.name };
  const preview = await client.sources.preview({ ref, revision, folder }, { timeoutMs: LIMITS.previewMs });
  const pruned = preview.removals.filter(isPruned);
  for (const { object, previous } of preview.results)
    printChange(fromWire(object), previous && fromWire(previous));
  for (const { object } of pruned) printRemoval(fromWire(object));
  const subject = `${describeObject(source)} ${path === undefined ? `at ${shortRevision(preview.revision)}` : `with ${path}`}`;
  for (const line of linesOf(preview, subject)) tell(line);
  if (source.spec.suspend)
    tell(`${describeObject(source)} is suspended, so none of this happens until it resumes`);
  if (preview.refusal) throw new Reported();
  return preview.results.length + pruned.length > 0;
}
