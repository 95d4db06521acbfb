import * as z from 'zod/mini';
import { exchange, type HttpAnswer, type HttpRequest } from './truenas-http.js';
import {
  basicCredentials,
  type Call,
  type Login,
  LoginRefused,
  parseJson,
  type Transport,
  WRONG_SECRET,
} from './truenas-transport.js';

const PAGE_SIZE = 200;

const fault = z.object({ message: z.string() });
const faultsByField = z.record(z.string(), z.array(fault));

/** A failed call has one message, a failed validation has some for each field, and a proxy has plain text. */
function reasonOf({ status, text }: HttpAnswer): string {
  if (status < 400) return 'it redirects elsewhere; set api to the final address';
  const fields = Object.entries(parseJson(faultsByField, text) ?? {});
  const problems = fields.flatMap(([field, faults]) => faults.map(({ message }) => `${field}: ${message}`));
  return parseJson(fault, text)?.message || problems.join('; ') || text;
}

function requestOf(call: Call): HttpRequest {
  const base = `/${call.collection.replace('.', '/')}`;
  const path = 'id' in call ? `${base}/id/${encodeURIComponent(call.id)}` : base;
  switch (call.verb) {
    case 'config':
      return { method: 'GET', path };
    case 'query': {
      const page = call.offset === undefined ? {} : { limit: PAGE_SIZE, offset: call.offset };
      const terms = Object.entries({ ...call.filter, ...page }).map(
        ([key, value]) => `${key}=${encodeURIComponent(value)}`,
      );
      return { method: 'GET', path: `${path}?${terms.join('&')}` };
    }
    case 'create':
      return { method: 'POST', path, body: call.fields };
    case 'update':
      return { method: 'PUT', path, body: call.fields };
    case 'delete':
      return { method: 'DELETE', path, body: 'force' in call ? call.force : undefined };
  }
}

/** The REST API v2.0, which TrueNAS has up to 25.10. */
export class RestTransport implements Transport {
  readonly name = 'API v2.0';
  readonly isPaged = true;
  readonly #login: Login;

  constructor(login: Login) {
    this.#login = login;
  }

  nameOf(call: Call): string {
    const { method, path } = requestOf(call);
    return `${method} ${path.split('?')[0]}`;
  }

  async send(call: Call, signal: AbortSignal): Promise<unknown> {
    const login = this.#login;
    const { method, path, body } = requestOf(call);
    const authorization =
      login.auth === 'api_key' ? `Bearer ${login.password}` : `Basic ${basicCredentials(login)}`;
    const answer = await exchange(login, { method, path: `/api/v2.0${path}`, body, authorization }, signal);
    const { status, text } = answer;
    if (status < 300) return parseJson(z.unknown(), text);
    if (status === 401) {
      // An error page, or the bare status, says nothing more.
      const reason = /^\s*(<|401|$)/.test(text) ? WRONG_SECRET[login.auth] : reasonOf(answer);
      throw new LoginRefused(`${reason} (HTTP 401)`);
    }
    if (status === 404 && method === 'GET')
      throw new Error('no TrueNAS API was found at this address (HTTP 404)');
    throw new Error(`${reasonOf(answer)} (HTTP ${status})`);
  }
}
