import {
  type Effect,
  type InstanceEffect,
  ResourceAction,
  ResourceEffect,
} from '../../src/gen/kedge/v1/effect.js';
import { roleOf } from '../instance/model/declared.js';
import { successorsOf } from '../service/roles/machine.js';
import type { Roles } from '../service/roles/roles.js';
import type { InstanceView } from './instance-view.js';

// What roles add to the effects on the instances of a replicated service.

/** `view` is any instance with the new spec, and `primary` is the node that has the role before the change. */
export function withRoles(
  instances: readonly InstanceEffect[],
  { roles, primary, view }: { roles: Roles; primary: string | undefined; view: InstanceView },
): Pick<Effect, 'instances' | 'startsOnPrimary'> {
  const declared = [...(view.declared?.resources ?? [])];
  const [replicating] = declared.find(([, { config }]) => config.inReplicaSet === 'replicates') ?? [];
  const ofPrimary = declared.flatMap(([rid, resource]) => (roleOf(resource) === 'primary' ? rid : []));
  const actionOn = ({ resources }: InstanceEffect) =>
    resources.find(({ rid }) => rid === replicating)?.action;

  const own = instances.find(({ node }) => node === primary);
  if (!own) {
    const isElected = !primary && instances.some((one) => actionOn(one) === ResourceAction.START);
    return { instances: [...instances], startsOnPrimary: isElected ? ofPrimary : [] };
  }
  const isInterrupted = actionOn(own) === ResourceAction.RESTART || actionOn(own) === ResourceAction.STOP;
  const switchesOver = isInterrupted && successorsOf(roles.record, roles.peers).length > 0;
  // What goes with the role does not come back here.
  const resources = own.resources.flatMap((effect) => {
    if (!switchesOver || !ofPrimary.includes(effect.rid)) return effect;
    const { rid, action } = effect;
    return action === ResourceAction.START
      ? []
      : ResourceEffect.fromPartial({ rid, action: ResourceAction.STOP });
  });
  const stopsFirst = resources.toSorted(
    (a, b) => Number(b.action === ResourceAction.STOP) - Number(a.action === ResourceAction.STOP),
  );
  return {
    instances: [
      ...instances.filter((one) => one !== own),
      { ...own, resources: stopsFirst, isPrimary: true, switchesOver },
    ],
    startsOnPrimary: switchesOver ? ofPrimary : [],
  };
}
