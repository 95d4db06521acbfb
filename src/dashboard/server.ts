import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { hasCode, KedgeError, messageOf } from '../errors.js';
import { quoted } from '../util/text.js';
import { loadAssets } from './assets.js';
import type { Board } from './board.js';
import { followLogs, logTargetOf } from './logs.js';
import { giveOrder, type Operator, readOrder } from './orders.js';
import { SESSION_HEADER, TOKEN_HEADER } from './protocol.js';
import type { Reader } from './reader.js';
import { assertOwnOrigin, GUARD_HEADERS, Refusal } from './request-checks.js';
import { listRuns, readRunOutput } from './runs.js';
import { Sessions } from './sessions.js';
import { streamLines } from './stream.js';

const HOST = '127.0.0.1';
const METHODS = new Map([
  ['/api/session', 'POST'],
  ['/api/order', 'POST'],
  ['/api/state', 'GET'],
  ['/api/logs', 'GET'],
  ['/api/runs', 'GET'],
  ['/api/run-output', 'GET'],
]);

function listenFailure(error: unknown, port: number): KedgeError {
  const causes = { EADDRINUSE: 'the port is in use', EACCES: 'this user may not open the port' };
  const cause = Object.entries(causes).find(([code]) => hasCode(error, code))?.[1] ?? messageOf(error);
  return new KedgeError(
    'precondition',
    `cannot listen on ${HOST}:${port}: ${cause}; leave --port out to take a free one`,
  );
}

function sendJson(response: ServerResponse, body: object): void {
  response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(body));
}

/** The page's files for anyone on this host, and the API for those who have had a link. */
export class DashboardServer {
  readonly #assets = loadAssets();
  readonly #sessions = new Sessions();
  readonly #closed = new AbortController();
  readonly #http = createServer((request, response) => void this.#answer(request, response));

  /** Without an operator, it takes no orders. */
  constructor(
    private readonly reader: Reader,
    private readonly board: Board,
    private readonly operator?: Operator,
  ) {}

  async listen(port: number): Promise<void> {
    await once(this.#http.listen(port, HOST), 'listening').catch((error: unknown) => {
      throw listenFailure(error, port);
    });
  }

  /** A browser sends no fragment, so a preview or a prefetch of the link does not spend its token. */
  newLink(): string {
    const { port } = this.#http.address() as AddressInfo;
    return `http://${HOST}:${port}/#token=${this.#sessions.issueToken()}`;
  }

  close(): void {
    this.#closed.abort();
    this.#http.close().closeAllConnections();
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    for (const [name, value] of Object.entries(GUARD_HEADERS)) response.setHeader(name, value);
    try {
      assertOwnOrigin(request);
      await this.#route(request, response);
    } catch (error) {
      if (response.headersSent) return void response.destroy();
      response.writeHead(error instanceof Refusal ? error.status : 500, {
        'content-type': 'text/plain; charset=utf-8',
      });
      response.end(`${messageOf(error)}\n`);
    }
  }

  async #route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method, url = '', headers } = request;
    const [path = '', ...query] = url.split('?');
    const allowed = METHODS.get(path) ?? 'GET';
    if (method !== allowed) {
      response.setHeader('allow', allowed);
      throw new Refusal(405, `${quoted(path)} takes only ${allowed}`);
    }
    const asset = this.#assets.get(path);
    if (asset) return void response.writeHead(200, { 'content-type': asset.type }).end(asset.body);
    if (path === '/api/session') return this.#openSession(String(headers[TOKEN_HEADER] ?? ''), response);
    if (!METHODS.has(path)) throw new Refusal(404, `there is no ${quoted(path)}`);

    if (!this.#sessions.has(String(headers[SESSION_HEADER] ?? '')))
      throw new Refusal(401, 'there is no such session; open a link that `kedge dashboard` has printed');
    if (path === '/api/order') return this.#takeOrder(request, response);
    if (path === '/api/state') return streamLines(response, (signal) => this.board.updates(signal));
    const parameters = new URLSearchParams(query.join('?'));
    if (path === '/api/runs') return sendJson(response, await listRuns(this.reader, parameters));
    if (path === '/api/run-output') return sendJson(response, await readRunOutput(this.reader, parameters));
    const target = logTargetOf(parameters);
    return streamLines(response, (signal) => followLogs(this.reader, target, signal));
  }

  async #takeOrder(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (!this.operator) throw new Refusal(403, 'this dashboard is read-only; start it with --actions');
    // A browser names the origin of every POST, and `assertOwnOrigin` has compared it.
    if (!request.headers.origin) throw new Refusal(403, 'an order needs the Origin header of the page');
    await giveOrder(this.operator, await readOrder(request), this.#closed.signal);
    response.writeHead(204).end();
  }

  #openSession(token: string, response: ServerResponse): void {
    const session = this.#sessions.exchange(token);
    if (!session)
      throw new Refusal(
        401,
        'this link is spent or wrong; for a new one, press Enter where `kedge dashboard` runs',
      );
    response.writeHead(200, { 'content-type': 'text/plain' }).end(session);
  }
}
