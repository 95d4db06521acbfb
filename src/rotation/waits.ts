import type { ClusterNode } from '../cluster/cluster-node.js';
import { etcdUrl, memberOf } from '../cluster/membership/members.js';
import { KedgeError } from '../errors.js';
import { sleep } from '../util/time.js';

/** How long something that takes a moment is waited for, before it is reported as an obstacle. */
export const PATIENCE_MS = 5000;
const POLL_MS = 50;

export async function untilSo(
  isSo: () => Promise<boolean>,
  obstacle: string,
  signal: AbortSignal,
): Promise<void> {
  for (const patience = AbortSignal.timeout(PATIENCE_MS); !(await isSo()); await sleep(POLL_MS, signal))
    if (patience.aborted) throw new KedgeError('precondition', obstacle);
}

/** An etcd that serves has every write so far. */
export function untilServing(cluster: ClusterNode, node: string, obstacle: string, signal: AbortSignal) {
  const isServing = async (): Promise<boolean> => {
    const member = memberOf(cluster.membership, node);
    return !member || cluster.etcd.isServing(etcdUrl(member, 'etcdClients'));
  };
  return untilSo(isServing, obstacle, signal);
}
