import { join, resolve } from 'node:path';
import { REDACTED } from '../../../crds/data.js';
import { Interrupted, messageOf } from '../../errors.js';
import { describeExit } from '../../host/process/spawn.js';
import { oneLine } from '../../util/text.js';
import { formatDuration, TimedOut, withDeadline } from '../../util/time.js';
import { commandFor } from '../process-keywords.js';
import { installFile, type Ownership, removeTree } from './inside.js';
import { dropOld, keepOld, restoreOld } from './undo.js';
import type { Furnished, WantedFile } from './wanted.js';

// Replaces files together, and only if the `validate` command accepts them.

export interface OwnedFile extends WantedFile {
  ownership: { file: Ownership; folder: Ownership };
}

export interface Change {
  root: string;
  /** All that the directory is to hold, and those of them that differ. */
  files: readonly OwnedFile[];
  changed: readonly OwnedFile[];
  /** Called once the change is accepted, and before that is on the disk. */
  onAccepted(): Promise<void>;
}

const DEFAULT_TIMEOUT_MS = 10_000;
const STAGED = '{staged}';
const STAGE = '.kedge-staged';
const OUTPUT_CHARACTERS = 400;
const WORD = /[\w+/.-]{4,}/g;

/** Validators quote the lines that they refuse, and whoever may see the status may not read Secrets. */
function withoutSecrets(output: string, files: readonly WantedFile[]): string {
  const secret = new Set(
    files.flatMap(({ kind, content }) => (kind === 'sec' && content.toString().match(WORD)) || []),
  );
  return output.replace(WORD, (word) =>
    secret.has(word) || secret.has(word.replace(/\.+$/, '')) ? REDACTED : word,
  );
}

/** Gives why the files are refused, if they are. */
async function judge(
  resource: Furnished,
  argv: readonly string[],
  { root, files }: Change,
): Promise<string | undefined> {
  const { validate_timeout: limitMs = DEFAULT_TIMEOUT_MS, validate_user: user } = resource.values;
  try {
    const values = { user, cwd: root };
    const command = await commandFor({ ...resource, values }, argv);
    const result = await withDeadline(limitMs, resource.signal, (signal) =>
      resource.commands.capture(command, signal),
    );
    if (result.code === 0) return undefined;
    const output = oneLine(withoutSecrets(`${result.stdout}\n${result.stderr}`, files)).trim();
    const end = output.length > OUTPUT_CHARACTERS ? `...${output.slice(-OUTPUT_CHARACTERS)}` : output;
    return `validate ${describeExit(result)}${end && `: ${end.replace(/\.$/, '')}`}`;
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    return error instanceof TimedOut
      ? `validate did not end within ${resource.signal.aborted ? "the resource's timeout" : formatDuration(limitMs)}`
      : `validate could not be run: ${messageOf(error)}`;
  }
}

async function write(root: string, files: readonly OwnedFile[], folder = ''): Promise<void> {
  for (const { path, content, ownership } of files)
    await installFile(root, join(folder, path), content, ownership);
}

async function judgeStaged(
  resource: Furnished,
  argv: readonly string[],
  change: Change,
): Promise<string | undefined> {
  const { root, files } = change;
  try {
    await write(root, files, STAGE);
    const filled = argv.map((word) => word.replaceAll(STAGED, () => resolve(root, STAGE)));
    return await judge(resource, filled, change);
  } finally {
    await removeTree(root, STAGE);
  }
}

/** Gives why the change was refused, if it was. The old files are then in place. */
export async function replaceFiles(resource: Furnished, change: Change): Promise<string | undefined> {
  const { root, changed, onAccepted } = change;
  const { validate: argv } = resource.values;
  if (!argv) {
    await onAccepted();
    await write(root, changed);
    return undefined;
  }
  const isStaged = argv.some((word) => word.includes(STAGED));
  const early = isStaged ? await judgeStaged(resource, argv, change) : undefined;
  if (early) return early;
  const paths = changed.map(({ path }) => path);
  try {
    await keepOld(root, paths);
    await write(root, changed);
    // A command that names no copy can only find the files where they belong.
    const rejection = isStaged ? undefined : await judge(resource, argv, change);
    if (rejection) return rejection;
    await onAccepted();
    await dropOld(root, paths);
    return undefined;
  } finally {
    await restoreOld(root);
  }
}

/** Clears up after a daemon that ended in the middle of a change. */
export async function undoUnfinished({ log }: Furnished, root: string): Promise<void> {
  const restored = await restoreOld(root);
  if (restored.length > 0) log(`put back ${restored.join(', ')}, as their validation had not ended`);
  await removeTree(root, STAGE);
}
