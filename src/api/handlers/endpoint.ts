import type { Endpoint } from '../../endpoints/endpoints.js';
import {
  type EndpointServiceDefinition,
  EndpointState,
  type Endpoint as WireEndpoint,
} from '../../gen/kedge/v1/endpoint_service.js';
import type { ApiContext } from '../../operations/context.js';
import { listEndpoints, watchEndpoints } from '../../operations/endpoints.js';
import type { Handlers } from '../server.js';

const STATES = { ready: EndpointState.READY, unready: EndpointState.UNREADY, leaving: EndpointState.LEAVING };

function toWire({ service, node, address, port = 0, state }: Endpoint): WireEndpoint {
  return { service, node, address, port, state: STATES[state] };
}

export function endpointService(api: ApiContext): Handlers<EndpointServiceDefinition> {
  return {
    list: async ({ ref }, { signal }) => ({ endpoints: (await listEndpoints(api, ref, signal)).map(toWire) }),
    async *watch({ ref }, call) {
      for await (const endpoints of watchEndpoints(api, ref, call))
        yield { endpoints: endpoints.map(toWire) };
    },
  };
}
