import { currentCondition } from '../../../crds/conditions.js';
import type { Source } from '../../../crds/source.js';
import { describeObject } from '../../config/language/object-path.js';
import { fromWire } from '../../wire/objects.js';
import type { Cli } from '../context.js';
import { print } from '../output/terminal.js';
import { type Judge, waitFor } from '../waiting.js';

interface SyncOptions {
  wait?: boolean;
  confirm?: string;
  timeout: number;
}

/** The status from before the order says nothing about it. */
function judgeSync(untilReady: boolean): Judge {
  return (latest) => {
    const { status, orders } = (latest ?? {}) as Partial<Source>;
    const condition = latest && currentCondition(latest);
    if (!latest || condition?.phase === 'held') return 'failed';
    if (!condition || status?.request?.id !== orders?.request?.id) return 'pending';
    if (status?.request?.error || (untilReady && condition.phase === 'stalled')) return 'failed';
    return !untilReady || condition.phase === 'ready' ? 'reached' : 'pending';
  };
}

export async function sync(
  cli: Cli,
  word: string,
  { wait = false, confirm, timeout }: SyncOptions,
): Promise<void> {
  const [name, kind] = word.split('/').reverse();
  const client = await cli.client();
  const source = fromWire<Source>(
    (await client.sources.sync({ ref: { kind, name }, confirmRevision: confirm })).object,
  );
  // A confirmation of a revision that is no longer the newest does nothing, which must not pass for success.
  if (wait || confirm) await waitFor(client, [source], judgeSync(wait), timeout);
  print(`${describeObject(source)} ${wait || confirm ? 'synced' : 'sync ordered'}`);
}
