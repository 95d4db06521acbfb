import type { SourceServiceDefinition } from '../../gen/kedge/v1/source_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { orderSync } from '../../operations/orders/sync-source.js';
import { retryingConflicts } from '../../operations/retry.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

export function sourceService(api: ApiContext): Handlers<SourceServiceDefinition> {
  return {
    async sync(request, { signal }) {
      await catchUp(api, signal);
      return { object: present(await retryingConflicts(signal, () => orderSync(api, request))) };
    },
  };
}
