import { existsSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { HostConfig } from '../../host/containers/api.js';
import type { Contained } from './keywords.js';

// How a container resolves names.

export const RESOLV_CONF = '/etc/resolv.conf';

const union = (...lists: (readonly string[] | undefined)[]): string[] => [
  ...new Set(lists.flatMap((items) => items ?? [])),
];

/** A container on another's network, or the host's, has that one's resolver. */
export function resolverOf({ values, resolver }: Contained, networkMode = ''): HostConfig {
  const { Dns, DnsSearch, DnsOptions } = values.run_args?.host ?? {};
  const stranger = Dns?.find((server) => !isIP(server));
  if (stranger)
    throw new Error(`run_args: --dns ${stranger} is no address; if it is a reference, set cluster.dns`);
  const cluster = /^(host$|container:)/.test(networkMode) ? undefined : resolver();
  const { servers, search } = cluster?.servers.length ? cluster : { servers: [], search: [] };
  return {
    Dns: union(servers, Dns),
    DnsSearch: union(values.dns_search?.length ? values.dns_search : search, DnsSearch),
    // So that `web.demo` is looked up in the cluster's domains first.
    DnsOptions: DnsOptions ?? (servers.length > 0 ? ['ndots:2', 'edns0'] : []),
  };
}

/** As Docker writes it: what is not given comes from the host, less the servers on its loopback. */
export function resolvConfOf({ Dns, DnsSearch, DnsOptions }: HostConfig): string {
  const lines = existsSync(RESOLV_CONF) ? readFileSync(RESOLV_CONF, 'utf8').split('\n') : [];
  const orHosts = (given: string[] | undefined, key: string): string[] =>
    given?.length
      ? given
      : lines
          .map((line) => line.trim().split(/\s+/))
          .flatMap(([first, ...rest]) => (first === key ? rest : []));
  const servers = orHosts(Dns, 'nameserver').filter((server) => Dns?.length || !/^(127\.|::1$)/.test(server));
  return [
    ...servers.map((server) => ['nameserver', server]),
    ['search', ...orHosts(DnsSearch, 'search')],
    ['options', ...orHosts(DnsOptions, 'options')],
  ]
    .flatMap((words) => (words.length > 1 ? `${words.join(' ')}\n` : []))
    .join('');
}
