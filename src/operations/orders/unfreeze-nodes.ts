import { type Instance, instanceKind } from '../../../crds/instance.js';
import type { Kind } from '../../../crds/kind.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { nodeKind } from '../../../crds/node.js';
import type { Service } from '../../../crds/service.js';
import { Action } from '../../gen/kedge/v1/action_service.js';
import type { Reader } from '../../runtime/controller.js';
import { objectKey } from '../../store/objects.js';
import { sleep } from '../../util/time.js';
import { type ApiContext, catchUp } from '../context.js';
import { instancesOf } from '../instances.js';
import { orderNode } from '../nodes/node-orders.js';

// A giveback also lifts the freezes and drains of the service's nodes, for a caller who could do that anyway.

const THAW_WAIT_MS = 2000;

const nodesToThaw = (api: ApiContext, service: Service): string[] =>
  api.caller.isRoot ? instancesOf(api, service).map(({ spec }) => spec.node) : [];

const showsDrain = ({ status }: Instance): boolean => status?.conditions[0]?.reason === 'Drained';

/** The mirror as it will be after `thawNodes`, so that a giveback can be refused before that. */
export function asIfThawed(api: ApiContext, service: Service): Reader {
  const nodes = nodesToThaw(api, service);
  const thawed = (object: KedgeObject): KedgeObject => {
    if (object.kind === nodeKind.name && nodes.includes(object.metadata.name))
      return { ...object, orders: {} };
    const instance = object.kind === instanceKind.name ? (object as Instance) : undefined;
    const isDrained = instance && nodes.includes(instance.spec.node) && showsDrain(instance);
    return isDrained ? { ...instance, status: { ...instance.status, yields: undefined } } : object;
  };
  return {
    get<T extends KedgeObject>(kind: Kind<T>, key: string) {
      const object = api.mirror.get(kind, key);
      return object && (thawed(object) as T);
    },
    list: <T extends KedgeObject>(kind: Kind<T>) => api.mirror.list(kind).map(thawed) as T[],
  };
}

export async function thawNodes(api: ApiContext, service: Service, signal: AbortSignal): Promise<void> {
  for (const node of nodesToThaw(api, service)) await orderNode(api, node, Action.UNFREEZE, signal);
  // Their instances must have left the drain behind, or they could not be chosen.
  const isBehind = (instance: Instance): boolean =>
    showsDrain(instance) &&
    !api.mirror.get(nodeKind, objectKey({ name: instance.spec.node }))?.orders?.drained;
  await catchUp(api, signal);
  for (let waited = 0; waited < THAW_WAIT_MS && instancesOf(api, service).some(isBehind); waited += 10)
    await sleep(10, signal);
}
