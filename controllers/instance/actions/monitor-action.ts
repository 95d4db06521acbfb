import { kindOfRunnable } from '../../../crds/volume.js';
import { ordersAfter, ordersOn } from '../../../src/config/orders.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { describeExit } from '../../../src/host/process/spawn.js';
import { obstacleToReset, resetHost } from '../../../src/host/system/reset.js';
import type { Pass } from '../../../src/runtime/controller.js';
import { objectKey, revised } from '../../../src/store/objects.js';
import { sleep, withDeadline } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { ResourceState } from '../model/plan.js';

const PRE_ACTION_LIMIT_MS = 60_000;

/** Time for the event to reach the store, which the host does not wait for. */
const LAST_WORDS_MS = 300;
const CONSEQUENCES = {
  freezestop: 'the service is stopped and frozen',
  switch: 'the service is to move to another node',
  reboot: 'the host is rebooted',
  crash: 'the host is crashed',
};
type MonitorAction = keyof typeof CONSEQUENCES;

const isReset = (action: string | undefined): action is 'reboot' | 'crash' =>
  action === 'reboot' || action === 'crash';
const resetOf = (local: LocalInstance) => local.declared?.object.monitor_action.find(isReset);

/** The first that can be carried out here, or else a reset, whose failure then says why. A `switch` needs another node. */
function actionOf(local: LocalInstance): MonitorAction | undefined {
  const hasPeers = local.spec?.placedAt !== undefined;
  const isPossible = (action: string): action is MonitorAction =>
    action === 'freezestop' || (action === 'switch' && hasPeers) || (isReset(action) && !obstacleToReset());
  return local.declared?.object.monitor_action.find(isPossible) ?? resetOf(local);
}

/** The monitored resource that is down for good, if the service has a `monitor_action` for that. */
export function failedMonitor(local: LocalInstance, resources: readonly ResourceState[]): string | undefined {
  if (!actionOf(local)) return undefined;
  return resources.find(({ rid, desired, backoff }) => {
    const isSpent = backoff?.failure && backoff.isRepair && backoff.retryAt === undefined;
    return desired === 'started' && isSpent && local.declared?.resources.get(rid)?.values.monitor;
  })?.rid;
}

async function runPreAction(local: LocalInstance, rid: string, signal: AbortSignal): Promise<void> {
  const argv = local.declared?.object.pre_monitor_action;
  if (!argv) return;
  local.log(rid, 'running pre_monitor_action');
  const assertLease = local.leaseCheckFor(local.running(rid) ?? local.declared?.resources.get(rid));
  try {
    const exit = await withDeadline(PRE_ACTION_LIMIT_MS, signal, (limited) =>
      local.commands.run(rid, { argv }, { signal: limited, limitMs: PRE_ACTION_LIMIT_MS, assertLease }),
    );
    if (exit.code !== 0) throw new Error(`it ${describeExit(exit)}`);
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    local.log(rid, `pre_monitor_action failed: ${messageOf(error)}; going on`, 'warning');
  }
}

async function announce(
  local: LocalInstance,
  rid: string,
  cause: string,
  action: MonitorAction,
): Promise<void> {
  local.log(rid, `${cause}, so ${CONSEQUENCES[action]}`, 'error');
  local.record({ type: 'Warning', reason: 'MonitorAction', message: `${rid} ${cause}: ${action}.` });
  if (!isReset(action)) return;
  await sleep(LAST_WORDS_MS);
  try {
    resetHost(action);
  } catch (error) {
    const message = `Cannot ${action} the host: ${messageOf(error)}.`;
    local.log(rid, message, 'error');
    local.record({ type: 'Warning', reason: 'MonitorActionFailed', message });
  }
}

/** Resets the host, if `monitor_action` has that as its second word and the stop that the first began has failed. */
export async function fallBackFromMonitor(
  local: LocalInstance,
  resources: readonly ResourceState[],
): Promise<void> {
  if (!local.ledger.monitorStopsFor || failedMonitor(local, resources)) return;
  const stopping = resources.filter(({ desired, running }) => desired === 'stopped' && running);
  const stuck = stopping.find(({ backoff }) => backoff?.kind === 'stop' && backoff.failure);
  if (stuck || stopping.length === 0) local.ledger.endMonitorAction();
  const reset = resetOf(local);
  if (stuck && reset) await announce(local, stuck.rid, 'failed to stop after a monitor action', reset);
}

/**
 * `freezestop` is the order that an operator would give, so `start` lifts it in the same way. For a
 * `switch` the status is enough: it tells placement that this node yields.
 */
export async function takeMonitorAction(local: LocalInstance, rid: string, pass: Pass): Promise<void> {
  const action = actionOf(local);
  if (action && !local.ledger.happenedInGeneration('monitor action')) {
    await runPreAction(local, rid, pass.signal);
    await announce(local, rid, 'is monitored and down', action);
    // Only now, so that a daemon that dies before a reset leaves that to the next.
    local.ledger.beginMonitorAction(isReset(action) ? undefined : rid);
  }
  const service =
    action === 'freezestop' ? pass.get(kindOfRunnable(local.path), objectKey(local.path)) : undefined;
  const node = local.spec?.node ?? '';
  if (!service || ordersOn(service.orders, node).stopped || service.metadata.deletionTimestamp) return;
  const circumstances = { isOrchestrated: true, nodes: Object.keys(service.status?.instances ?? {}) };
  const orders = ordersAfter(service.orders, { action: 'stop', local: true, node }, circumstances);
  await pass.write(revised(service, { orders }));
}

export const yieldsByMonitor = (local: LocalInstance): boolean =>
  actionOf(local) === 'switch' && local.ledger.happenedInGeneration('monitor action');
