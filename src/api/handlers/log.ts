import type { Service } from '../../../crds/service.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import { describeObject, pathOf } from '../../config/language/object-path.js';
import { invalid } from '../../errors.js';
import { LogServiceDefinition } from '../../gen/kedge/v1/log_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { nodeRunning } from '../../operations/instances.js';
import { serviceAt } from '../../operations/orders/place-order.js';
import { objectKey } from '../../store/objects.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import { sleep } from '../../util/time.js';
import { peerAt } from '../forwarding.js';
import { LogCursor, logSourcesOf } from '../log-cursor.js';
import type { Handlers } from '../server.js';

const FOLLOW_POLL_MS = 100;

export function logService(api: ApiContext): Handlers<LogServiceDefinition> {
  return {
    async *readLogs(request, { signal }) {
      const { ref, sources: asked, follow, tailLines } = request;
      const service = await serviceAt(api, ref);
      await catchUp(api, signal);
      const node = nodeRunning(api, service, request.node);
      const peer = peerAt(api, node, LogServiceDefinition);
      if (peer) return yield* peer.readLogs({ ...request, node }, { signal });
      const known = logSourcesOf(service);
      const stranger = asked.find((source) => !known.includes(source));
      if (stranger !== undefined) {
        throw invalid(
          `${describeObject(service)} has no resource ${quoted(stranger)}${didYouMean(stranger, known)}`,
        );
      }
      const cursor = new LogCursor((source) => api.logs.of(pathOf(service), source));
      if (tailLines !== undefined) await cursor.startAtLastLines(known, Math.max(0, tailLines));
      for (let latest: Service | undefined = service; ; ) {
        yield* cursor.advance(asked.length > 0 ? asked : logSourcesOf(latest ?? service));
        if (!follow || latest?.metadata.uid !== service.metadata.uid) return;
        await sleep(FOLLOW_POLL_MS, signal);
        latest = api.mirror.get(kindOfRunnable(service), objectKey(service.metadata));
      }
    },
  };
}
