import { type Role, roleSchema } from '../../../crds/replication.js';
import type { Endpoint } from '../../endpoints/endpoints.js';
import { invalid } from '../../errors.js';
import {
  EndpointRole,
  type EndpointServiceDefinition,
  EndpointState,
  type Endpoint as WireEndpoint,
} from '../../gen/kedge/v1/endpoint_service.js';
import type { ApiContext } from '../../operations/context.js';
import { listEndpoints, watchEndpoints } from '../../operations/endpoints.js';
import type { Handlers } from '../server.js';

const STATES = { ready: EndpointState.READY, unready: EndpointState.UNREADY, leaving: EndpointState.LEAVING };

const ROLES = { primary: EndpointRole.PRIMARY, replica: EndpointRole.REPLICA };

function roleFrom(wire: EndpointRole): Role | undefined {
  const role = roleSchema.options.find((one) => ROLES[one] === wire);
  if (!role && wire !== EndpointRole.UNSPECIFIED) throw invalid('the role must be primary or replica');
  return role;
}

function toWire({ service, node, address, port = 0, state, role }: Endpoint): WireEndpoint {
  return {
    service,
    node,
    address,
    port,
    state: STATES[state],
    role: role ? ROLES[role] : EndpointRole.UNSPECIFIED,
  };
}

export function endpointService(api: ApiContext): Handlers<EndpointServiceDefinition> {
  return {
    list: async ({ ref, role }, { signal }) => ({
      endpoints: (await listEndpoints(api, { ref, role: roleFrom(role) }, signal)).map(toWire),
    }),
    async *watch({ ref, role }, call) {
      for await (const endpoints of watchEndpoints(api, { ref, role: roleFrom(role) }, call))
        yield { endpoints: endpoints.map(toWire) };
    },
  };
}
