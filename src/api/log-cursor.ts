import type { Service } from '../../crds/service.js';
import { isResourceSection } from '../config/catalog.js';
import { sectionsOf, withLayout } from '../config/language/sections.js';
import type { ReadLogsResponse } from '../gen/kedge/v1/log_service.js';
import { ACTION_LOG } from '../host/logs/log-directory.js';
import type { LogFile } from '../host/logs/log-file.js';

export function logSourcesOf(service: Service): string[] {
  const rids = [...sectionsOf(withLayout(service.spec, service.status?.layout)).keys()].filter(
    isResourceSection,
  );
  return [ACTION_LOG, ...rids];
}

/** A place in each of an object's logs. */
export class LogCursor {
  constructor(
    private readonly logOf: (source: string) => LogFile,
    readonly positions: Record<string, number> = {},
  ) {}

  async startAtLastLines(sources: readonly string[], count: number): Promise<void> {
    for (const source of sources) this.positions[source] = await this.logOf(source).startOfLastLines(count);
  }

  /** What has been added. Each log is read only to its present end, so a busy one starves no other. */
  async *advance(sources: readonly string[]): AsyncGenerator<ReadLogsResponse> {
    for (const source of sources) {
      const log = this.logOf(source);
      const end = await log.end();
      let position = this.positions[source] ?? Number.NEGATIVE_INFINITY;
      while (position !== end) {
        const { data, next } = await log.read(position);
        position = next;
        this.positions[source] = position;
        if (data.length > 0) yield { source, data };
        if (data.length === 0 || position > end) break;
      }
    }
  }
}
