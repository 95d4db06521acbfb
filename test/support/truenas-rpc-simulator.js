import { WebSocketServer } from 'ws';
import { allowOnly, insist, Refusal, validate } from './truenas-refusal.js';

// The JSON-RPC side of the TrueNAS simulator: its messages, its logins and its limits.

const LOGINS_IN_A_MINUTE = 20;
const CALLS_AT_ONCE = 20;
const LONGEST_MESSAGE = { anonymous: 8192, loggedIn: 65_536 };
const SECRET_FIELDS = { PASSWORD_PLAIN: 'password', API_KEY_PLAIN: 'api_key' };

/** A traceback can show the arguments, and so the password. */
function errorOf(error, params) {
  const { field, errname = 'EINVAL', errno = 22, message } = error;
  const data = {
    error: errno,
    errname,
    reason: `[${errname}] ${field ? `${field}: ` : ''}${message}`,
    trace: { class: 'CallError', formatted: `Traceback: ${JSON.stringify(params)}`, repr: '' },
    extra: field ? [[field, message, errno]] : null,
  };
  return field
    ? { code: -32602, message: 'Invalid params', data }
    : { code: -32001, message: 'Method call error', data };
}

function query(items, filters = [], options = {}) {
  allowOnly('options', options, { extra: 'object', limit: 'number', offset: 'number' });
  for (const filter of filters) validate(filter.length === 3 && filter[1] === '=', 'filters', 'Bad filter');
  const found = items.filter((item) => filters.every(([key, , value]) => item[key] === value));
  return found.slice(options.offset).slice(0, options.limit || undefined);
}

export class RpcSimulator {
  server = new WebSocketServer({ noServer: true });
  /** Accepted or not. No test lasts the minute after which the array would count afresh. */
  logins = 0;
  /** What a user who gives the right secret is told, if it is not `SUCCESS`. */
  verdicts = {
    stale: { response_type: 'EXPIRED' },
    careful: { response_type: 'OTP_REQUIRED', username: 'careful' },
    guest: { response_type: 'DENIED' },
  };
  isKeyRevoked = false;
  isHostAllowed = true;
  /** Awaited before each call is carried out. It may throw, and what it returns is the answer. */
  onCall;

  constructor(nas) {
    this.nas = nas;
  }

  upgrade(request, socket, head) {
    this.server.handleUpgrade(request, socket, head, (peer) => {
      peer.on('error', () => {});
      if (!this.isHostAllowed) return peer.close(1008, 'You are not allowed to access this resource');
      Object.assign(peer, { isSecure: socket.encrypted === true, isLoggedIn: false, calls: 0 });
      peer.on('message', (data, isBinary) => {
        if (isBinary) peer.close(1003, 'Only text is accepted');
        else if (data.length > LONGEST_MESSAGE[peer.isLoggedIn ? 'loggedIn' : 'anonymous'])
          peer.close(1009, 'The message is too long');
        else void this.#answer(peer, JSON.parse(data));
      });
    });
  }

  hangUp() {
    for (const peer of this.server.clients) peer.terminate();
  }

  #logIn(peer, body) {
    insist(++this.logins <= LOGINS_IN_A_MINUTE, 'Rate Limit Exceeded', 'EBUSY');
    const field = SECRET_FIELDS[body.mechanism];
    validate(field, 'login_data.mechanism', 'Bad choice');
    const types = { mechanism: 'string', username: 'string', [field]: 'string', login_options: 'object' };
    allowOnly('login_data', body, types);
    allowOnly('login_data.login_options', body.login_options ?? {}, { user_info: 'boolean' });
    validate(body.username !== undefined, 'login_data.username', 'Field required');
    if (body[field] !== this.nas.secrets[field]) return { response_type: 'AUTH_ERR' };
    if (field === 'api_key') {
      if (this.isKeyRevoked && this.nas.release === '26') return { response_type: 'AUTH_ERR' };
      this.isKeyRevoked ||= !peer.isSecure;
      if (this.isKeyRevoked) return { response_type: 'EXPIRED' };
    }
    peer.isLoggedIn = body.username === 'root';
    if (peer.isLoggedIn) return { response_type: 'SUCCESS', user_info: null, authenticator: 'LEVEL_1' };
    return this.verdicts[body.username] ?? { response_type: 'AUTH_ERR' };
  }

  /** Each has the types of its arguments, in their order. */
  #methods(peer) {
    const { nas } = this;
    const queries = Object.entries(nas.collections()).map(([name, items]) => [
      `${name}.query`,
      [['object', 'object'], (filters, options) => query(items, filters, options)],
    ]);
    return {
      ...Object.fromEntries(queries),
      'auth.login_ex': [['object'], (body) => this.#logIn(peer, body)],
      'iscsi.global.config': [[], () => nas.global],
      'pool.dataset.create': [['object'], (body) => nas.createZvol(body)],
      'pool.dataset.update': [['string', 'object'], (id, body) => nas.resizeZvol(id, body)],
      'pool.dataset.delete': [['string', 'object'], (id, options) => nas.deleteZvol(id, options)],
      'iscsi.extent.create': [['object'], (body) => nas.createExtent(body)],
      'iscsi.extent.delete': [
        ['number', 'boolean', 'boolean'],
        (id, _, force) => nas.deleteExtent(id, { force }),
      ],
      'iscsi.targetextent.create': [['object'], (body) => nas.createMapping(body)],
      'iscsi.targetextent.delete': [['number', 'boolean'], (id, force) => nas.deleteMapping(id, force)],
    };
  }

  #carryOut(peer, method, params) {
    const [types, run] = this.#methods(peer)[method];
    if (!peer.isLoggedIn && method !== 'auth.login_ex')
      throw new Refusal('Not authenticated', { errname: 'ENOTAUTHENTICATED' });
    for (const [index, value] of params.entries())
      validate(typeof value === types[index], `${method}.${index}`, 'Bad argument');
    return run(...params) ?? true;
  }

  async #answer(peer, { jsonrpc, id, method, params = [] }) {
    const send = (message) => peer.send(JSON.stringify({ jsonrpc: '2.0', ...message }));
    const refuse = (code, message) => send({ id, error: { code, message } });
    this.nas.requests.push(method);
    if (jsonrpc !== '2.0' || !Array.isArray(params)) return refuse(-32600, 'Invalid request');
    if (!this.#methods(peer)[method]) return refuse(-32601, 'Method does not exist');
    if (peer.calls >= CALLS_AT_ONCE) return refuse(-32000, 'Too many concurrent calls');
    peer.calls++;
    try {
      const result = (await this.onCall?.(method, params, peer)) ?? this.#carryOut(peer, method, params);
      if (/\.(create|update|delete)$/.test(method) && --this.nas.cutAfter === 0) return peer.terminate();
      // A notification may come between any two answers.
      send({ method: 'collection_update', params: { msg: 'changed', collection: 'core.get_jobs', id } });
      send({ id, result });
    } catch (error) {
      send({ id, error: errorOf(error, params) });
    } finally {
      peer.calls--;
    }
  }
}
