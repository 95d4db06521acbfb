import type { ActiveCondition } from '../../../crds/conditions.js';
import { compareText } from '../../../src/util/text.js';
import { isOptional, isStorage, needsRestart, roleOf, takesActions } from '../model/declared.js';
import {
  blocksTakeover,
  desiredOfResource,
  type InstanceFacts,
  isEnding,
  type ResourceFacts,
} from '../model/desired.js';
import type { ResourceState } from '../model/plan.js';
import type { LocalInstance } from './local-instance.js';

// The facts of a local instance, as the plain data that the model takes.

/** Why nothing may be started. What runs is left running. */
export function obstacleToStarting({
  declared,
  configError,
  ledger,
}: Pick<LocalInstance, 'declared' | 'configError'> & {
  ledger: { started: Readonly<Record<string, unknown>> };
}): ActiveCondition | undefined {
  if (!declared)
    return {
      phase: 'stalled',
      reason: 'InvalidConfig',
      message: `The configuration is not valid on this node: ${configError}.`,
    };
  const all = [...declared.resources.values()];
  const missing = all.find((resource) => {
    if (resource.driver || isOptional(resource) || resource.values.disable || resource.values.encap)
      return false;
    // Without its storage an app could write to the wrong place, and a typo in `type` must stop nothing.
    const { rid } = resource.config;
    return isStorage(rid) || ledger.started[rid] || all.every(({ driver }) => !driver);
  })?.config;
  if (!missing) return undefined;
  const message = `${missing.rid} needs the driver ${missing.driver}, which is not supported; to start without it, disable it.`;
  return { phase: 'stalled', reason: 'UnsupportedDriver', message };
}

function factsOf(local: LocalInstance, rid: string): ResourceFacts {
  const [declared, started] = [local.declared?.resources.get(rid), local.running(rid)];
  return {
    rid: (declared ?? started)?.config.reservationOf ?? rid,
    declared: declared && {
      hasDriver: declared.driver !== undefined,
      takesActions: takesActions(declared),
      isStandby: declared.values.standby,
    },
    started: started && { isStandby: started.values.standby },
    hasRuns: local.jobs.countOf(rid) > 0,
    role: roleOf(declared ?? started),
    isSparedByFence: (started ?? declared)?.config.inReplicaSet && !local.isOwnersAlone(started ?? declared),
  };
}

/** The input of the planner. */
export function snapshotOf(local: LocalInstance, desired = local.desired): ResourceState[] {
  const { started, backoffs } = local.ledger;
  const instance: InstanceFacts = {
    ...desired,
    isDisabled: local.declared?.object.disable ?? false,
    isHandingOver: local.isHandingOver,
    cannotStart: obstacleToStarting(local) !== undefined,
    role: local.replica.activeRole,
    isAssignedPrimary: local.replica.isAssignedPrimary,
  };
  return local
    .resources()
    .map((resource): ResourceState => {
      const { rid, rank } = resource.config;
      const [facts, declared] = [factsOf(local, rid), local.declared?.resources.get(rid)];
      const phase = started[rid]?.phase;
      const isChanged =
        (declared !== undefined && declared !== resource && needsRestart(resource, declared)) ||
        local.dataVersions.mustRestart(resource);
      // A task's status is that of its last run, and says nothing of what is running.
      const isUp = resource.driver?.run
        ? isEnding(desired.state) && facts.hasRuns
        : local.observations.isFoundUp(rid);
      return {
        rid,
        desired: desiredOfResource(facts, instance),
        rank: declared?.config.rank ?? rank,
        isOptional: isOptional(declared ?? resource) && !blocksTakeover(facts, instance),
        isFoundation: resource.driver?.isFoundation ?? false,
        running: phase && { phase, rank, isChanged },
        isFoundUp: !phase && isUp,
        backoff: backoffs[rid],
      };
    })
    .sort((a, b) => compareText(a.rank, b.rank));
}

/** The first resource that should run, and whose storage has gone from under it. */
export function resourceWithOutage(
  { observations }: LocalInstance,
  resources: readonly ResourceState[],
): ResourceState | undefined {
  return resources.find(
    ({ rid, desired, isOptional }) => desired === 'started' && !isOptional && observations.of(rid).outage,
  );
}
