import { membershipKind } from '../../../crds/membership.js';
import type { Source } from '../../../crds/source.js';
import { MEMBERSHIP_KEY } from '../../cluster/membership/store.js';
import { SourceServiceDefinition } from '../../gen/kedge/v1/source_service.js';
import { LIMITS } from '../../limits.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { orderSync, sourceAt } from '../../operations/orders/sync-source.js';
import { retryingConflicts } from '../../operations/retry.js';
import { peerAt } from '../forwarding.js';
import { present, presentApplied } from '../present.js';
import type { Handlers } from '../server.js';

/** No other node need have the folder, or a way to the repository. */
function nodeThatSyncs({ mirror }: ApiContext, { spec, metadata }: Source): string | undefined {
  const membership = mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec;
  return membership && ('url' in spec ? membership.leader : metadata.homeNode);
}

export function sourceService(api: ApiContext): Handlers<SourceServiceDefinition> {
  return {
    async sync(request, { signal }) {
      await catchUp(api, signal);
      return { object: present(await retryingConflicts(signal, () => orderSync(api, request))) };
    },

    async preview(request, { signal }) {
      await catchUp(api, signal);
      const source = await sourceAt(api, request.ref);
      const node = request.isLocal || request.folder ? undefined : nodeThatSyncs(api, source);
      const peer = node ? peerAt(api, node, SourceServiceDefinition) : undefined;
      if (peer) return peer.preview({ ...request, isLocal: true }, { signal, timeoutMs: LIMITS.previewMs });
      const { changed, removals, writes, ...rest } = await api.forecasts.previewOf(source, request, signal);
      return {
        ...rest,
        results: changed.map((one) => presentApplied(one, true)),
        removals: removals.map((one) => ({ ...one, object: present({ ...one.object, status: undefined }) })),
        effects: api.forecasts.effectsOf(writes, api.mirror),
      };
    },
  };
}
