import { type Cli, Reported, UsageError } from '../../context.js';
import { loadFiles, submitForReply } from '../../files.js';
import type { FileOptions } from '../../options.js';
import { describeEffects } from '../../output/effects.js';
import { printChange } from '../../output/patch.js';
import { tell } from '../../output/terminal.js';
import { diffSource } from './diff-source.js';

interface DiffOptions extends FileOptions {
  exitCode?: boolean;
  source?: string;
  revision?: string;
}

/** The patch is alone on stdout, for scripts. Returns whether there is a difference. */
async function diffFiles(cli: Cli, { file, name, kustomize, revision }: DiffOptions): Promise<boolean> {
  if (revision !== undefined) throw new UsageError('--revision needs --source NAME');
  if (!file && !kustomize)
    throw new UsageError('name the manifests with -f PATH or -k FOLDER, or a source with --source NAME');
  const loaded = await loadFiles(cli, { file, name, kustomize });
  const { applied, effects } = await submitForReply(await cli.client(), loaded, {
    dryRun: true,
    withEffects: true,
  });
  const changed = applied.filter(({ outcome }) => outcome !== 'unchanged');
  for (const { object, previous } of changed) printChange(object, previous);
  for (const line of describeEffects(effects)) tell(line);
  return changed.length > 0;
}

export async function diff(cli: Cli, options: DiffOptions): Promise<void> {
  const { source, exitCode } = options;
  const differs = await (source === undefined ? diffFiles(cli, options) : diffSource(cli, source, options));
  if (exitCode && differs) throw new Reported();
}
