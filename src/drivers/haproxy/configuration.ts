import type { Endpoint } from '../../../crds/instance.js';
import { shortDigest } from '../../config/data-uses.js';
import type { Values } from '../../config/language/keyword.js';
import type { SocketAddress } from '../../host/haproxy/master-cli.js';
import { isV6 } from '../../util/ip/address.js';
import { readyAddresses } from './backends.js';
import { backendOf, type haproxyKeywords, type Route, type Target } from './keywords.js';

// Writes haproxy.cfg, for HAProxy 2.4 to 3.2. Its paths are relative to the folder in which HAProxy runs.

/** All that takes a reload to change. */
export interface Settings
  extends Omit<Values<typeof haproxyKeywords>, 'certificates' | 'stop_timeout' | 'service' | 'port'> {
  /** What gets the requests that no route takes. */
  fallback: Target | undefined;
  certificateFiles: string[];
  /** Who the workers run as, in a chroot, if the daemon is root. */
  account: { uid: number; gid: number } | undefined;
}

export const JAIL = 'jail';
const SPARE_SERVERS = 16;

export function targetsOf({ routes, fallback }: Pick<Settings, 'routes' | 'fallback'>): Target[] {
  const targets = [...routes, ...(fallback ? [fallback] : [])];
  return [
    ...new Map(
      targets.map(({ service, role, port }) => [backendOf({ service, role, port }), { service, role, port }]),
    ).values(),
  ];
}

const socket = ({ address, port }: SocketAddress): string => `ipv${isV6(address) ? 6 : 4}@${address}:${port}`;

const section = (title: string, lines: readonly (string | false | undefined)[]): string =>
  [title, ...lines.flatMap((line) => (line ? `  ${line}` : []))].join('\n');

function globalSection({ account, max_connections, tls_listen }: Settings): string {
  return section('global', [
    `maxconn ${max_connections}`,
    'no strict-limits',
    // Otherwise a second HAProxy on the same port would silently get half of the connections.
    'noreuseport',
    // HAProxy 2.4 hands its listeners over through this socket.
    'stats socket unix@stats.sock mode 600 level admin expose-fd listeners',
    ...(tls_listen.length > 0
      ? ['ssl-load-extra-files none', 'ssl-default-bind-options ssl-min-ver TLSv1.2']
      : []),
    ...(account ? [`uid ${account.uid}`, `gid ${account.gid}`, `chroot ${JAIL}`] : []),
  ]);
}

function defaultsSection(settings: Settings): string {
  const isHttp = settings.mode === 'http';
  const http = [
    `timeout http-request ${settings.client_timeout}ms`,
    // No idle connection to an endpoint is kept, so none is closed under a request, and a drain has none to wait for.
    'option http-server-close',
    'retry-on conn-failure empty-response',
    // After a reload, an idle client is told to reconnect with its next response. Closing could cut a request off.
    '.if version_atleast(2.6)',
    'option idle-close-on-response',
    '.endif',
  ];
  return section('defaults', [
    `mode ${settings.mode}`,
    'balance roundrobin',
    'retries 3',
    'option redispatch 1',
    `timeout connect ${settings.connect_timeout}ms`,
    `timeout client ${isHttp ? settings.client_timeout : settings.tunnel_timeout}ms`,
    `timeout server ${isHttp ? settings.server_timeout : settings.tunnel_timeout}ms`,
    `timeout tunnel ${settings.tunnel_timeout}ms`,
    `timeout check ${settings.connect_timeout}ms`,
    ...(isHttp ? http : []),
  ]);
}

/** An exact host comes before a wildcard, a longer wildcard before a shorter, and then the longer path. */
function bySpecificity(a: Route, b: Route): number {
  const rank = ({ host = '' }: Route): number => (host && !host.startsWith('*') ? 1000 : host.length);
  return rank(b) - rank(a) || b.path.length - a.path.length;
}

function ruleOf(route: Route): string {
  const { host, path } = route;
  const match = host?.startsWith('*') ? `end ${host.slice(1)}` : `str ${host}`;
  const conditions = [
    host && `{ req.fhdr(host),field(1,:),lower -m ${match} }`,
    path && `{ path,concat(/) -m beg ${path}/ }`,
  ];
  return `use_backend ${backendOf(route)} if ${conditions.filter(Boolean).join(' ') || 'TRUE'}`;
}

function binds({ listen, tls_listen, certificateFiles, mode }: Settings): string[] {
  const bind = (at: SocketAddress): string => `bind ${socket(at)}${isV6(at.address) ? ' v6only' : ''}`;
  const tls = `ssl crt-list ${listFileOf(certificateFiles)}${mode === 'http' ? ' alpn h2,http/1.1' : ''}`;
  return [...listen.map(bind), ...tls_listen.map((at) => `${bind(at)} ${tls}`)];
}

/** A line of the configuration has at most 64 words, so the certificates are listed in a file. */
export const listFileOf = (certificateFiles: readonly string[]): string =>
  `${shortDigest(certificateFiles)}.list`;

/** The names of Kedge's own sections begin with an underscore, which no service's does. */
function frontends(settings: Settings): string[] {
  const { routes, fallback, account, mode } = settings;
  const routing = [
    ...[...routes].sort(bySpecificity).map(ruleOf),
    `default_backend ${fallback ? backendOf(fallback) : '_no_route'}`,
  ];
  if (mode === 'tcp') return [section('frontend _clients', [...binds(settings), ...routing])];
  return [
    section('frontend _clients', [
      ...binds(settings),
      'http-request set-header X-Forwarded-For %[src]',
      'http-request set-header X-Forwarded-Proto http',
      settings.tls_listen.length > 0 && 'http-request set-header X-Forwarded-Proto https if { ssl_fc }',
      // An old worker takes no change of its servers, so it passes its last requests on to the current one.
      'use_backend _current_worker if { stopping }',
      ...routing,
    ]),
    section('frontend _old_workers', [
      `bind unix@${JAIL}/relay.sock mode 600${account ? ` uid ${account.uid}` : ''}`,
      ...routing,
    ]),
    section('backend _current_worker', [
      'retry-on none',
      `server relay unix@${account ? '' : JAIL}/relay.sock`,
    ]),
    section('backend _no_route', [
      'http-request return status 404 content-type text/plain string "No route matches this request.\\n"',
    ]),
  ];
}

function backend(target: Target, endpoints: readonly Endpoint[], { mode }: Settings): string {
  const ready = [...readyAddresses(endpoints, target).values()];
  const last = 2 * endpoints.length + SPARE_SERVERS;
  return section(`backend ${backendOf(target)}`, [
    // Any other request may have had its effect although no answer came.
    mode === 'http' && 'http-request disable-l7-retry unless { method GET HEAD OPTIONS }',
    'default-server check inter 2s fastinter 500ms downinter 500ms fall 2 rise 1 observe layer4 error-limit 3',
    ...ready.map((address, index) => `server s${index + 1} ${socket(address)}`),
    `server-template s ${ready.length + 1}-${last} 127.0.0.1:1 disabled`,
  ]);
}

export function configurationOf(
  settings: Settings,
  endpointsOf: (service: string) => readonly Endpoint[],
): string {
  const sections = [
    '# Kedge writes this file, and undoes any edit.',
    globalSection(settings),
    defaultsSection(settings),
    ...frontends(settings),
    ...targetsOf(settings).map((target) => backend(target, endpointsOf(target.service), settings)),
  ];
  return `${sections.join('\n\n')}\n`;
}
