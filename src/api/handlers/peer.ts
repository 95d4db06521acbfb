import { admit } from '../../cluster/join/joining.js';
import { pathOf } from '../../config/language/object-path.js';
import type { PeerServiceDefinition } from '../../gen/kedge/peer/v1/peer_service.js';
import { LIMITS } from '../../limits.js';
import { type ApiContext, catchUp, clusterOf } from '../../operations/context.js';
import { serviceAt } from '../../operations/orders/place-order.js';
import { assertMayJoin } from '../../operations/rotate.js';
import { isEmpty } from '../../util/records.js';
import { LogCursor, logSourcesOf, type Piece } from '../logs/cursor.js';
import type { Handlers } from '../server.js';
import { measureHere } from '../usage.js';

export function peerService(api: ApiContext): Handlers<PeerServiceDefinition> {
  return {
    async admit(request) {
      const admission = await admit(clusterOf(api), api, request, () => assertMayJoin(api.store, request));
      const note = {
        type: 'Normal',
        reason: 'Joined',
        message: `It has joined, from ${request.address}.`,
      } as const;
      api.events.record({ kind: 'Node', metadata: { name: request.node } }, note, 'a join token');
      return admission;
    },

    async tailLogs({ ref, positions }) {
      const service = await serviceAt(api, ref);
      const sources = logSourcesOf(service);
      const cursor = new LogCursor(api.logs, pathOf(service), positions);
      if (isEmpty(positions)) await cursor.startAtLastLines(sources, 0);
      const pieces: Piece[] = [];
      let bytes = 0;
      for await (const piece of cursor.advance(sources)) {
        pieces.push(piece);
        bytes += piece.data.length;
        if (bytes > LIMITS.messageBytes) break;
      }
      return { pieces, positions: cursor.positions };
    },

    measure: async () => ({ usages: await measureHere(api) }),

    async look({ ref }, { signal }) {
      await catchUp(api, signal);
      await api.agent.refresh(pathOf(await serviceAt(api, ref)), signal);
      return {};
    },
  };
}
