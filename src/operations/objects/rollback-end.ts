import type { KedgeObject } from '../../../crds/meta.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { withRolloutOrders } from '../../config/orders.js';
import { changedKeywords, describeChanges } from '../../config/spec-changes.js';

// A change of the spec ends a rollback, and the word to go past the canaries.

export function withoutRollback(service: Service): Service {
  if (!service.orders?.rollout) return service;
  return { ...service, orders: withRolloutOrders(service.orders, { pin: undefined, promoted: undefined }) };
}

export const hasEndedRollback = (object: KedgeObject, previous: KedgeObject | undefined): boolean =>
  object.kind === serviceKind.name &&
  (previous as Service | undefined)?.orders?.rollout?.pin !== undefined &&
  (object as Service).orders?.rollout?.pin === undefined;

/** For a change that ends a rollback and touches nothing of what was taken back, which is easily done unawares. */
export function rollbackWarning(object: KedgeObject, previous: KedgeObject | undefined): string | undefined {
  const pin = (previous as Service | undefined)?.orders?.rollout?.pin;
  if (!previous || !pin || !hasEndedRollback(object, previous)) return undefined;
  const takenBack = changedKeywords(pin.config, previous.spec);
  if (changedKeywords(previous.spec, object.spec).some((name) => takenBack.includes(name))) return undefined;
  return `this ends the rollback to revision ${pin.revision}, so what it took back rolls out again: ${describeChanges(takenBack)}`;
}
