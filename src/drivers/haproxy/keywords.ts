import type { DriverDeclaration } from '../../config/catalog.js';
import { resourceKeywords } from '../../config/keywords/resource.js';
import { parseAddress } from '../../config/language/address.js';
import { expected, integer, listOf, oneOf, parseDuration } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import type { SocketAddress } from '../../host/haproxy/master-cli.js';
import { canonicalAddress } from '../../util/ip/address.js';
import { type Audience, formatAudience, parseAudience } from '../audience.js';

// These types let through no character that means anything in HAProxy's configuration or in its commands.

/** Without a port, each endpoint's own counts. */
export interface Target extends Audience {
  port?: number;
}

export interface Route extends Target {
  /** In lower case. It may begin with `*.`. */
  host?: string;
  /** Without a slash at its end, so the root is empty. */
  path: string;
}

/** Where in a Secret a certificate chain and its private key are. */
export interface CertificateSource {
  secret: string;
  chain: string;
  key: string;
}

const NAME = /^[a-z0-9][a-z0-9.-]{0,62}$/;
const HOST = /^(\*\.)?[a-z0-9][a-z0-9_.-]{0,252}$/;
const PATH = /^(\/[\w.~-]+)*$/;
const LONGEST_PATH = 1024;
/** HAProxy counts milliseconds in 31 bits. */
const LONGEST_TIMEOUT_MS = parseDuration('24d');

const port = integer(1, 65_535);

const featureOf = (audiences: readonly Audience[]) =>
  audiences.some(({ role }) => role) ? 'roles' : undefined;

const serviceName: KeywordType<string> = {
  name: 'service name',
  parse(text) {
    if (!NAME.test(parseAudience(text).service))
      throw expected('the name of a service in the same namespace', text);
    return text;
  },
  featureOf: (text) => featureOf([parseAudience(text)]),
};

const listeners = listOf('address:port words', (word): SocketAddress => {
  const parsed = parseAddress(word.replace(/^(\*?:)?(?=\d+$)/, '0.0.0.0:'));
  const address = canonicalAddress(parsed?.host ?? '');
  if (!address || !parsed?.port)
    throw expected('an IP address and a port, such as 192.0.2.10:80, [::]:80 or *:80', word);
  return { address, port: parsed.port };
});

/** Reads `SERVICE/ROLE:PORT`, where the role and the port may be left out. */
export function parseTarget(text: string): Target {
  const [, name = text, digits] = /^(.*):(.*)$/.exec(text) ?? [];
  return {
    ...parseAudience(serviceName.parse(name)),
    port: digits === undefined ? undefined : port.parse(digits),
  };
}

export const formatTarget = (target: Target): string =>
  formatAudience(target) + (target.port ? `:${target.port}` : '');

/** A backend is named after its target. HAProxy takes no slash there, and no service's name has an underscore. */
export const backendOf = (target: Target): string => formatTarget(target).replace('/', '_');
export const targetOfBackend = (name: string): Target => parseTarget(name.replace('_', '/'));

function parseRoute(word: string): Route {
  const [, host = '', written = '', target] = /^([^/=]*)([^=]*)=(.+)$/.exec(word) ?? [];
  if (!target || !(host || written))
    throw expected('HOST/PATH=SERVICE:PORT, with a host, a path or both, and with or without the port', word);
  if (host && !HOST.test(host.toLowerCase()))
    throw expected('a host without a port, such as example.com or *.example.com', host);
  const path = written.replace(/\/$/, '');
  if (path.length > LONGEST_PATH || !PATH.test(path))
    throw expected('a path of letters, digits and . _ ~ -, such as /api/v1', written);
  return { host: host.toLowerCase() || undefined, path, ...parseTarget(target) };
}

const routeList = listOf('host/path=service:port words', parseRoute);

const routes: KeywordType<Route[]> = {
  ...routeList,
  featureOf: (text) => featureOf(routeList.parse(text)),
  parse(text) {
    const all = routeList.parse(text);
    const seen = new Set<string>();
    for (const { host = '', path } of all) {
      if (seen.has(host + path)) throw new Error(`${host + path || '/'} has two routes`);
      seen.add(host + path);
    }
    return all;
  },
};

const certificates = listOf('Secret references', (word): CertificateSource => {
  const [, secret = '', chain, key = chain] = /^([^/]+)(?:\/([\w./-]+)(?:\+([\w./-]+))?)?$/.exec(word) ?? [];
  if (!NAME.test(secret)) throw expected('SECRET, SECRET/KEY or SECRET/CHAIN+KEY', word);
  return { secret, chain: chain ?? 'tls.crt', key: key ?? 'tls.key' };
});

const timeout: KeywordType<number> = {
  name: 'duration',
  parse(text) {
    const ms = Math.round(parseDuration(text));
    if (ms < 1 || ms > LONGEST_TIMEOUT_MS) throw expected('a duration from 1ms to 24d', text);
    return ms;
  },
};

const fixed = { inherit: 'never' } as const;
const live = { inherit: 'never', live: true } as const;

export const haproxyKeywords = {
  listen: {
    ...fixed,
    type: listeners,
    default: '',
    example: '192.0.2.10:80',
    text: 'Where to take plain connections. `*:80` is every IPv4 address, and `[::]:80` every IPv6 one.',
  },
  tls_listen: {
    ...fixed,
    type: listeners,
    default: '',
    example: '192.0.2.10:443',
    text: 'Where to take TLS connections. They reach the endpoints decrypted.',
  },
  mode: {
    ...fixed,
    type: oneOf('http', 'tcp'),
    default: 'http',
    text: 'Whether to balance each HTTP request, or whole connections of any protocol.',
  },
  service: {
    ...live,
    type: serviceName,
    example: 'app',
    text: 'The service of this namespace that gets whatever no route takes. A replicated service stands for its primary, and `NAME/replica` for its replicas.',
  },
  port: {
    ...live,
    type: port,
    example: '8080',
    text: "The port of the instances of `service`. Unset, it is each one's `endpoint_port`.",
  },
  routes: {
    ...live,
    type: routes,
    default: '',
    example: 'shop.example.com=shop:8080 example.com/api=api /static=files:80',
    text: "Which service gets the requests for a host, a path or both. The most specific route wins. Without a port, each instance's `endpoint_port` counts. A service may have a role, as in `/reports=app/replica:8080`.",
  },
  certificates: {
    ...live,
    type: certificates,
    default: '',
    dataUses: (sources: CertificateSource[]) =>
      sources.flatMap(({ secret, chain, key }) =>
        [...new Set([chain, key])].map((one) => ({ kind: 'sec' as const, name: secret, key: one })),
      ),
    example: 'site shop/fullchain.pem+privkey.pem',
    text: "The certificates of `tls_listen`, in PEM: `SECRET` for its keys `tls.crt` and `tls.key`, `SECRET/CHAIN+KEY` for two others, or `SECRET/KEY` for one that holds both. The client's server name chooses among them, and the first is the default.",
  },
  connect_timeout: {
    ...live,
    type: timeout,
    default: '2s',
    text: 'How long an endpoint has to accept a connection before another is tried.',
  },
  client_timeout: {
    ...live,
    type: timeout,
    default: '1m',
    text: 'How long an HTTP client may be silent, within a request or between two, and how long it may take over its headers.',
  },
  server_timeout: {
    ...live,
    type: timeout,
    default: '1m',
    text: 'How long an endpoint may be silent while it owes an HTTP response.',
  },
  tunnel_timeout: {
    ...live,
    type: timeout,
    default: '1h',
    text: 'How long a websocket, or a connection in `tcp` mode, may be silent in both directions.',
  },
  max_connections: {
    ...live,
    type: integer(1, 1_000_000),
    default: '8000',
    text: 'How many clients are served at the same time. Further ones wait.',
  },
  stop_timeout: {
    ...resourceKeywords.stop_timeout,
    text: 'How long a stop waits for requests and connections to finish, which is otherwise 5s.',
  },
} as const satisfies Keywords;

export const validateHaproxy: NonNullable<DriverDeclaration['validate']> = (texts) => {
  const has = (keyword: keyof typeof haproxyKeywords): boolean => Boolean(texts[keyword]?.trim());
  const faults: [boolean, keyof typeof haproxyKeywords, string][] = [
    [!has('listen') && !has('tls_listen'), 'listen', 'is required by app.haproxy, unless tls_listen is set'],
    [!has('service') && !has('routes'), 'service', 'is required by app.haproxy, unless routes is set'],
    [has('port') && !has('service'), 'port', 'is that of `service`, which is not set; a route names its own'],
    [has('routes') && texts.mode === 'tcp', 'routes', 'needs the mode http, as tcp sees no host or path'],
    [has('tls_listen') && !has('certificates'), 'certificates', 'is required by tls_listen'],
    [has('certificates') && !has('tls_listen'), 'tls_listen', 'is required by certificates'],
  ];
  return faults.flatMap(([isFound, keyword, message]) => (isFound ? { keyword, message } : []));
};
