import * as z from 'zod/mini';
import { type ActiveCondition, conditionsFor, type Reason } from '../../../crds/conditions.js';
import type { Kind } from '../../../crds/kind.js';
import type { CommonStatus, KedgeObject } from '../../../crds/meta.js';
import { Findings } from '../../admission/findings.js';
import { checkSize } from '../../admission/size-check.js';
import { describeObject } from '../../config/language/object-path.js';
import { hasCode, invalid, KedgeError, type Problem } from '../../errors.js';
import {
  Phase,
  type RecordEventRequest,
  type Report,
  type UpdateFinalizersRequest,
  type WriteStatusRequest,
} from '../../gen/kedge/v1/controller_service.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { atRevision, objectKey, writeObjects } from '../../store/objects.js';
import { sameJson } from '../../util/records.js';
import { quoted } from '../../util/text.js';
import { addressOf, notFound, objectAt } from '../addressing.js';
import { catchUp, type WriteContext } from '../context.js';
import { leasePreconditions } from '../leases.js';
import { refusal } from '../refusal.js';
import { retryingConflicts } from '../retry.js';
import { staleVersion } from './apply.js';

// What an outside controller writes to the objects of its kind.

const PHASES: Partial<Record<Phase, ActiveCondition['phase']>> = {
  [Phase.READY]: 'ready',
  [Phase.RECONCILING]: 'reconciling',
  [Phase.STALLED]: 'stalled',
};
const REASON = /^[A-Za-z][A-Za-z0-9]{0,63}$/;
const FINALIZER = /^[a-z0-9-]+(\.[a-z0-9-]+)+\/[\w.-]{1,63}$/;
const MOST_FINALIZERS = 16;

const conditionSchema = z.looseObject({
  type: z.string(),
  status: z.enum(['True', 'False', 'Unknown']),
  reason: z.string(),
  message: z.optional(z.string()),
  lastTransitionTime: z.iso.datetime({ offset: true }),
});
const commonStatusSchema = z.object({
  observedGeneration: z.int(),
  conditions: z.array(conditionSchema),
  message: z.string(),
});

function assertReason(reason: string): asserts reason is Reason {
  if (!REASON.test(reason))
    throw invalid(`the reason ${quoted(reason)} must be one word, such as Provisioned`);
}

/**
 * Writes what `change` makes of an object of a user's kind. The first try goes by the mirror as it is, which spares a
 * cluster a round of etcd. Only a write that succeeds proves that it was current.
 */
async function changeCustom(
  api: WriteContext,
  { ref, uid }: { ref?: ObjectRef; uid: string },
  change: (object: KedgeObject, kind: Kind) => KedgeObject,
  signal: AbortSignal,
): Promise<KedgeObject> {
  const { kind, metadata } = await addressOf(api, ref);
  if (!kind.definition)
    throw invalid(`Kedge's own controllers have ${kind.name} objects; this is for kinds of your own`);
  const attempt = async (): Promise<KedgeObject | { unchanged: KedgeObject }> => {
    const object = api.mirror.get(kind, objectKey(metadata));
    if (!object || (uid && uid !== object.metadata.uid)) throw notFound(kind, metadata);
    const [next, preconditions] = [change(object, kind), await leasePreconditions(api)];
    return next === object
      ? { unchanged: object }
      : atRevision(next, await writeObjects(api.store, [next], preconditions));
  };
  const first = await attempt().catch((error: unknown) =>
    hasCode(error, 'conflict', 'not-found', 'invalid') ? undefined : Promise.reject(error),
  );
  if (first && !('unchanged' in first)) return first;
  const last = await retryingConflicts(signal, () => catchUp(api, signal).then(attempt));
  return 'unchanged' in last ? last.unchanged : last;
}

function reported(
  { phase, reason, message, observedGeneration }: Report,
  { status, metadata }: KedgeObject,
): CommonStatus {
  const known = PHASES[phase];
  if (!known) throw invalid('the report needs a phase');
  assertReason(reason);
  if (observedGeneration < 1 || observedGeneration > metadata.generation)
    throw invalid("the report's observed_generation must be the generation of the object that was read");
  const before = (status as CommonStatus | undefined)?.conditions;
  return {
    observedGeneration,
    conditions: conditionsFor({ phase: known, reason, message }, before, new Date()),
    message,
  };
}

export async function writeStatus(
  api: WriteContext,
  request: WriteStatusRequest,
  signal: AbortSignal,
): Promise<KedgeObject> {
  const { checkPart, COMMON_STATUS } = await import('../../kinds/validator.js');
  const change = (object: KedgeObject, { name, definition, hasStatus }: Kind): KedgeObject => {
    if (!definition || !hasStatus)
      throw new KedgeError(
        'precondition',
        `a ${name} has no status; its definition needs subresources: { status: {} }`,
      );
    if (request.resourceVersion && request.resourceVersion !== object.metadata.resourceVersion)
      throw staleVersion(object);
    const given = {
      observedGeneration: 0,
      conditions: [],
      message: '',
      ...request.status,
      ...(request.report && reported(request.report, object)),
    };
    const findings = new Findings(false);
    const checked = checkSize({ ...object, status: given }, findings)
      ? checkPart(definition, 'status', given)
      : undefined;
    const misshapen = (commonStatusSchema.safeParse(given).error?.issues ?? []).map(
      ({ path }): Problem => ({
        path: ['status', ...path.map(String)],
        message: 'is missing, or is not as in the status of every kind',
      }),
    );
    // Fields from under an earlier schema may stay, or a controller that fails could not even say so.
    const ownFields = (status: object): object =>
      Object.fromEntries(Object.entries(status).filter(([field]) => !COMMON_STATUS.includes(field)));
    const isAsStored = object.status && sameJson(ownFields(given), ownFields(object.status));
    const problems = [...findings.errors, ...misshapen, ...((!isAsStored && checked?.problems) || [])];
    if (problems.length > 0) throw refusal(problems.map((problem) => ({ ...problem, index: 0 })));
    return sameJson(object.status, checked?.value) ? object : { ...object, status: checked?.value };
  };
  return changeCustom(api, request, change, signal);
}

export function updateFinalizers(
  api: WriteContext,
  request: UpdateFinalizersRequest,
  signal: AbortSignal,
): Promise<KedgeObject> {
  const { add, remove } = request;
  const odd = add.find((name) => name.length > 253 || !FINALIZER.test(name));
  if (odd !== undefined)
    throw invalid(`${quoted(odd)} is not a finalizer's name, such as example.org/cleanup`);
  const change = (object: KedgeObject): KedgeObject => {
    const { finalizers: before = [], deletionTimestamp } = object.metadata;
    const finalizers = [...new Set([...before, ...add])].filter((name) => !remove.includes(name));
    if (deletionTimestamp && finalizers.some((name) => !before.includes(name)))
      throw new KedgeError(
        'precondition',
        `${describeObject(object)} is being deleted, and takes no new finalizer`,
      );
    if (finalizers.length > MOST_FINALIZERS)
      throw invalid(`an object has at most ${MOST_FINALIZERS} finalizers`);
    if (sameJson(finalizers, before)) return object;
    return {
      ...object,
      metadata: { ...object.metadata, finalizers: finalizers.length > 0 ? finalizers : undefined },
    };
  };
  return changeCustom(api, request, change, signal);
}

export async function recordEvent(
  api: WriteContext,
  { ref, isWarning, reason, message }: RecordEventRequest,
  signal: AbortSignal,
): Promise<void> {
  assertReason(reason);
  const object = await objectAt(api, ref);
  const event = api.events.build(
    object,
    { type: isWarning ? 'Warning' : 'Normal', reason, message },
    api.caller.name,
  );
  let attempts = 0;
  await retryingConflicts(signal, async () => {
    if (++attempts > 1) await catchUp(api, signal);
    await writeObjects(api.store, [event], await leasePreconditions(api));
  });
  api.events.log(event);
}
