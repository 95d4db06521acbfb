import { isIP } from 'node:net';
import { formatDuration } from '../../util/time.js';
import { DEFAULT_PORT } from '../language/address.js';
import {
  absolutePath,
  boolean,
  duration,
  expected,
  integer,
  list,
  listOf,
  oneOf,
  string,
} from '../language/converters.js';
import { type Keywords, type KeywordTexts, type KeywordType, parseKeywords } from '../language/keyword.js';
import { arrayKeywords } from './array.js';
import { stonithKeywords } from './stonith.js';

// The sections of cluster.conf and node.conf.

const clusterName: KeywordType<string> = {
  name: 'text',
  parse(text) {
    if (!/^[a-z0-9][\w.-]{0,62}$/i.test(text))
      throw expected('a name of letters, digits, dots and hyphens', text);
    return text;
  },
};

const addresses = listOf('addresses', (text) => {
  if (!isIP(text)) throw expected('an IP address', text);
  return text;
});

function durationFrom(leastMs: number): KeywordType<number> {
  const parse = (text: string): number => {
    if (duration.parse(text) < leastMs)
      throw expected(`a duration of at least ${formatDuration(leastMs)}`, text);
    return duration.parse(text);
  };
  return { name: duration.name, parse };
}

export const clusterKeywords = {
  name: {
    type: clusterName,
    default: 'default',
    scopable: false,
    text: 'What `{clustername}` gives, and the end of `{fqdn}`.',
  },
  id: {
    type: string,
    scopable: false,
    text: "What `{clusterid}` gives. Unset, it is the Cluster object's uid.",
  },
  nodes: {
    type: list,
    text: 'What `{clusternodes}` gives. Unset, it is the nodes that have joined. Services are placed only on those.',
  },
  drpnodes: { type: list, text: 'What `{clusterdrpnodes}` gives.' },
  dns: {
    type: addresses,
    text: "The addresses of the cluster's name servers: its NS records, the resolvers of containers, and `{dns}`. The nodes that hold them are `{dnsnodes}`, and serve the PowerDNS socket.",
  },
  deadtime: {
    type: durationFrom(1000),
    default: '3s',
    scopable: false,
    text: "How long a node may be silent before it is evicted. It takes its failover services down after two thirds of that. Only the Cluster's own value counts.",
  },
  keepalive: {
    type: durationFrom(20),
    default: '250ms',
    scopable: false,
    text: 'The time between beats. It is never more than a twelfth of `deadtime`.',
  },
  stonith_delay: {
    type: durationFrom(1000),
    default: '10s',
    scopable: false,
    text: 'With two voters, how much longer the second waits before it powers the first off. It must be more than a stonith takes.',
  },
  service_metrics: {
    type: boolean,
    default: 'false',
    feature: 'notifiers',
    text: 'Add series for each service to the metrics, so that an alert can name what is down.',
  },
  secret: {
    type: string,
    scopable: false,
    text: "OpenSVC's cluster secret, with which `crypt:` values are imported. It is stored encrypted.",
  },
  comment: { type: string, scopable: false, text: 'A note for readers.' },
} as const satisfies Keywords;

export const nodeKeywords = {
  env: {
    type: string,
    default: 'TST',
    aliases: ['service_type', 'host_mode'],
    text: "The default of each service's `env`. At the top of a Node's spec it is spelled `service_type`.",
  },
  max_parallel: {
    type: integer(1),
    text: 'How many services may be starting or stopping at once, taken by `priority`. Unset, there is no limit. Repairs never wait.',
  },
  watchdog: {
    type: absolutePath,
    example: '/dev/watchdog',
    text: 'In a cluster, a device that resets the host when it has lost the right to run failover services and they are not seen down.',
  },
  watchdog_timeout: {
    type: durationFrom(2000),
    default: '5s',
    text: 'How long the watchdog may go unfed. Shared disks are taken over twice that long after an eviction.',
  },
  container_engine: {
    type: oneOf('docker', 'podman'),
    text: 'The engine for containers and tasks of type `oci`. Unset, Docker if it is installed, else podman.',
  },
  docker_socket: {
    type: absolutePath,
    text: "Docker's socket. Unset, that of the daemon's `DOCKER_HOST`, else `/var/run/docker.sock`.",
  },
  podman_socket: {
    type: absolutePath,
    text: "Podman's socket. Unset, that of `CONTAINER_HOST`, else `/run/podman/podman.sock`, else Kedge runs the service itself.",
  },
  dbopensvc: { type: string, text: 'What `{collector_api}` gives. Kedge itself talks to no collector.' },
  comment: clusterKeywords.comment,
} as const satisfies Keywords;

export const SYSLOG_FACILITIES = {
  user: 1,
  daemon: 3,
  auth: 4,
  syslog: 5,
  cron: 9,
  ...Object.fromEntries(Array.from({ length: 8 }, (_, index) => [`local${index}`, 16 + index])),
} as Record<string, number>;

export const syslogKeywords = {
  facility: {
    type: oneOf(...Object.keys(SYSLOG_FACILITIES)),
    default: 'daemon',
    text: 'The facility. Setting any keyword of this section sends the action logs to syslog as well.',
  },
  level: {
    type: oneOf('debug', 'info', 'warning', 'error', 'critical'),
    default: 'info',
    text: 'The least severe lines to send.',
  },
  host: {
    type: string,
    text: 'A server to send to over UDP. With neither this nor `port`, lines go to the local syslog.',
  },
  port: { type: integer(1, 65_535), text: "The server's port. Unset, it is 514." },
} as const satisfies Keywords;

const address: KeywordType<string> = { name: 'address', parse: (text) => addresses.parse(text)[0] ?? text };

export const listenerKeywords = {
  addr: { type: address, example: '0.0.0.0', text: 'The address of the TLS listener. Unset, there is none.' },
  port: { type: integer(0, 65_535), default: String(DEFAULT_PORT), text: 'Its port.' },
  names: {
    type: listOf('host names', (name) => {
      if (!/^[\w.:-]+$/.test(name)) throw expected('a host name or an address', name);
      return name;
    }),
    text: "More names for its certificate, beside the host's own name and addresses.",
  },
} as const satisfies Keywords;

const replacedBy = (keyword: string): KeywordType<string> => ({
  ...string,
  caution: () => `this has no effect, as all links keep to ${keyword}`,
});

export const linkKeywords = {
  type: {
    type: oneOf('unicast'),
    default: 'unicast',
    text: 'Every link is a stream between two addresses. A section of another type loads, and is skipped with a note.',
  },
  addr: {
    type: address,
    example: '10.1.0.1',
    text: "The node's address on this link. In the Cluster, write `addr@NODE` for each node.",
  },
  intf: { type: string, example: 'eth1', text: "With no `addr`, use this interface's first address." },
  port: { type: integer(1, 65_535), text: "Unset, the same as on the node's own address." },
  nodes: { type: list, text: 'Only these nodes have the link. Unset, all that have an address for it.' },
  timeout: { type: replacedBy('cluster.deadtime'), text: 'Replaced by `cluster.deadtime`.' },
  interval: { type: replacedBy('cluster.keepalive'), text: 'Replaced by `cluster.keepalive`.' },
  comment: clusterKeywords.comment,
} as const satisfies Keywords;

export const SETTINGS: Readonly<Record<string, Keywords>> = {
  cluster: clusterKeywords,
  node: nodeKeywords,
  'hb#N': linkKeywords,
  'stonith#N': stonithKeywords,
  'array#N': arrayKeywords,
  listener: listenerKeywords,
  syslog: syslogKeywords,
};

const BEATS_A_DEADTIME = 12;

/** From the evaluated keywords of the Cluster's own section. */
export function timingOf(texts: KeywordTexts): { deadtimeMs: number; keepaliveMs: number } {
  const { deadtime, keepalive } = parseKeywords(clusterKeywords, texts);
  return { deadtimeMs: deadtime, keepaliveMs: Math.min(keepalive, Math.floor(deadtime / BEATS_A_DEADTIME)) };
}
