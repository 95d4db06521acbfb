import type { Service } from '../../../crds/service.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import { pathOf } from '../../config/language/object-path.js';
import { invalid } from '../../errors.js';
import type { LogEntry, ReadLogsRequest, ReadLogsResponse } from '../../gen/kedge/v1/log_service.js';
import type { ApiContext } from '../../operations/context.js';
import { instancesOf } from '../../operations/instances.js';
import { objectKey } from '../../store/objects.js';
import { type Batch, TimeMerge } from '../../util/merge-by-time.js';
import { isRecord } from '../../util/records.js';
import { quoted } from '../../util/text.js';
import { sleep } from '../../util/time.js';
import { type FlatPositions, LogCursor, logSourcesOf } from './cursor.js';
import { PeerFeed, type Unheard } from './peer-feed.js';

export const FOLLOW_POLL_MS = 100;
/** Many logs together may be more than one message holds. */
const REPLY_BYTES = 256 * 1024;

type Reply = Partial<ReadLogsResponse> & Batch<LogEntry>;

/** The service as it is now. Nothing once it has been deleted. */
export function latestOf(api: ApiContext, service: Service): Service | undefined {
  const latest: Service | undefined = api.mirror.get(kindOfRunnable(service), objectKey(service.metadata));
  return latest?.metadata.uid === service.metadata.uid ? latest : undefined;
}

function parseSince(since: string): number {
  const time = since ? Date.parse(since) : 0;
  if (Number.isNaN(time)) throw invalid(`since is ${quoted(since)}, which is not a time in RFC 3339`);
  return time;
}

function parseCursor(cursor: string): FlatPositions {
  try {
    const positions: unknown = JSON.parse(cursor || '{}');
    const isPosition = (value: unknown): boolean => Number.isInteger(value) && Number(value) >= 0;
    if (isRecord(positions) && Object.values(positions).every(isPosition)) return positions as FlatPositions;
  } catch {
    // Refused below.
  }
  throw invalid('the cursor is not one that a reply gave');
}

/** All but the entries comes with the last slice. */
function* inSlices(reply: Reply): Generator<Reply> {
  let [entries, bytes]: [LogEntry[], number] = [[], 0];
  for (const entry of reply.entries) {
    if (bytes > REPLY_BYTES) {
      yield { entries };
      [entries, bytes] = [[], 0];
    }
    entries.push(entry);
    bytes += entry.data.length + entry.source.length + entry.node.length + 16;
  }
  yield { ...reply, entries };
}

/** One request for a service's logs in the order of time. */
export class MergedLogs {
  readonly #since: number;
  readonly #here: string;

  constructor(
    private readonly api: ApiContext,
    private readonly service: Service,
    private readonly request: ReadLogsRequest,
    private readonly signal: AbortSignal,
  ) {
    this.#since = parseSince(request.since);
    if (request.cursor && !request.node) throw invalid('a cursor is of one node, so name that node');
    this.#here = api.evalContext().nodename;
  }

  async *ofThisNode(): AsyncGenerator<Reply> {
    const { api, service, request, signal } = this;
    const cursor = new LogCursor(api.logs, pathOf(service), parseCursor(request.cursor));
    if (request.tailLines !== undefined && !request.cursor)
      await cursor.startAtLastLines(logSourcesOf(service), Math.max(0, request.tailLines));
    let isCaughtUp = false;
    for (let latest: Service | undefined = service; ; latest = latestOf(api, service)) {
      const sources = request.sources.length > 0 ? request.sources : logSourcesOf(latest ?? service);
      for await (const pieces of cursor.advanceInOrder(sources, this.#since)) {
        const entries = pieces.map((piece) => ({ ...piece, node: this.#here }));
        yield* inSlices({ entries, cursor: JSON.stringify(cursor.positions) });
        isCaughtUp = false;
      }
      if (!request.follow || !latest) return;
      if (!isCaughtUp) yield { entries: [], caughtUp: true, cursor: JSON.stringify(cursor.positions) };
      isCaughtUp = true;
      await sleep(FOLLOW_POLL_MS, signal);
    }
  }

  async *ofAllNodes(): AsyncGenerator<Reply> {
    const { api, service, request, signal } = this;
    // This node's feed lasts until the service is deleted, also if it has no instance here.
    const merge = new TimeMerge<LogEntry | Unheard>([this.ofThisNode()]);
    const asked = new Set([this.#here]);
    const addNodes = (how: ReadLogsRequest): void => {
      for (const { node } of instancesOf(api, service).map(({ spec }) => spec)) {
        if (!asked.has(node)) merge.add(new PeerFeed(api, service, { ...how, node }, signal).batches());
        asked.add(node);
      }
    };
    addNodes(request);
    // Of a node that the service gets later, all that it writes from now on.
    const later = { ...request, tailLines: undefined, since: new Date().toISOString() };
    const timer = request.follow ? setInterval(() => addNodes(later), FOLLOW_POLL_MS) : undefined;
    try {
      for await (const { entries: items, caughtUp } of merge.batches()) {
        const unheard = items.flatMap((item) => ('reason' in item ? [[item.node, item.reason]] : []));
        const entries = items.filter((item) => 'data' in item);
        yield* inSlices({ entries, caughtUp, unheard: Object.fromEntries(unheard) });
      }
    } finally {
      clearInterval(timer);
    }
  }
}
