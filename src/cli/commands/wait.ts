import { currentCondition } from '../../../crds/conditions.js';
import type { ServiceStatus } from '../../../crds/service.js';
import { type Cli, UsageError } from '../context.js';
import { kindsOfTarget, parseNamedTarget } from '../targets.js';
import { type Judge, waitFor } from '../waiting.js';

interface WaitOptions {
  namespace?: string;
  for: string;
  timeout: number;
}

const GOALS = 'ready, stalled, reconciling, up, down, warn or delete';

/** Unlike `apply --wait`, this waits through failures, as a retry may yet get there. */
function judgeFor(goal: string): Judge {
  if (goal === 'delete' || goal === 'deleted') return (latest) => (latest ? 'pending' : 'reached');
  const isPhase = ['ready', 'stalled', 'reconciling'].includes(goal);
  if (!isPhase && !['up', 'down', 'warn'].includes(goal))
    throw new UsageError(`cannot wait for "${goal}"; use ${GOALS}`);
  return (latest) => {
    if (!latest) return 'failed';
    const condition = currentCondition(latest);
    const now = isPhase ? condition?.phase : condition && (latest.status as Partial<ServiceStatus>).avail;
    return now === goal ? 'reached' : 'pending';
  };
}

export async function wait(
  cli: Cli,
  kindWord: string,
  nameWord: string | undefined,
  options: WaitOptions,
): Promise<void> {
  const target = parseNamedTarget(kindWord, nameWord, options.namespace, await kindsOfTarget(cli, kindWord));
  const goal = options.for.toLowerCase().replace(/^(condition|avail)=/, '');
  const judge = judgeFor(goal);
  const client = await cli.client();
  const ref = { ...target, kind: target.kind.name };
  const isDeletion = goal.startsWith('delete');
  const object = await (isDeletion ? client.find(ref) : client.get(ref));
  if (object && (isDeletion || target.kind.hasStatus))
    await waitFor(client, [object], judge, options.timeout);
}
