import type { ControllerServiceDefinition } from '../../gen/kedge/v1/controller_service.js';
import type { ApiContext } from '../../operations/context.js';
import { acquireLease, releaseLease } from '../../operations/leases.js';
import { recordEvent, updateFinalizers, writeStatus } from '../../operations/objects/controller-writes.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

export function controllerService(api: ApiContext): Handlers<ControllerServiceDefinition> {
  return {
    writeStatus: async (request, { signal }) => ({
      object: present(await writeStatus({ ...api, lease: request.lease }, request, signal)),
    }),

    updateFinalizers: async (request, { signal }) => ({
      object: present(await updateFinalizers({ ...api, lease: request.lease }, request, signal)),
    }),

    async recordEvent(request, { signal }) {
      await recordEvent({ ...api, lease: request.lease }, request, signal);
      return {};
    },

    acquireLease: async (request, { signal }) => acquireLease(api, request, signal),

    async releaseLease({ lease }, { signal }) {
      await releaseLease(api, lease, signal);
      return {};
    },
  };
}
