import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { BEAT_MS } from './protocol.js';

/** Sends a line of JSON for each message, no faster than the page reads, until either end is done. */
export async function streamLines(
  response: ServerResponse,
  open: (signal: AbortSignal) => AsyncIterable<object>,
): Promise<void> {
  const closed = new AbortController();
  const { signal } = closed;
  response.once('close', () => closed.abort());
  response.writeHead(200, { 'content-type': 'application/x-ndjson' }).flushHeaders();
  const beats = setInterval(() => response.writableNeedDrain || response.write('{}\n'), BEAT_MS);
  try {
    for await (const message of open(signal)) {
      if (!response.write(`${JSON.stringify(message)}\n`)) await once(response, 'drain', { signal });
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    clearInterval(beats);
    response.end();
  }
}
