import type { RolloutServiceDefinition } from '../../gen/kedge/v1/rollout_service.js';
import type { ApiContext } from '../../operations/context.js';
import { pause, readHistory, resume, undo } from '../../operations/orders/steer-rollout.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

export function rolloutService(api: ApiContext): Handlers<RolloutServiceDefinition> {
  return {
    async history({ ref }, { signal }) {
      const { service, revisions } = await readHistory(api, ref, signal);
      return { object: present(service), revisions: revisions.map((revision) => present(revision)) };
    },
    undo: async ({ ref, to }, { signal }) => ({ object: present(await undo(api, ref, to, signal)) }),
    pause: async ({ ref }, { signal }) => ({ object: present(await pause(api, ref, signal)) }),
    resume: async ({ ref }, { signal }) => ({ object: present(await resume(api, ref, signal)) }),
  };
}
