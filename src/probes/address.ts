import { isIP } from 'node:net';
import { didYouMean } from '../util/suggest.js';

// The addresses that are probed without a process. An address may hold a password, so no error quotes one.

const SCHEMES = ['http', 'https', 'tcp', 'grpc'] as const;
const DEFAULT_PORTS: Record<string, number> = { http: 80, https: 443 };

export interface ProbeAddress {
  scheme: (typeof SCHEMES)[number];
  /** An IPv6 address has no brackets here. */
  host: string;
  port: number;
  /** For HTTP the path with its query, and for gRPC the name of the service. */
  path: string;
  /** `user:password`, for HTTP's basic authentication. */
  auth?: string;
}

/** Also true of the usual slips, which no program is named like, so that they are refused and not run. */
export const looksLikeAddress = (text: string): boolean =>
  /^\s*([a-z][\w+.-]*:\/\/|(https?|tcp|grpc)(:|\/\/)|([\w.-]*|\[[\da-f:]+\]):\d+(\/\S*)?\s*$)/i.test(text);

export const isLoopback = ({ host }: ProbeAddress): boolean =>
  ['localhost', '127.0.0.1', '::1'].includes(host);

export const authorityOf = ({ host, port }: Pick<ProbeAddress, 'host' | 'port'>): string =>
  `${host.includes(':') ? `[${host}]` : host}:${port}`;

/** Without the credentials and the query, where tokens are put. */
export function formatAddress(address: ProbeAddress): string {
  const { scheme, path } = address;
  return `${scheme}://${authorityOf(address)}${scheme === 'grpc' && path ? '/' : ''}${path.replace(/\?.*/, '')}`;
}

function schemeOf(written: string): ProbeAddress['scheme'] {
  const scheme = SCHEMES.find((known) => known === written.toLowerCase());
  if (scheme) return scheme;
  const slip = written ? `, not ${written.slice(0, 20)}://${didYouMean(written, SCHEMES)}` : '';
  throw new Error(`a probe's address begins with http://, https://, tcp:// or grpc://${slip}`);
}

function portOf(scheme: string, written: string | undefined): number {
  const port = written === undefined ? DEFAULT_PORTS[scheme] : /^\d+$/.test(written) ? Number(written) : 0;
  if (port === undefined)
    throw new Error(`a ${scheme}:// address needs a port, as in ${scheme}://127.0.0.1:8080`);
  if (port < 1 || port > 65_535) throw new Error("the port of a probe's address is a number from 1 to 65535");
  return port;
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Error("a % in a probe's address must be written as %25");
  }
}

function pathOf(scheme: ProbeAddress['scheme'], written: string): string {
  if (scheme === 'tcp' && !/^\/?$/.test(written)) throw new Error('a tcp:// address has no path');
  if (scheme === 'grpc' && /[?#]/.test(written))
    throw new Error("the path of a grpc:// address is only a service's name");
  if (scheme === 'tcp' || scheme === 'grpc') return decoded(written.slice(1));
  const { pathname, search } = new URL(`http://host${written}`);
  return pathname + search;
}

export function parseAddress(text: string): ProbeAddress {
  const [, written = '', authority = '', rest = ''] =
    /^([\w+.-]+):\/\/([^/?#]*)(.*)$/s.exec(text.trim()) ?? [];
  const scheme = schemeOf(written);
  if (/\s/.test(authority + rest)) throw new Error("a probe's address has no spaces; write one as %20");
  const at = authority.lastIndexOf('@');
  const [, ipv6, name, port] =
    /^(?:\[([^\]]+)\]|(\w[\w.-]*))(?::([^:]*))?$/.exec(authority.slice(at + 1)) ?? [];
  const host = ipv6 ?? name?.toLowerCase();
  if (!host || ((ipv6 || /^[\d.]+$/.test(host)) && isIP(host) !== (ipv6 ? 6 : 4)))
    throw new Error("a probe's address needs a host, such as 127.0.0.1, [::1] or a name");
  if (at >= 0 && !scheme.startsWith('http'))
    throw new Error(`a ${scheme}:// address takes no user or password`);
  const address = { scheme, host, port: portOf(scheme, port), path: pathOf(scheme, rest) };
  return at > 0 ? { ...address, auth: decoded(authority.slice(0, at)) } : address;
}
