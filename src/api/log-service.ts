import { type Service, serviceKind } from '../../crds/service.js';
import { isResourceSection } from '../config/catalog.js';
import { describeObject, pathOf } from '../config/object-path.js';
import { sectionsOf } from '../config/sections.js';
import { invalid } from '../errors.js';
import type { LogServiceDefinition, ReadLogsResponse } from '../gen/kedge/v1/log_service.js';
import { ACTION_LOG } from '../host/log-directory.js';
import type { LogFile } from '../host/log-file.js';
import { objectKey, readObject } from '../store/objects.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { sleep } from '../util/time.js';
import type { ApiContext } from './context.js';
import { serviceAt } from './ordering.js';
import type { Handlers } from './server.js';

const FOLLOW_POLL_MS = 100;

export function logSourcesOf(service: Service): string[] {
  const rids = [...sectionsOf(service.spec).keys()].filter(isResourceSection);
  return [ACTION_LOG, ...rids];
}

/** A place in each of an object's logs. */
export class LogCursor {
  readonly #positions = new Map<string, number>();

  constructor(private readonly logOf: (source: string) => LogFile) {}

  async startAtLastLines(sources: readonly string[], count: number): Promise<void> {
    for (const source of sources)
      this.#positions.set(source, await this.logOf(source).startOfLastLines(count));
  }

  /** What has been added. Each log is read only to its present end, so a busy one starves no other. */
  async *advance(sources: readonly string[]): AsyncGenerator<ReadLogsResponse> {
    for (const source of sources) {
      const log = this.logOf(source);
      const end = await log.end();
      let position = this.#positions.get(source) ?? Number.NEGATIVE_INFINITY;
      while (position !== end) {
        const { data, next } = await log.read(position);
        if (data.length > 0) yield { source, data };
        position = next;
        if (data.length === 0 || position > end) break;
      }
      this.#positions.set(source, position);
    }
  }
}

export function logService(api: ApiContext): Handlers<LogServiceDefinition> {
  return {
    async *readLogs({ ref, sources: asked, follow, tailLines }, { signal }) {
      const service = await serviceAt(api, ref);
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
        latest = await readObject(api.store, serviceKind, objectKey(service.metadata));
      }
    },
  };
}
