import type { Service, ServiceStatus } from '../../../crds/service.js';
import { serviceKind } from '../../../crds/service.js';
import type { AdmissionContext } from '../../../src/admission/admit.js';
import { withGrownSizes } from '../../../src/admission/shrinking.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import { sameSpec } from '../../../src/config/language/sections.js';
import { withRolloutOrders } from '../../../src/config/orders.js';
import { revisionOf } from '../../../src/operations/objects/revisions.js';
import type { EventNote, Pass } from '../../../src/runtime/controller.js';
import { objectKey, revised } from '../../../src/store/objects.js';
import { describeFailure } from './condition.js';
import type { Rollout } from './rollout.js';

// What follows from how a rollout goes: a rollback, and events.

/** Gives whether it has ordered one. There is none to order if only data has changed, as its old values are not kept. */
export async function rollBackIfFailed(
  service: Service,
  rollout: Rollout,
  context: Omit<AdmissionContext, 'storedService'>,
  pass: Pass,
): Promise<boolean> {
  const { settings, orders, before, revision } = rollout.target;
  const isDue = settings?.rollout_on_failure === 'rollback' && rollout.state === 'halted';
  const fallback = isDue && !orders.pin ? before?.proven?.at(-1) : undefined;
  const config = fallback === undefined ? undefined : revisionOf(service, fallback, pass)?.spec.config;
  if (fallback === undefined || !config || sameSpec(config, service.spec)) return false;
  const cause = describeFailure(rollout);
  const storedService = (path: ObjectPath) => pass.get(serviceKind, objectKey(path));
  const pin = {
    revision: fallback,
    config: withGrownSizes(config, service, { ...context, storedService }),
    cause,
  };
  const ordered = revised(service, { orders: withRolloutOrders(service.orders, { pin, paused: undefined }) });
  // No status says that it has halted, so the failure is noted here.
  await pass.write({
    ...ordered,
    status: service.status && { ...service.status, rollout: rollout.status() },
  });
  const message = `Rolling back to revision ${fallback}, as revision ${revision} failed at ${cause}`;
  pass.record(service, { type: 'Warning', reason: 'RollingBack', message });
  return true;
}

/** The event for a status that has just been written, if it is news. */
export function rolloutNews(
  { status: before, orders }: Service,
  { rollout, conditions, message }: ServiceStatus,
): EventNote | undefined {
  const old = before?.rollout;
  if (!rollout || !old) return undefined;
  const reason = conditions[0]?.reason;
  const isSame = before.conditions[0]?.reason === reason && old.target === rollout.target;
  if (!isSame && reason === 'RolloutHalted') return { type: 'Warning', reason, message };
  if (!isSame && reason === 'RolloutPaused') return { type: 'Normal', reason, message };
  if (!old.provenTarget || !rollout.revision || rollout.provenTarget !== rollout.target) return undefined;
  const hasEnded =
    old.provenTarget !== rollout.target || old.target !== rollout.target || old.state !== 'complete';
  if (!hasEnded || rollout.state !== 'complete') return undefined;
  return {
    type: 'Normal',
    reason: orders?.rollout?.pin ? 'RolledBack' : 'RolledOut',
    message: `Revision ${rollout.revision} is running.`,
  };
}
