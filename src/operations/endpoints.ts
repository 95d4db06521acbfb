import type { Role } from '../../crds/replication.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { DEFAULT } from '../config/language/sections.js';
import { notReplicated } from '../drivers/audience.js';
import type { Endpoint } from '../endpoints/endpoints.js';
import { invalid } from '../errors.js';
import type { ObjectRef } from '../gen/kedge/v1/object.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { Notifier } from '../util/notifier.js';
import { objectAt } from './addressing.js';
import { type ApiContext, catchUp } from './context.js';
import { evaluatorOf } from './selecting.js';

const REPEAT_MS = 5000;

interface Query {
  ref: ObjectRef | undefined;
  /** Without it, every endpoint is wanted. */
  role?: Role;
}

const endpointsOf = (api: ApiContext, service: ObjectKey, { role }: Query): Endpoint[] =>
  (api.endpoints.endpointsOf(service) ?? []).filter((endpoint) => !role || endpoint.role === role);

async function serviceAt(api: ApiContext, { ref, role }: Query, signal: AbortSignal): Promise<ObjectKey> {
  const service = await objectAt<Service>(api, {
    name: '',
    namespace: '',
    ...ref,
    kind: ref?.kind || serviceKind.name,
  });
  const { kind, metadata } = service;
  if (kind !== serviceKind.name) throw invalid(`only a service has endpoints, and this is a ${kind}`);
  if (role && evaluatorOf(api, service).value(DEFAULT, 'topology')?.text !== 'replicated')
    throw invalid(notReplicated({ service: metadata.name, role }));
  await catchUp(api, signal);
  return objectKey(metadata);
}

export async function listEndpoints(api: ApiContext, query: Query, signal: AbortSignal): Promise<Endpoint[]> {
  return endpointsOf(api, await serviceAt(api, query, signal), query);
}

/** Each list is made only when the caller has its turn, so nothing is queued for a slow one. */
export async function* watchEndpoints(
  api: ApiContext,
  query: Query,
  { signal, takeTurn }: { signal: AbortSignal; takeTurn(): Promise<void> },
): AsyncGenerator<Endpoint[]> {
  const service = await serviceAt(api, query, signal);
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
      yield endpointsOf(api, service, query);
      if (!isNews) await changed.within(REPEAT_MS, signal);
    }
  } finally {
    unwatch();
  }
}
