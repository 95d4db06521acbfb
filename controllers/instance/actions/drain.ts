import type { Instance } from '../../../crds/instance.js';
import { servicesOf } from '../../../src/endpoints/endpoints.js';
import { objectKey } from '../../../src/store/objects.js';
import { essentialResources, isFitToServe } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Waiting } from '../model/action-rules.js';
import { holdsRole } from '../model/role.js';

/** Its status is what the balancers have gone by, and one whose probe has begun to fail keeps what it had. */
function mayHaveConnections(local: LocalInstance, { status }: Instance): boolean {
  const hasBeenReady = essentialResources(local).some(
    ({ config }) => local.health.readinessOf(config.rid)?.hasBeenReady,
  );
  return hasBeenReady || isFitToServe(local) === true || status?.serving?.state === 'ready';
}

/**
 * Takes the instance out of the endpoints, and gives what the stop of these resources must wait for. A fence and a
 * forced deletion wait for nothing.
 */
export function drainBefore(
  stops: readonly string[],
  local: LocalInstance,
  instance: Instance,
): Waiting | undefined {
  const { departure, desired, declared, path } = local;
  // Nothing takes writes until a primary has gone, and its clients tend to keep their connections.
  const isUrgent =
    desired.state === 'fenced' ||
    desired.orders?.forceDelete ||
    holdsRole(local.replica.held) ||
    local.replica.isAssignedPrimary;
  const interrupts =
    stops.length > 0 && essentialResources(local).some(({ config }) => stops.includes(config.rid));
  if (!interrupts || isUrgent) {
    departure.end();
    return undefined;
  }
  if (declared && path.kind === 'svc' && mayHaveConnections(local, instance)) {
    const services = servicesOf(instance).map((name) => objectKey({ namespace: path.namespace, name }));
    departure.begin(services, declared.object);
  }
  return departure.waiting();
}
