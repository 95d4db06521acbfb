import { formatSize } from '../../util/text.js';
import { monotonicNow } from '../../util/time.js';
import type { RegistryLogin } from './api.js';
import { type Connection, jsonLines } from './connection.js';

const REPORT_MS = 2000;

interface Progress {
  id?: string;
  status?: string;
  /** Deprecated since API 1.48, in favour of the next. */
  error?: string;
  errorDetail?: { message?: string };
  progressDetail?: { current?: number; total?: number };
}

export interface Pull {
  repository: string;
  /** Or a digest. Without one, an engine would pull every tag. */
  tag: string;
  login: RegistryLogin | undefined;
  report(line: string): void;
}

/** Go decodes only with the padding, which Node's base64url leaves out. */
const encode = (login: RegistryLogin): string =>
  Buffer.from(JSON.stringify(login)).toString('base64').replaceAll('+', '-').replaceAll('/', '_');

async function reportProgress(messages: AsyncIterable<Progress>, report: Pull['report']): Promise<void> {
  const layers = new Map<string, { current: number; total: number }>();
  const sum = (part: 'current' | 'total'): string =>
    formatSize([...layers.values()].reduce((bytes, layer) => bytes + layer[part], 0));
  let reportedAt = monotonicNow();
  for await (const { id = '', status, error, errorDetail, progressDetail } of messages) {
    if (error || errorDetail) throw new Error(errorDetail?.message || error || 'the engine gave no reason');
    const { current = 0, total = 0 } = progressDetail ?? {};
    if (status === 'Downloading') layers.set(id, { current, total: Math.max(current, total) });
    if (status === 'Download complete') {
      const size = layers.get(id)?.total ?? 0;
      layers.set(id, { current: size, total: size });
      report(`downloaded ${id}`);
    }
    if (monotonicNow() - reportedAt < REPORT_MS) continue;
    reportedAt = monotonicNow();
    report(status === 'Extracting' ? `unpacking ${id}` : `downloaded ${sum('current')} of ${sum('total')}`);
  }
}

export function pullImage(connection: Connection, pull: Pull, signal: AbortSignal): Promise<void> {
  const { repository, tag, login, report } = pull;
  const headers = login && { 'X-Registry-Auth': encode(login) };
  const call = {
    method: 'POST',
    path: '/images/create',
    query: { fromImage: repository, tag },
    headers,
  } as const;
  return connection.stream(call, signal, (body) => reportProgress(jsonLines<Progress>(body), report));
}
