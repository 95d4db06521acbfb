import type { AppliedObject } from '../../../client/client.js';
import { describeObject } from '../../../config/language/object-path.js';
import type { Cli } from '../../context.js';
import { loadFiles, submit } from '../../files.js';
import { kindsFor } from '../../kinds.js';
import type { FileOptions } from '../../options.js';
import { print } from '../../output/terminal.js';
import { affectedBy, judgeApplied, waitFor } from '../../waiting.js';

interface ApplyOptions extends FileOptions {
  wait?: boolean;
  dryRun?: boolean;
  timeout: number;
}

export function describeApplied({ object, outcome }: AppliedObject): string {
  return `${describeObject(object)} ${outcome}`;
}

export async function apply(cli: Cli, options: ApplyOptions): Promise<void> {
  const loaded = await loadFiles(cli, options, '; nothing was stored');
  const client = await cli.client();
  const applied = await submit(client, loaded, options);
  print(applied.map((result) => describeApplied(result) + (options.dryRun ? ' (dry run)' : '')).join('\n'));
  if (!options.wait || options.dryRun) return;
  const kinds = await kindsFor(
    cli,
    applied.map(({ object }) => object.kind),
  );
  await waitFor(client, await affectedBy(client, applied), judgeApplied(applied, kinds), options.timeout);
}
