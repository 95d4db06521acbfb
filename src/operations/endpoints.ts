import { serviceKind } from '../../crds/service.js';
import type { Endpoint } from '../endpoints/endpoints.js';
import { invalid } from '../errors.js';
import type { ObjectRef } from '../gen/kedge/v1/object.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { Notifier } from '../util/notifier.js';
import { objectAt } from './addressing.js';
import { type ApiContext, catchUp } from './context.js';

const REPEAT_MS = 5000;

async function serviceAt(
  api: ApiContext,
  ref: ObjectRef | undefined,
  signal: AbortSignal,
): Promise<ObjectKey> {
  const { kind, metadata } = await objectAt(api, {
    name: '',
    namespace: '',
    ...ref,
    kind: ref?.kind || serviceKind.name,
  });
  if (kind !== serviceKind.name) throw invalid(`only a service has endpoints, and this is a ${kind}`);
  await catchUp(api, signal);
  return objectKey(metadata);
}

export async function listEndpoints(
  api: ApiContext,
  ref: ObjectRef | undefined,
  signal: AbortSignal,
): Promise<Endpoint[]> {
  return api.endpoints.endpointsOf(await serviceAt(api, ref, signal)) ?? [];
}

/** Each list is made only when the caller has its turn, so nothing is queued for a slow one. */
export async function* watchEndpoints(
  api: ApiContext,
  ref: ObjectRef | undefined,
  { signal, takeTurn }: { signal: AbortSignal; takeTurn(): Promise<void> },
): AsyncGenerator<Endpoint[]> {
  const service = await serviceAt(api, ref, signal);
  const changed = new Notifier();
  let isNews = false;
  const unwatch = api.endpoints.watchEndpoints(service, () => {
    isNews = true;
    changed.notify();
  });
  try {
    for (;;) {
      await takeTurn();
      isNews = false;
      yield api.endpoints.endpointsOf(service) ?? [];
      if (!isNews) await changed.within(REPEAT_MS, signal);
    }
  } finally {
    unwatch();
  }
}
