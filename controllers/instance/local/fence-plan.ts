import type { FencePlan } from '../../../src/cluster/fencing/fence-plans.js';
import type { FenceStep } from '../../../src/host/fence.js';
import type { BoundResource } from '../model/declared.js';
import { idleView } from './driver-view.js';
import type { LocalInstance } from './local-instance.js';

// What takes an exclusive instance down by force. Standby resources run on every node, and are not fenced.

export function exclusiveResources(local: LocalInstance): BoundResource[] {
  return Object.keys(local.ledger.started)
    .flatMap((rid) => local.running(rid) ?? [])
    .filter((resource) => local.isOwnersAlone(resource));
}

const killing = ({ name, cgroup }: { name: string; cgroup: string }): FenceStep => ({ kill: name, cgroup });

/** What takes one started resource down by force. */
export function fenceStepsOf(local: LocalInstance, resource: BoundResource): FenceStep[] {
  const { rid } = resource.config;
  return [
    killing(local.names.of(rid)),
    ...local.commands.fenceSteps(rid),
    ...(resource.driver?.fence?.(idleView(local, resource)) ?? []),
  ];
}

/** What the guard needs to take the instance down without the daemon. */
export function planFence(local: LocalInstance): FencePlan | undefined {
  const { started, taskRuns, commands } = local.ledger;
  const resources = exclusiveResources(local);
  const leased = commands.filter(({ needsLease }) => needsLease);
  const steps = [
    ...resources.flatMap((resource) => fenceStepsOf(local, resource)),
    ...leased.flatMap(({ rid }) => (started[rid] ? [] : local.commands.fenceSteps(rid))),
  ];
  if (steps.length === 0) return undefined;
  return {
    steps: [...steps, ...Object.entries(taskRuns).map(([id, { rid }]) => killing(local.names.of(rid, id)))],
    apps: resources.flatMap(
      (resource) => local.appFencing?.describe(resource, idleView(local, resource)) ?? [],
    ),
    isStarting:
      resources.some(({ config }) => started[config.rid]?.phase === 'starting') ||
      leased.some(({ process }) => !process),
  };
}
