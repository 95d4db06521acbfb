import type { Service } from '../../../crds/service.js';
import { describeObject, pathOf } from '../../config/language/object-path.js';
import { invalid } from '../../errors.js';
import { LogServiceDefinition, type ReadLogsRequest } from '../../gen/kedge/v1/log_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { nodeRunning } from '../../operations/instances.js';
import { serviceAt } from '../../operations/orders/place-order.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import { sleep } from '../../util/time.js';
import { peerAt } from '../forwarding.js';
import { LogCursor, logSourcesOf, type Piece } from '../logs/cursor.js';
import { FOLLOW_POLL_MS, latestOf, MergedLogs } from '../logs/merged-logs.js';
import type { Handlers } from '../server.js';

function assertHasSources(service: Service, asked: readonly string[]): void {
  const known = logSourcesOf(service);
  const stranger = asked.find((source) => !known.includes(source));
  if (stranger === undefined) return;
  throw invalid(
    `${describeObject(service)} has no resource ${quoted(stranger)}${didYouMean(stranger, known)}`,
  );
}

async function* logByLog(
  api: ApiContext,
  service: Service,
  { sources, follow, tailLines }: ReadLogsRequest,
  signal: AbortSignal,
): AsyncGenerator<Piece> {
  const cursor = new LogCursor(api.logs, pathOf(service));
  if (tailLines !== undefined) await cursor.startAtLastLines(logSourcesOf(service), Math.max(0, tailLines));
  for (let latest: Service | undefined = service; ; latest = latestOf(api, service)) {
    yield* cursor.advance(sources.length > 0 ? sources : logSourcesOf(latest ?? service));
    if (!follow || !latest) return;
    await sleep(FOLLOW_POLL_MS, signal);
  }
}

export function logService(api: ApiContext): Handlers<LogServiceDefinition> {
  return {
    async *readLogs(request, { signal }) {
      const service = await serviceAt(api, request.ref);
      await catchUp(api, signal);
      assertHasSources(service, request.sources);
      const merged = request.merged ? new MergedLogs(api, service, request, signal) : undefined;
      if (merged && !request.node) return yield* merged.ofAllNodes();
      // A node keeps the logs of a service that has left it.
      const isMember = merged && api.evalContext().members.includes(request.node);
      const node = isMember ? request.node : nodeRunning(api, service, request.node);
      const peer = peerAt(api, node, LogServiceDefinition);
      if (peer) yield* peer.readLogs({ ...request, node }, { signal });
      else yield* merged?.ofThisNode() ?? logByLog(api, service, request, signal);
    },
  };
}
