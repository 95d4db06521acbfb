import type { Logger } from 'pino';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { keepSigning } from '../cluster/etcd/signing.js';
import { announceAddress } from '../cluster/membership/readdress.js';
import { keepRenewed } from '../cluster/pki/renewal.js';
import type { Paths } from '../host/system/paths.js';
import type { WriteServices } from '../operations/context.js';
import type { DaemonControl } from '../operations/daemon-control.js';
import { untilRollbackMended } from '../recovery/rollback.js';
import { sleep } from '../util/time.js';

const BUSY_RETRY_MS = 100;

interface UpkeepSetting extends WriteServices {
  paths: Paths;
  cluster: ClusterNode;
  daemon: DaemonControl;
  log: Logger;
}

async function reopenAfterRollback(setting: UpkeepSetting, signal: AbortSignal): Promise<void> {
  const { daemon, log } = setting;
  await untilRollbackMended(setting, signal);
  while (daemon.isChangingStore) await sleep(BUSY_RETRY_MS, signal);
  signal.throwIfAborted();
  log.warn('reading the store anew, as etcd was put back to an older state');
  daemon.isChangingStore = true;
  daemon.changeStore(async () => {});
}

/** What a member's daemon does beside its controllers, as it must go on without the store. Ends with the signal. */
export function startMemberUpkeep(setting: UpkeepSetting, signal: AbortSignal): void {
  const { cluster, keys, log } = setting;
  const { identity } = cluster;
  const tasks = [
    ...(cluster.member?.address === identity.address ? [] : [announceAddress({ ...cluster, log }, signal)]),
    keepRenewed({ ...setting, identity }, keys, signal),
    ...(identity.etcd
      ? [keepSigning({ ...setting, identity }, signal), reopenAfterRollback(setting, signal)]
      : []),
  ];
  for (const task of tasks)
    task.catch(
      (error: unknown) => signal.aborted || log.error({ err: error }, "a member's upkeep has failed"),
    );
}
