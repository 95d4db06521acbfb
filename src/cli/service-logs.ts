import { once } from 'node:events';
import type { KedgeObject } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { type KedgeClient, refOf } from '../client/client.js';
import { entriesOf } from '../client/log-entries.js';
import type { LogEntry } from '../gen/kedge/v1/log_service.js';
import { type Batch, TimeMerge } from '../util/merge-by-time.js';
import { isRecord } from '../util/records.js';
import { nameOf, ObjectFailures } from './each-object.js';
import { LogPrinter, type PrintedPiece } from './output/log-printer.js';
import { tell } from './output/terminal.js';
import { withSlices } from './slices.js';

export interface LogsOptions {
  follow?: boolean;
  rid?: string;
  lines?: number;
  node?: string;
  /** On the wall clock. */
  since?: number;
  timestamps?: boolean;
}

type TimedPiece = PrintedPiece & { timeMs: number };

/** What tells an object's lines apart: only that of which there are several. */
function prefixesOf(
  service: Service,
  { rid, node }: LogsOptions,
  isOneOfMany: boolean,
): (entry: LogEntry) => string {
  const { resources } = service.spec;
  const writers =
    rid?.split(',') ??
    Object.keys(isRecord(resources) ? resources : {}).filter((id) => /^(app|container|task)#/.test(id));
  // A program that reads one resource's lines, such as JSON, gets them as they were printed.
  const isRaw = rid !== undefined && writers.length === 1 && !process.stdout.isTTY;
  const hasNodes = !node && !isRaw && Object.keys(service.status?.instances ?? {}).length > 1;
  return (entry) => {
    const place = `${isOneOfMany ? `${nameOf(service)} ` : ''}${hasNodes && entry.node ? `${entry.node} ` : ''}`;
    // Lines of the action log name their resource themselves.
    return place + ((place || writers.length > 1) && entry.source.includes('#') ? `${entry.source} | ` : '');
  };
}

/** Of services and volumes, in the order of time. */
export async function printLogs(
  client: KedgeClient,
  objects: readonly KedgeObject[],
  options: LogsOptions,
): Promise<void> {
  const services = await withSlices(client, objects);
  const prefixes = new Map<string, string>();
  const printer = new LogPrinter((log) => prefixes.get(log) ?? '');
  const [failures, warnings] = [new ObjectFailures(), new Set<string>()];
  const warnOnce = (warning: string): void => {
    if (!warnings.has(warning)) tell(`warning: ${warning}`);
    warnings.add(warning);
  };
  const { follow, rid, lines: tailLines, node, timestamps } = options;
  const since = options.since === undefined ? '' : new Date(Math.max(0, options.since)).toISOString();
  const request = { merged: true, sources: rid?.split(',') ?? [], follow, tailLines, node, since };

  async function* feedOf(service: Service): AsyncGenerator<Batch<TimedPiece>> {
    const prefixOf = prefixesOf(service, options, services.length > 1);
    const pieceOf = (entry: LogEntry): TimedPiece => {
      const { timeMs, data } = entry;
      const source = `${service.metadata.uid} ${entry.node} ${entry.source}`;
      prefixes.set(source, prefixOf(entry));
      if (!timeMs && (since || timestamps))
        warnOnce(`${entry.node || 'the daemon'} runs an earlier release, whose logs have no times`);
      const isStamped = timeMs > 0 && (timestamps || !entry.source.includes('#'));
      return { source, data, timeMs, stamp: isStamped ? `${new Date(timeMs).toISOString()} ` : '' };
    };
    try {
      for await (const reply of client.logs.readLogs({ ...request, ref: refOf(service) })) {
        for (const [name, reason] of Object.entries(reply.unheard))
          warnOnce(`the logs of ${name} ${follow ? 'are missing for now' : 'may be missing'}: ${reason}`);
        yield { entries: entriesOf(reply).map(pieceOf), caughtUp: reply.source ? follow : reply.caughtUp };
      }
    } catch (error) {
      failures.tell(service, error);
    }
  }

  for await (const { entries } of new TimeMerge((services as Service[]).map(feedOf)).batches())
    if (!printer.print(entries)) await once(process.stdout, 'drain');
  printer.flush();
  failures.finish();
}
