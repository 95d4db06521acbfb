import type { LogEntry, ReadLogsResponse } from '../gen/kedge/v1/log_service.js';

/** Of a reply to a request with `merged`. A daemon of an earlier release ignores that, and sends no times. */
export function entriesOf({ entries, source, data }: ReadLogsResponse, node = ''): LogEntry[] {
  return source ? [{ timeMs: 0, node, source, data }] : entries;
}
