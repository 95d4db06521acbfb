import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { hasCode, messageOf } from '../../errors.js';
import { isRecord } from '../../util/records.js';
import { oneLine, shorten } from '../../util/text.js';
import { formatDuration, TimedOut, withDeadline } from '../../util/time.js';
import type { EngineAddress } from './api.js';
import { type ApiVersion, NEWEST_KNOWN, parseVersion } from './versions.js';

// HTTP to an engine's socket. `dockerode` needs the native modules of an SSH client, which cannot be bundled.

/** How long an engine gets to answer a question. */
const ANSWER_MS = 5000;

export interface Call {
  method?: 'POST' | 'DELETE';
  /** What comes before the path, in place of the version that was agreed on. */
  api?: string;
  path: string;
  query?: Record<string, string>;
  headers?: Record<string, string>;
  body?(version: ApiVersion): object;
}

interface Agreement {
  version: ApiVersion;
  /** The engine's newest version at the time, which each of its answers repeats. */
  offered: ApiVersion;
}

const offeredIn = (response: IncomingMessage): ApiVersion | undefined =>
  parseVersion(response.headers['api-version']);

/** The engine cannot be reached, or is silent. Nothing is known of its containers. */
export class EngineDown extends Error {}

/** The engine has answered with an error. */
export class EngineRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function undefinedIfMissing(error: unknown): undefined {
  if (error instanceof EngineRefusal && error.status === 404) return undefined;
  throw error;
}

function reasonIn(body: string): string {
  try {
    const parsed: unknown = JSON.parse(body);
    return isRecord(parsed) ? String(parsed.message ?? parsed.error ?? body) : body;
  } catch {
    return body;
  }
}

export class Connection {
  #agreement: Agreement | undefined;

  /** `revive` starts an engine that is Kedge's own, and says whether that is worth another try. */
  constructor(
    readonly address: EngineAddress,
    private readonly remedy: () => string,
    private readonly revive: () => Promise<boolean>,
  ) {}

  /** Hands the answer to `read` while it arrives. Throws EngineDown, EngineRefusal or the signal's reason. */
  async stream<T>(
    call: Call,
    signal: AbortSignal | undefined,
    read: (response: IncomingMessage) => Promise<T>,
  ): Promise<T> {
    try {
      const response = await this.#sendAgreed(call, signal).catch(async (error: unknown) => {
        if (!hasCode(error, 'ENOENT', 'ECONNREFUSED') || !(await this.revive())) throw error;
        return this.#sendAgreed(call, signal);
      });
      const status = response.statusCode ?? 0;
      if (status < 400) return await read(response);
      const reason = shorten(oneLine(reasonIn(await text(response))), 600);
      throw new EngineRefusal(status, `${this.address.kind}: ${reason}`);
    } catch (error) {
      signal?.throwIfAborted();
      if (hasCode(error, 'EACCES')) throw this.#down('is closed to this user; run the daemon as root');
      if (!(error instanceof Error && 'code' in error && /^E[A-Z]+$/.test(String(error.code)))) throw error;
      throw this.#down(`is not running (${error.code}); ${this.remedy()}`);
    }
  }

  /** A call whose answer is JSON or nothing, and which the engine must answer within the time. */
  async ask<T = undefined>(call: Call, signal: AbortSignal | undefined, limitMs = ANSWER_MS): Promise<T> {
    try {
      const body = await withDeadline(limitMs, signal, (limited) => this.stream(call, limited, text));
      return body.trim() === '' ? (undefined as T) : JSON.parse(body);
    } catch (error) {
      if (error instanceof SyntaxError) throw this.#down(`does not speak Docker's API (${messageOf(error)})`);
      if (!(error instanceof TimedOut) || signal?.aborted) throw error;
      throw this.#down(`has not answered in ${formatDuration(limitMs)}; restart it if it hangs`);
    }
  }

  #down(why: string): EngineDown {
    return new EngineDown(`${this.address.kind} at ${this.address.socket} ${why}`);
  }

  /** The newest version that both sides know, or else the engine's oldest. No one version suits all engines. */
  async #negotiate(signal?: AbortSignal): Promise<Agreement> {
    const pong = await this.#send({ path: '/_ping' }, signal);
    await text(pong);
    const offered = offeredIn(pong);
    if (offered === undefined) throw this.#down("does not speak Docker's API (it names no version)");
    if (offered <= NEWEST_KNOWN) return { version: offered, offered };
    const about: unknown = JSON.parse(await text(await this.#send({ path: '/version' }, signal)));
    const oldest = isRecord(about) ? parseVersion(about.MinAPIVersion) : undefined;
    return { version: Math.max(NEWEST_KNOWN, oldest ?? 0), offered };
  }

  /** The engine may have been upgraded or downgraded since the last call. */
  async #sendAgreed(call: Call, signal?: AbortSignal): Promise<IncomingMessage> {
    const send = ({ version }: Agreement) =>
      this.#send(
        { ...call, path: `${call.api ?? `/v1.${version}`}${call.path}` },
        signal,
        call.body?.(version),
      );
    const agreement = this.#agreement ?? (await this.#negotiate(signal));
    this.#agreement = agreement;
    const response = await send(agreement);
    if ((offeredIn(response) ?? agreement.offered) !== agreement.offered) this.#agreement = undefined;
    if (response.statusCode !== 400) return response;
    // That is how a version is refused, before anything is done, so the call can be repeated.
    const renewed = await this.#negotiate(signal).catch(() => agreement);
    if (renewed.version === agreement.version) return response;
    this.#agreement = renewed;
    response.destroy();
    return send(renewed);
  }

  #send(
    { method, path, query, headers }: Call,
    signal?: AbortSignal,
    body?: object,
  ): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      const options = {
        socketPath: this.address.socket,
        method,
        path: query ? `${path}?${new URLSearchParams(query)}` : path,
        headers: { 'Content-Type': 'application/json', ...headers },
        agent: false,
        signal,
      };
      request(options, resolve)
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
  }
}

/** The values of a stream that has one on each line. */
export async function* jsonLines<T>(response: IncomingMessage): AsyncGenerator<T> {
  let rest = '';
  for await (const chunk of response.setEncoding('utf8')) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines) if (line.trim()) yield JSON.parse(line);
  }
  if (rest.trim()) yield JSON.parse(rest);
}
