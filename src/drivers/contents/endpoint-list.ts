import type { Endpoint } from '../../../crds/instance.js';
import { duration, expected, integer } from '../../config/language/converters.js';
import { isV6 } from '../../util/ip/address.js';
import { type Audience, asksInVain, isMeant, notReplicated, parseAudience } from '../audience.js';

// A file that lists a service's ready endpoints. All pure.

export interface EndpointList extends Audience {
  /** What each endpoint gives. */
  line: string;
  /** The line of a file without endpoints. */
  empty?: string;
  /** In place of each endpoint's own. */
  port?: number;
  /** How long the reader gets, after its signal, to finish with an endpoint that is leaving. */
  graceMs: number;
}

export const LIST_OPTIONS = ['line', 'empty', 'port', 'grace'];
const FIELD = /\{endpoint(?:\.([^{}]*))?\}/g;
const FIELDS = ['address', 'port', 'node', 'service'] as const;

/** `source` is `SERVICE` or `SERVICE/ROLE`. */
export function parseEndpointList(source: string, options: Record<string, string | undefined>): EndpointList {
  const { line = '{endpoint}', empty, port, grace = '2s' } = options;
  const used = [...line.matchAll(FIELD)];
  const unknown = used.find(([, name]) => name !== undefined && !FIELDS.some((field) => field === name));
  if (unknown || used.length === 0) {
    const fields = FIELDS.map((name) => `{endpoint.${name}}`).join(', ');
    throw expected(`a line with {endpoint} or any of ${fields}`, unknown?.[0] ?? line);
  }
  return {
    ...parseAudience(source),
    line,
    empty,
    port: port === undefined ? undefined : integer(1, 65_535).parse(port),
    graceMs: duration.parse(grace),
  };
}

function lineOf(list: EndpointList, endpoint: Endpoint): string {
  const { address, service } = endpoint;
  const port = list.port ?? endpoint.port;
  const host = isV6(address) ? `[${address}]` : address;
  return list.line.replace(FIELD, (_, name: (typeof FIELDS)[number] | undefined) => {
    if (name === undefined) return port ? `${host}:${port}` : host;
    if (name !== 'port') return endpoint[name];
    if (!port)
      throw new Error(`{endpoint.port} has no value; give ${service} an endpoint_port, or the file a port`);
    return String(port);
  });
}

export function renderEndpointList(list: EndpointList, endpoints: readonly Endpoint[]): string {
  if (asksInVain(list, endpoints)) throw new Error(notReplicated(list));
  const lines = new Set(
    endpoints.filter((one) => one.state === 'ready' && isMeant(one, list)).map((one) => lineOf(list, one)),
  );
  if (lines.size === 0 && list.empty) lines.add(list.empty);
  return [...lines].map((line) => `${line}\n`).join('');
}
