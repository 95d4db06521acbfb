import { type Service, serviceKind } from '../../../crds/service.js';
import { DEFAULT } from '../../config/language/sections.js';
import type { RelayServiceDefinition } from '../../gen/kedge/peer/v1/relay_service.js';
import type { HeartbeatServiceDefinition } from '../../gen/kedge/v1/heartbeat_service.js';
import { parameterNamed, parametersOf } from '../../heartbeat/parameters.js';
import { linkStatuses } from '../../heartbeat/statuses.js';
import type { ApiContext } from '../../operations/context.js';
import { evaluatorOf } from '../../operations/selecting.js';
import { resourceStateOf } from '../../wire/heartbeat/resource-state.js';
import type { Handlers } from '../server.js';

function isFailover(api: ApiContext, service: Service): boolean {
  // A scaled service runs as its slices, which are services themselves.
  if (service.status?.slices) return false;
  try {
    return evaluatorOf(api, service).value(DEFAULT, 'topology')?.text !== 'flex';
  } catch {
    // One service that no longer evaluates must not hide the state of the rest.
    return true;
  }
}

/** Nothing here waits for the store, as these calls matter most while it is away. */
export function heartbeatService(api: ApiContext): Handlers<HeartbeatServiceDefinition> {
  const { heartbeat, cluster } = api;
  return {
    signOn: ({ group, filter }, { signal }) => heartbeat.signOn(group, filter, signal),
    send: async (request, { signal }) => ({ unreached: await heartbeat.send(request, signal) }),

    async setFilter({ clientId, filter }) {
      heartbeat.setFilter(clientId, filter);
      return {};
    },

    listNodes: async () => ({ nodes: heartbeat.nodes() }),

    async listLinks({ node }) {
      heartbeat.checkNode(node);
      return { links: cluster ? linkStatuses(cluster, node) : [] };
    },

    getParameters: async () => parametersOf(api.evalContext(), cluster?.membership),
    getParameter: async ({ name }) => ({
      value: parameterNamed(name, api.evalContext(), cluster?.membership),
    }),

    async getResourceState() {
      const services = api.mirror.list(serviceKind).filter((service) => isFailover(api, service));
      return { state: resourceStateOf(services, api.evalContext().nodename) };
    },
  };
}

export function relayService({ heartbeat }: ApiContext): Handlers<RelayServiceDefinition> {
  return {
    async relay(request) {
      heartbeat.receive(request);
      return {};
    },
  };
}
