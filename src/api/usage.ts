import { findKind } from '../../crds/index.js';
import { isWorking } from '../cluster/membership/members.js';
import { formatPath } from '../config/language/object-path.js';
import { messageOf } from '../errors.js';
import { PeerServiceDefinition } from '../gen/kedge/peer/v1/peer_service.js';
import type { Usage, UsageResponse } from '../gen/kedge/v1/daemon_service.js';
import { readUsage } from '../host/system/procfs.js';
import type { ApiContext } from '../operations/context.js';
import { monotonicNow } from '../util/time.js';
import { PEER_TIMEOUT_MS, peerAt } from './forwarding.js';

type Measured = Omit<Usage, 'node' | 'measuredAtMs'>;

function usageOf(path: string, pids: readonly number[]): Measured {
  const usages = pids.flatMap((pid) => readUsage(pid) ?? []);
  const total = (field: keyof (typeof usages)[number]): number =>
    usages.reduce((sum, usage) => sum + usage[field], 0);
  return {
    path,
    processes: usages.length,
    cpuSeconds: total('cpuSeconds'),
    // The daemon's children are the services' processes.
    reapedCpuSeconds: path ? total('reapedSeconds') : 0,
    residentBytes: total('residentBytes'),
  };
}

export async function measureHere(api: ApiContext): Promise<Measured[]> {
  const visible = (await api.agent.processes()).filter(({ path }) =>
    api.caller.has('guest', path.namespace, findKind(path.kind)?.name),
  );
  return [usageOf('', [process.pid]), ...visible.map(({ path, pids }) => usageOf(formatPath(path), pids))];
}

async function measure(api: ApiContext, node: string, signal: AbortSignal): Promise<Measured[]> {
  const peer = peerAt(api, node, PeerServiceDefinition);
  return peer ? (await peer.measure({}, { signal, timeoutMs: PEER_TIMEOUT_MS })).usages : measureHere(api);
}

/** A node that cannot be asked is named, as its services would otherwise seem to use nothing. */
export async function readUsages(
  api: ApiContext,
  allNodes: boolean,
  signal: AbortSignal,
): Promise<UsageResponse> {
  const here = api.evalContext().nodename;
  const others = Object.entries((allNodes && api.cluster?.membership.members) || {}).filter(
    ([node]) => node !== here,
  );
  const unheard: Record<string, string> = {};
  const ofNode = async (node: string): Promise<Usage[]> => {
    const measured = await measure(api, node, signal);
    const measuredAtMs = monotonicNow();
    return measured.map((usage) => ({ ...usage, node, measuredAtMs }));
  };
  const ofOthers = others.map(async ([node, member]) => {
    try {
      if (isWorking(member)) return await ofNode(node);
      unheard[node] = 'it is not up';
    } catch (error) {
      unheard[node] = messageOf(error);
    }
    return [];
  });
  return { usages: (await Promise.all([ofNode(here), ...ofOthers])).flat(), unheard };
}
