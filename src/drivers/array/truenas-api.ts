import http from 'node:http';
import https from 'node:https';
import * as z from 'zod/mini';
import { REDACTED } from '../../../crds/data.js';
import { messageOf } from '../../errors.js';
import { mebibytes } from '../../limits.js';
import { oneLine, shorten } from '../../util/text.js';
import { withDeadline } from '../../util/time.js';

const PAGE_SIZE = 200;
const MOST_BYTES = 64 * 2 ** 20;

export interface TrueNasSettings {
  label: string;
  api: string;
  username: string;
  password: string;
  timeout: number;
  insecure: boolean;
}

type Method = 'GET' | 'POST' | 'PUT' | 'DELETE';

interface Answer {
  status: number;
  text: string;
}

const fault = z.object({ message: z.string() });
const faultsByField = z.record(z.string(), z.array(fault));

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** A failed call has one message, a failed validation has some for each field, and a proxy has plain text. */
function reasonOf({ status, text }: Answer): string {
  if (status === 401) return 'the username or the password is wrong';
  if (status >= 300 && status < 400) return 'it redirects elsewhere; set api to the final address';
  const body = parseJson(text);
  const fields = Object.entries(faultsByField.safeParse(body).data ?? {});
  const problems = fields.flatMap(([field, faults]) => faults.map(({ message }) => `${field}: ${message}`));
  return fault.safeParse(body).data?.message || problems.join('; ') || text;
}

/** The REST API v2.0. It follows no redirect, so the password goes to one address only. */
export class TrueNasApi {
  readonly #settings: TrueNasSettings;
  readonly #credentials: string;

  constructor(
    settings: TrueNasSettings,
    private readonly signal: AbortSignal,
  ) {
    this.#settings = settings;
    this.#credentials = Buffer.from(`${settings.username}:${settings.password}`).toString('base64');
  }

  async call(method: Method, path: string, body?: unknown): Promise<unknown> {
    const answer = await withDeadline(this.#settings.timeout, this.signal, (signal) =>
      this.#send(method, path, body, signal).catch((error: unknown) => {
        this.signal.throwIfAborted();
        const hint = /certificate/i.test(messageOf(error))
          ? '; give the array a certificate that this host trusts, or set insecure'
          : '';
        // An error that stands for several addresses has only a code.
        const reason = messageOf(signal.aborted ? signal.reason : error) || 'cannot connect';
        throw this.#failure(method, path, reason + hint);
      }),
    );
    if (answer.status >= 300)
      throw this.#failure(method, path, `${reasonOf(answer)} (HTTP ${answer.status})`);
    return parseJson(answer.text);
  }

  async read<T>(schema: z.ZodMiniType<T>, method: Method, path: string, body?: unknown): Promise<T> {
    const { data, error } = schema.safeParse(await this.call(method, path, body));
    if (!error) return data;
    const field = error.issues[0]?.path.join('.');
    throw this.#failure(method, path, `the answer is not that of API v2.0${field ? `, at ${field}` : ''}`);
  }

  /** Ends at the first page with nothing new, as a short page may only mean a lower limit on the array. */
  async list<T extends { id: number | string }>(
    item: z.ZodMiniType<T>,
    path: string,
    filter: Record<string, string> = {},
  ): Promise<T[]> {
    const items = new Map<number | string, T>();
    for (let offset = 0; ; ) {
      const query = new URLSearchParams({ ...filter, limit: String(PAGE_SIZE), offset: String(offset) });
      const page = await this.read(z.array(item), 'GET', `${path}?${query}`);
      if (page.every(({ id }) => items.has(id))) return [...items.values()];
      for (const entry of page) items.set(entry.id, entry);
      offset += page.length;
    }
  }

  async #send(method: Method, path: string, body: unknown, signal: AbortSignal): Promise<Answer> {
    const { api, insecure } = this.#settings;
    const payload = body === undefined ? '' : JSON.stringify(body);
    const headers = {
      authorization: `Basic ${this.#credentials}`,
      'content-type': 'application/json',
      'content-length': Buffer.byteLength(payload),
    };
    const options = { method, headers, signal, agent: false, rejectUnauthorized: !insecure };
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      const { request } = api.startsWith('https:') ? https : http;
      request(`${api}/api/v2.0${path}`, options, resolve).on('error', reject).end(payload);
    });
    let text = '';
    for await (const chunk of response.setEncoding('utf8')) {
      text += chunk;
      if (text.length > MOST_BYTES) throw new Error(`the answer is larger than ${mebibytes(MOST_BYTES)}`);
    }
    return { status: response.statusCode ?? 500, text };
  }

  /** An error page may echo the request. */
  #failure(method: Method, path: string, reason: string): Error {
    const { label, password } = this.#settings;
    const safe = reason.replaceAll(this.#credentials, REDACTED).replaceAll(password, REDACTED);
    return new Error(`${label}: ${method} ${path.split('?')[0]}: ${shorten(oneLine(safe), 400)}`);
  }
}
