import type { Instance } from '../../../crds/instance.js';
import { servicesOf } from '../../../src/endpoints/endpoints.js';
import { objectKey } from '../../../src/store/objects.js';
import { essentialResources, isFitToServe } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Waiting } from '../model/action-rules.js';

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
  const isUrgent = desired.state === 'fenced' || desired.orders?.forceDelete;
  const interrupts =
    stops.length > 0 && essentialResources(local).some(({ config }) => stops.includes(config.rid));
  if (!interrupts || isUrgent) {
    departure.end();
    return undefined;
  }
  // Its status is what the balancers have gone by.
  if (
    declared &&
    path.kind === 'svc' &&
    (isFitToServe(local) || instance.status?.serving?.state === 'ready')
  ) {
    const services = servicesOf(instance).map((name) => objectKey({ namespace: path.namespace, name }));
    departure.begin(services, declared.object);
  }
  return departure.waiting();
}
