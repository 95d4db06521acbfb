import { hasCode, messageOf } from '../errors.js';
import type { Endpoint, EndpointRole, EndpointServiceDefinition } from '../gen/kedge/v1/endpoint_service.js';
import type { ObjectRef } from '../gen/kedge/v1/object.js';
import { sameJson } from '../util/records.js';
import { sleep } from '../util/time.js';
import type { Stubs } from '../wire/stubs.js';
import { RECONNECT_MS, untilSilent, type WatchOptions } from './watch.js';

export type EndpointsEvent =
  /** The whole list: at first, after each change, and after each reconnection. */
  { type: 'listed'; endpoints: Endpoint[] } | { type: 'disconnected'; reason: string };

export async function* resumingEndpointWatch(
  stubs: Stubs<EndpointServiceDefinition>,
  request: { ref: Partial<ObjectRef>; role?: EndpointRole },
  options: WatchOptions,
): AsyncGenerator<EndpointsEvent> {
  let last: EndpointsEvent | undefined;
  for (;;) {
    try {
      for await (const { endpoints } of untilSilent((signal) => stubs.watch(request, { signal }), options)) {
        if (last?.type === 'listed' && sameJson(last.endpoints, endpoints)) continue;
        last = { type: 'listed', endpoints };
        yield structuredClone(last);
      }
    } catch (error) {
      if (!last || options.signal?.aborted || !hasCode(error, 'unavailable', 'exhausted')) throw error;
      if (last.type === 'listed') {
        last = { type: 'disconnected', reason: messageOf(error) };
        yield last;
      }
      await sleep(RECONNECT_MS, options.signal);
    }
  }
}
