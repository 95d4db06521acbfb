import { currentCondition } from '../../../crds/conditions.js';
import type { Service } from '../../../crds/service.js';
import { pathOf } from '../../config/language/object-path.js';
import type { TargetGroup } from '../../drivers/replication.js';
import { invalid } from '../../errors.js';
import { Action, type ActRequest } from '../../gen/kedge/v1/action_service.js';
import { isEmpty } from '../../util/records.js';
import { quoted } from '../../util/text.js';
import { settlesWithin } from '../../util/time.js';
import type { ApiContext } from '../context.js';
import type { SyncRequest } from '../node-agent.js';
import { evaluatorOf, ridsOf } from '../selecting.js';
import { statusCaughtUp, untilService } from './outcome.js';

/** How long a reply waits for the status to show what was just done. */
export const STATUS_WAIT_MS = 1000;

export async function refreshHere(api: ApiContext, service: Service, signal: AbortSignal): Promise<void> {
  await api.agent.refresh(pathOf(service), signal);
  await statusCaughtUp(api, service, api.evalContext().nodename, signal);
}

/** Runs a service's tasks or syncs on this node. */
export async function runJobs(
  api: ApiContext,
  service: Service,
  request: ActRequest,
  signal: AbortSignal,
): Promise<void> {
  const rids = ridsOf(evaluatorOf(api, service), request.resources);
  // Variables such as LD_PRELOAD would turn a task into any command.
  if (!isEmpty(request.environment))
    api.caller.require('root', service.metadata.namespace, 'passing variables to a task');
  const sync = request.action === Action.SYNC && syncRequestOf(request, rids);
  const message = `${sync ? 'sync' : 'run'}${rids ? ` of ${rids.join(', ')}` : ''} was ordered.`;
  api.events.record(service, { type: 'Normal', reason: 'Ordered', message }, api.caller.name);
  // The tasks to run are those of the spec as it is now, which the instance may not have taken in yet.
  const isTakenIn = (latest: Service | undefined): boolean =>
    !latest || (currentCondition(latest)?.reason ?? 'Pending') !== 'Pending';
  await untilService(api, service, isTakenIn, signal);
  try {
    if (sync) return await api.agent.runSyncs(pathOf(service), sync);
    await api.agent.runTasks(pathOf(service), {
      rids,
      environment: request.environment,
      isConfirmed: request.confirmed,
    });
  } finally {
    await settlesWithin(
      refreshHere(api, service, signal).catch(() => {}),
      STATUS_WAIT_MS,
    );
  }
}

const GROUPS: TargetGroup[] = ['nodes', 'drpnodes', 'local'];

function syncRequestOf({ syncTargets, syncFull }: ActRequest, rids: string[] | undefined): SyncRequest {
  const groups = syncTargets.map((word) => {
    const group = GROUPS.find((one) => one === word);
    if (!group) throw invalid(`${quoted(word)} is no target; they are ${GROUPS.join(', ')}`);
    return group;
  });
  return { rids, groups: groups.length > 0 ? groups : undefined, isFull: syncFull };
}
