import { formatPath } from '../../../src/config/language/object-path.js';
import { Interrupted, KedgeError } from '../../../src/errors.js';
import type { SyncRequest } from '../../../src/operations/node-agent.js';
import { ActionFailed } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import { takesActions } from '../model/declared.js';
import { isSync, primaryOf, targetsOf } from '../model/jobs.js';
import { runSync } from '../replication/sender.js';

/** Carries out an operator's `sync`. One resource that fails does not keep the others from syncing. */
export async function syncOnRequest(
  local: LocalInstance,
  { rids, groups, isFull }: SyncRequest,
): Promise<void> {
  const refuse = (message: string): KedgeError => new KedgeError('precondition', message);
  const { declared, spec } = local;
  if (!declared) throw refuse(`the configuration is not valid on this node: ${local.configError}`);
  const named = [...declared.resources.values()]
    .filter(isSync)
    .filter(({ config }) => rids?.includes(config.rid) ?? true);
  if (named.length === 0) throw refuse(`${formatPath(local.path)} has no ${rids ? 'such ' : ''}sync`);
  const primary = primaryOf(declared.object);
  if (primary && primary !== spec?.node) throw refuse(`only the flex_primary sends, and that is ${primary}`);
  const faults: string[] = [];
  // Snapshots first, so that the copies include them.
  for (const sync of [
    ...named.filter(({ values }) => !values.target),
    ...named.filter(({ values }) => values.target),
  ]) {
    const { rid } = sync.config;
    const targets = targetsOf(declared, sync, groups);
    if (declared.object.disable || !takesActions(sync))
      local.log(rid, 'sync skipped: it is disabled', 'warning');
    else if (local.ledger.started[rid]?.phase !== 'started')
      faults.push(`${rid} is not started on ${spec?.node}, and only the active instance sends`);
    else if (targets.length === 0) local.log(rid, 'sync skipped: it has no such target');
    else
      await runSync(local, sync, { targets, isFull }).catch((error: unknown) => {
        if (!(error instanceof ActionFailed || error instanceof Interrupted)) throw error;
        faults.push(error.message);
      });
  }
  if (faults.length > 0) throw refuse(faults.join('; '));
}
