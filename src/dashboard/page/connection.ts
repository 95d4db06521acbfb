import { BEAT_MS, SESSION_HEADER } from '../protocol.js';

const SILENCE_MS = 3 * BEAT_MS;
const RETRY_MS = 1000;

export interface Listener<T> {
  /** `isFirst` marks the start of each connection. */
  onMessage(message: T, isFirst: boolean): void;
  /** The connection has ended or gone silent, and will be made again. */
  onLoss(): void;
  /** The server does not know the session, so it is another process than the one that gave it. */
  onRefusal(): void;
}

async function* linesOf(body: ReadableStream<Uint8Array>): AsyncGenerator<string> {
  const reader = body.getReader();
  const decoder = new TextDecoder();
  for (let rest = ''; ; ) {
    const { done, value } = await reader.read();
    if (done) return;
    const lines = decoder.decode(value, { stream: true }).split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    yield* lines;
  }
}

/** Follows a stream of the server, through any number of losses. Returns the way to stop. */
export function follow<T>(url: string, session: string, listener: Listener<T>): () => void {
  let isStopped = false;
  let attempt: AbortController;
  let timer: number | undefined;
  const schedule = (ms: number, action: () => void): void => {
    clearTimeout(timer);
    timer = setTimeout(action, ms);
  };

  const read = async (): Promise<'refused' | 'lost'> => {
    const response = await fetch(url, { headers: { [SESSION_HEADER]: session }, signal: attempt.signal });
    if (response.status === 401) return 'refused';
    if (!response.ok || !response.body) return 'lost';
    let isFirst = true;
    for await (const line of linesOf(response.body)) {
      if (isStopped) break;
      schedule(SILENCE_MS, () => attempt.abort());
      listener.onMessage(JSON.parse(line), isFirst);
      isFirst = false;
    }
    return 'lost';
  };

  const connect = async (): Promise<void> => {
    attempt = new AbortController();
    schedule(SILENCE_MS, () => attempt.abort());
    const end = await read().catch(() => 'lost');
    attempt.abort();
    if (isStopped) return;
    if (end === 'refused') return listener.onRefusal();
    listener.onLoss();
    schedule(RETRY_MS, () => void connect());
  };

  void connect();
  return () => {
    isStopped = true;
    clearTimeout(timer);
    attempt.abort();
  };
}
