import { randomBytes } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { allowOnly, insist, Refusal, validate } from './truenas-refusal.js';
import { RpcSimulator } from './truenas-rpc-simulator.js';

// The part of TrueNAS that concerns zvols and iSCSI, behind the APIs of a chosen release. The shapes and the
// rules are the middleware's; the wording of most errors is not.

export const HOST_IQN = 'iqn.2000-01.test:n1';
export const BASENAME = 'iqn.2005-10.org.freenas.ctl';
export const PASSWORD = 'correct-horse-battery';
export const API_KEY = `1-${'k3Y'.repeat(21)}x`;
const CAPACITY = 10 * 2 ** 30;

/** `versions` are those of JSON-RPC. */
const RELEASES = {
  '24.10': { hasRest: true },
  25.04: { hasRest: true, versions: ['v25.04.0'] },
  26: { versions: ['v25.04.0', 'v25.10.0', 'v26.0.0'], hasCommentsInUserProperties: true },
};

const ZVOL_FIELDS = {
  name: 'string',
  type: 'string',
  volsize: 'number',
  volblocksize: 'string',
  sparse: 'boolean',
  compression: 'string',
  deduplication: 'string',
  comments: 'string',
};
const EXTENT_FIELDS = {
  name: 'string',
  type: 'string',
  disk: 'string',
  blocksize: 'number',
  insecure_tpc: 'boolean',
  comment: 'string',
};

/** A status and a body. */
function restAnswerOf({ field, errname, errno, message }) {
  if (errname === 'ENOENT') return [404, { message }];
  if (field) return [422, { [field]: [{ message, errno }] }];
  return [errno ? 422 : 500, { message, errno }];
}

const property = (value) => ({ value: String(value), rawvalue: String(value), source: 'LOCAL' });

export class TrueNasSimulator {
  zvols = [];
  extents = [];
  mappings = [];
  initiators = [
    { id: 1, initiators: ['iqn.2000-01.test:other'] },
    { id: 2, initiators: [HOST_IQN] },
  ];
  targets = [
    { id: 1, name: 'other', groups: [{ portal: 1, initiator: 1 }] },
    { id: 2, name: 'n1', groups: [{ portal: 1, initiator: 2 }] },
  ];
  global = { id: 1, basename: BASENAME, listen_port: 3260 };
  secrets = { password: PASSWORD, api_key: API_KEY };
  release = '24.10';
  rpc = new RpcSimulator(this);
  /** A proxy may not. */
  passesWebSockets = true;
  /** Such as `POST /pool/dataset` or `pool.dataset.create`. */
  requests = [];
  /** The most items that a page of REST holds, whatever the limit. */
  pageSize = 50;
  /** The number of changes after which the connection is cut in place of an answer. */
  cutAfter = Number.POSITIVE_INFINITY;
  /** Answers plain HTTP in the array's place, as a proxy may. */
  intercept;
  #lastId = 0;

  /** `backing` is told of each change, and may serve the disks. */
  constructor(backing) {
    this.backing = backing;
  }

  async listen({ port = 0, tls, release = this.release } = {}) {
    this.release = release;
    const handle = (request, response) => void this.#handle(request, response);
    this.server = tls ? https.createServer(tls, handle) : http.createServer(handle);
    this.server.on('upgrade', (request, socket, head) => {
      const isOffered = RELEASES[this.release].versions && request.url === '/api/current';
      if (isOffered && this.passesWebSockets) this.rpc.upgrade(request, socket, head);
      else socket.on('error', () => {}).end('HTTP/1.1 400 Bad Request\r\n\r\n');
    });
    await new Promise((resolve) => this.server.listen(port, '127.0.0.1', resolve));
    const api = `${tls ? 'https' : 'http'}://127.0.0.1:${this.server.address().port}`;
    this.keywords = { type: 'truenas', api, username: 'root', password: PASSWORD };
    return this;
  }

  close() {
    this.rpc.hangUp();
    this.server.closeAllConnections();
    return new Promise((resolve) => this.server.close(resolve));
  }

  counts() {
    return { zvols: this.zvols.length, extents: this.extents.length, mappings: this.mappings.length };
  }

  collections() {
    const datasets = [{ name: 'tank', type: 'FILESYSTEM' }, ...this.zvols];
    return {
      'pool.dataset': datasets.map((dataset) => this.#present(dataset)),
      'iscsi.portal': [{ id: 1, listen: [{ ip: '0.0.0.0' }] }],
      'iscsi.initiator': this.initiators,
      'iscsi.target': this.targets,
      'iscsi.extent': this.extents,
      'iscsi.targetextent': this.mappings,
    };
  }

  createZvol(body) {
    const schema = 'pool_dataset_create';
    allowOnly(schema, body, ZVOL_FIELDS);
    validate(/^tank\/[^/]+$/.test(body.name), `${schema}.name`, 'The parent dataset does not exist');
    validate(!this.zvols.some(({ name }) => name === body.name), `${schema}.name`, 'It exists');
    validate(/^(LZ4|ZSTD|GZIP|OFF)$/.test(body.compression ?? 'OFF'), `${schema}.compression`, 'Bad choice');
    validate(/^(ON|VERIFY|OFF)$/.test(body.deduplication ?? 'OFF'), `${schema}.deduplication`, 'Bad choice');
    this.#checkSize(schema, body.volsize, body.volsize);
    this.zvols.push({ ...body });
    this.backing?.resize(body);
    return this.#present(body);
  }

  createExtent(body) {
    const schema = 'iscsi_extent_create';
    allowOnly(schema, body, EXTENT_FIELDS);
    validate(body.name.length <= 64, `${schema}.name`, 'Longer than 64 characters');
    validate(!this.extents.some(({ name }) => name === body.name), `${schema}.name`, 'Not unique');
    validate(this.#zvolOf(body), `${schema}.disk`, 'No such zvol');
    validate(!this.extents.some(({ disk }) => disk === body.disk), `${schema}.disk`, 'It has an extent');
    const naa = `0x6589cfc000000${randomBytes(10).toString('hex').slice(1)}`;
    this.extents.push({ ...body, id: ++this.#lastId, naa, enabled: true });
    return this.extents.at(-1);
  }

  createMapping(body) {
    const schema = 'iscsi_targetextent_create';
    allowOnly(schema, body, { target: 'number', extent: 'number', lunid: 'number' });
    const isFree = !this.mappings.some(({ extent }) => extent === body.extent);
    validate(isFree, `${schema}.extent`, 'The extent belongs to a target already');
    let lunid = 0;
    while (this.mappings.some((other) => other.target === body.target && other.lunid === lunid)) lunid++;
    const mapping = { lunid, ...body, id: ++this.#lastId };
    this.mappings.push(mapping);
    this.#serve(mapping);
    return mapping;
  }

  #serve(mapping) {
    const extent = this.#one(this.extents, 'id', mapping.extent);
    this.backing?.serve(mapping, extent, this.#zvolOf(extent));
  }

  #zvolOf({ disk }) {
    return this.zvols.find(({ name }) => disk === `zvol/${name}`);
  }

  #used() {
    return this.zvols.reduce((sum, { volsize, sparse }) => sum + (sparse ? 0 : volsize), 0);
  }

  #checkSize(schema, size, more) {
    validate(size % 16_384 === 0, `${schema}.volsize`, 'Not a multiple of the block size');
    validate(more <= 0.8 * (CAPACITY - this.#used()), `${schema}.volsize`, 'Over 80% of the free space');
  }

  #present({ name, volsize, comments, type = 'VOLUME' }) {
    const space = { used: property(volsize ?? this.#used()), available: property(CAPACITY - this.#used()) };
    const comment = { comments: comments && property(comments) };
    const placed = RELEASES[this.release].hasCommentsInUserProperties
      ? { user_properties: comment }
      : comment;
    return { id: name, name, type, ...space, volsize: volsize && property(volsize), ...placed };
  }

  #one(items, key, value) {
    const item = items.find((candidate) => String(candidate[key]) === String(value));
    insist(item, `${value} does not exist`, 'ENOENT');
    return item;
  }

  resizeZvol(id, body) {
    allowOnly('pool_dataset_update', body, { volsize: 'number' });
    const zvol = this.#one(this.zvols, 'name', id);
    validate(body.volsize >= zvol.volsize, 'pool_dataset_update.volsize', 'A zvol cannot shrink');
    this.#checkSize('pool_dataset_update', body.volsize, body.volsize - zvol.volsize);
    zvol.volsize = body.volsize;
    this.backing?.resize(zvol);
    for (const mapping of this.mappings) {
      if (this.#zvolOf(this.#one(this.extents, 'id', mapping.extent)) !== zvol) continue;
      this.backing?.withdraw(mapping);
      this.#serve(mapping);
    }
    return this.#present(zvol);
  }

  deleteZvol(id, options = {}) {
    allowOnly('options', options, { recursive: 'boolean', force: 'boolean' });
    const zvol = this.#one(this.zvols, 'name', id);
    insist(!this.extents.some((extent) => this.#zvolOf(extent) === zvol), 'An extent uses the zvol');
    insist(!zvol.hasSnapshots || options.recursive, `cannot destroy ${id}: volume has children`);
    // Release 26 answers `true` although ZFS has refused.
    if (zvol.isBusy) return;
    this.zvols = this.zvols.filter((other) => other !== zvol);
    this.backing?.destroy(zvol);
  }

  deleteExtent(id, body) {
    const extent = this.#one(this.extents, 'id', id);
    for (const mapping of this.mappings.filter((other) => other.extent === extent.id))
      this.deleteMapping(mapping.id, body?.force);
    this.extents = this.extents.filter((other) => other !== extent);
  }

  deleteMapping(id, force) {
    const mapping = this.#one(this.mappings, 'id', id);
    insist(force === true, 'The target has sessions');
    this.mappings = this.mappings.filter((other) => other !== mapping);
    this.backing?.withdraw(mapping);
  }

  #page(items, query) {
    const { limit = 0, offset = 0, ...filters } = Object.fromEntries(query);
    return items
      .filter((item) => Object.entries(filters).every(([key, value]) => String(item[key]) === value))
      .slice(Number(offset))
      .slice(0, Math.min(Number(limit) || this.pageSize, this.pageSize));
  }

  #route(method, url, body) {
    // An id is one segment, so the slashes of a dataset's name have to be encoded.
    const [, path, encoded] = /^\/api\/v2\.0(\/\w+\/\w+)(?:\/id\/([^/]+))?\/?$/.exec(url.pathname) ?? [];
    const id = encoded && decodeURIComponent(encoded);
    const lists = Object.entries(this.collections()).map(([name, items]) => [
      `GET /${name.replace('.', '/')}`,
      () => this.#page(items, url.searchParams),
    ]);
    const handler = {
      ...Object.fromEntries(lists),
      'GET /iscsi/global': () => this.global,
      'POST /pool/dataset': () => this.createZvol(body),
      'POST /iscsi/extent': () => this.createExtent(body),
      'POST /iscsi/targetextent': () => this.createMapping(body),
      'PUT /pool/dataset/id': () => this.resizeZvol(id, body),
      'DELETE /pool/dataset/id': () => this.deleteZvol(id, body),
      'DELETE /iscsi/extent/id': () => this.deleteExtent(id, body),
      'DELETE /iscsi/targetextent/id': () => this.deleteMapping(id, body),
    }[`${method} ${path}${id ? '/id' : ''}`];
    if (!handler) throw new Refusal('404: Not Found', { errname: 'ENOENT' });
    return handler() ?? true;
  }

  async #handle(request, response) {
    let text = '';
    for await (const chunk of request) text += chunk;
    const url = new URL(request.url, 'http://nas');
    this.requests.push(`${request.method} ${url.pathname.replace('/api/v2.0', '')}`);
    if (this.intercept) return this.intercept(request, response);
    const answer = (status, body) =>
      response.writeHead(status).end(typeof body === 'string' ? body : JSON.stringify(body));
    const { versions, hasRest } = RELEASES[this.release];
    if (url.pathname === '/api/versions')
      return versions ? answer(200, versions) : response.writeHead(302, { location: '/ui/' }).end();
    if (!hasRest) return answer(404, '404: Not Found');
    const { authorization = '' } = request.headers;
    const { password, api_key } = this.secrets;
    if (![`Basic ${btoa(`root:${password}`)}`, `Bearer ${api_key}`].includes(authorization))
      return answer(401, authorization.startsWith('Bearer') ? 'Invalid API key' : 'Bad username or password');
    try {
      const result = this.#route(request.method, url, text ? JSON.parse(text) : undefined);
      if (request.method !== 'GET' && --this.cutAfter === 0) request.socket.destroy();
      else answer(200, result);
    } catch (error) {
      answer(...restAnswerOf(error));
    }
  }
}
