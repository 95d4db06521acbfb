import { randomUUID } from 'node:crypto';
import { currentCondition } from '../../../crds/conditions.js';
import { nodeKind } from '../../../crds/node.js';
import type { RolloutOrders } from '../../../crds/orders.js';
import type { Revision } from '../../../crds/revision.js';
import {
  declaredRevisionOf,
  revisionInForce,
  type Service,
  serviceKind,
  specInForce,
} from '../../../crds/service.js';
import { featureGate } from '../../admission/features.js';
import { withGrownSizes } from '../../admission/shrinking.js';
import { describeObject } from '../../config/language/object-path.js';
import { sameSpec } from '../../config/language/sections.js';
import { withRolloutOrders } from '../../config/orders.js';
import { invalid, KedgeError } from '../../errors.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { atRevision, revised } from '../../store/objects.js';
import { sameJson } from '../../util/records.js';
import { objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import { type ApiContext, catchUp } from '../context.js';
import { admissionContext } from '../objects/apply.js';
import { historyOf } from '../objects/revisions.js';
import { roleCheck } from '../objects/write-access.js';
import { refusal } from '../refusal.js';
import { retryingConflicts } from '../retry.js';

// What an operator can order of a rollout.

interface Steering {
  change: RolloutOrders;
  message: string;
}

const refused = (service: Service, why: string): KedgeError =>
  new KedgeError('precondition', `${describeObject(service)} ${why}`);

async function serviceWithHistory(
  api: ApiContext,
  ref: ObjectRef | undefined,
  signal: AbortSignal,
): Promise<Service> {
  const service = await objectAt<Service>(api, ref);
  if (service.kind !== serviceKind.name)
    throw invalid(`${describeObject(service)} is not a service, so it has no rollouts`);
  if (service.metadata.scalerUid)
    throw refused(service, `is a slice; name its scaler, ${service.metadata.name.replace(/^\d+\./, '')}`);
  await catchUp(api, signal);
  return service;
}

export async function readHistory(
  api: ApiContext,
  ref: ObjectRef | undefined,
  signal: AbortSignal,
): Promise<{ service: Service; revisions: Revision[] }> {
  const service = await serviceWithHistory(api, ref, signal);
  return { service, revisions: historyOf(service, api.mirror) };
}

function steer(
  api: ApiContext,
  ref: ObjectRef | undefined,
  decide: (service: Service) => Steering,
  signal: AbortSignal,
): Promise<Service> {
  return retryingConflicts(signal, async () => {
    const service = await serviceWithHistory(api, ref, signal);
    if (service.metadata.deletionTimestamp) throw refused(service, 'is being deleted');
    const why = featureGate(api.mirror.list(nodeKind))('rollouts');
    if (why) throw new KedgeError('precondition', `this order cannot be given yet, as ${why}`);
    const { change, message } = decide(service);
    const orders = withRolloutOrders(service.orders, change);
    if (sameJson(orders, service.orders ?? {})) return service;
    const object = revised(service, { orders });
    return atRevision(object, await writeAudited(api, [{ object, reason: 'Ordered', message }]));
  });
}

export const pause = (api: ApiContext, ref: ObjectRef | undefined, signal: AbortSignal): Promise<Service> =>
  steer(api, ref, () => ({ change: { paused: true }, message: 'A pause of rollouts was ordered.' }), signal);

/** It gets past one obstacle at a time, so that the end of a pause does not also wave the canaries through. */
function resumption(service: Service): Steering {
  const { paused, pin } = service.orders?.rollout ?? {};
  const { target, awaits, state } = service.status?.rollout ?? {};
  const message = 'The rollout was ordered to go on.';
  if (paused) return { change: { paused: undefined }, message };
  if (!currentCondition(service))
    throw refused(service, 'has only just been changed; try again once `rollout status` shows that');
  if (awaits) return { change: { promoted: target }, message };
  if (state === 'halted') return { change: { retry: randomUUID().slice(0, 8) }, message };
  if (!pin) throw refused(service, 'is neither paused nor halted, so there is nothing to resume');
  throw refused(
    service,
    `is rolled back, not paused; change its spec, or try that again with \`rollout undo --to ${declaredRevisionOf(service)}\``,
  );
}

export const resume = (api: ApiContext, ref: ObjectRef | undefined, signal: AbortSignal): Promise<Service> =>
  steer(api, ref, resumption, signal);

/** A revision that has failed is passed over, and so is one that was replaced on its way if another has run well. */
function wayBack(service: Service, revisions: readonly Revision[]): Revision | undefined {
  const earlier = revisions.filter(
    ({ spec: { number, config } }) =>
      number < revisionInForce(service) && config && !sameSpec(config, specInForce(service)),
  );
  const proven = service.status?.rollout?.proven ?? [];
  const lastGood = proven
    .toReversed()
    .flatMap((number) => earlier.find(({ spec }) => spec.number === number) ?? []);
  return (
    lastGood[0] ?? earlier.findLast(({ spec }) => !service.status?.rollout?.failed?.includes(spec.number))
  );
}

function undoing(api: ApiContext, service: Service, to: number): Steering {
  const revisions = historyOf(service, api.mirror);
  const chosen = to === 0 ? wayBack(service, revisions) : revisions.find(({ spec }) => spec.number === to);
  if (!chosen && to === 0) throw refused(service, 'has no earlier revision to go back to');
  if (!chosen) {
    const kept = revisions.map(({ spec }) => spec.number).join(', ') || 'none';
    throw new KedgeError('not-found', `${describeObject(service)} has no revision ${to}; it has ${kept}`);
  }
  const { number, config } = chosen.spec;
  if (!config)
    throw refused(service, `was too large for revision ${number} to keep its spec; apply the old file`);
  // Only root may bring back what only root could have written.
  const denials = roleCheck(api)({ ...service, spec: config }, { ...service, spec: specInForce(service) });
  if (denials.length > 0)
    throw refusal(
      denials.map((problem) => ({ ...problem, index: 0 })),
      'denied',
    );
  const pin = sameSpec(config, service.spec)
    ? undefined
    : { revision: number, config: withGrownSizes(config, service, admissionContext(api)) };
  const message = pin
    ? `A rollback to revision ${number} was ordered.`
    : `A return to revision ${number} was ordered.`;
  return { change: { pin, paused: undefined, promoted: undefined }, message };
}

export const undo = (
  api: ApiContext,
  ref: ObjectRef | undefined,
  to: number,
  signal: AbortSignal,
): Promise<Service> => steer(api, ref, (service) => undoing(api, service, to), signal);
