import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { IMAGE, PODMAN_NEEDS } from '../support/engines.js';
import { addressOf } from '../support/lab.js';
import { launch, service } from '../support/sandbox.js';
import { pool } from '../support/volumes.js';
import { DATABASE, DATABASE_ADDRESS } from './database.js';

const AGENT = '/usr/lib/ocf/resource.d/heartbeat/anything';
const POSTGRES = '/usr/lib/postgresql';
export const WORKLOAD_NEEDS = [
  ...PODMAN_NEEDS,
  AGENT,
  POSTGRES,
  'psql',
  'redis-server',
  'redis-cli',
  'runuser',
];

const script = (name) => fileURLToPath(new URL(name, import.meta.url));

/** What the resources of a service are made from. */
class Parts {
  constructor(lab, name) {
    Object.assign(this, { folder: lab.folder, name, address: ADDRESSES[name] });
    /** By which process-witness.pl knows a server. */
    this.title = `witnessed-${name}-{env.version}`;
  }

  perl(file, ...words) {
    return ['perl', script(file), this.folder, this.name, ...words].join(' ');
  }

  /** `ending` is the last arguments of workload.pl. */
  app(ending, more) {
    return {
      type: 'simple',
      start: this.perl('workload.pl', '{env.version}', ending),
      min_uptime: '200ms',
      ...more,
    };
  }

  slow(action, seconds) {
    return this.perl('command.pl', action, seconds);
  }

  keeper(form, place) {
    return { type: 'simple', start: this.perl('keeper.pl', form, place), min_uptime: '100ms' };
  }
}

function redis({ address, title }) {
  const options = `--daemonize yes --bind ${address} --protected-mode no --dir /tmp --save "" --pidfile ""`;
  return {
    type: 'forking',
    // PAM resets one of Kedge's marks, and the title overwrites the other.
    start: `runuser -u nobody -- redis-server ${options} --proc-title-template "redis-server ${title}"`,
    // Both would reach the next owner.
    check: `redis-cli -h ${address} ping`,
    stop: `redis-cli -h ${address} shutdown nosave`,
  };
}

function postgres({ address, title }) {
  const bin = `${POSTGRES}/${readdirSync(POSTGRES).sort().at(-1)}/bin`;
  return {
    type: 'simple',
    user: 'postgres',
    environment: 'PGDATA={volume#1.mnt}/data',
    shared: true,
    blocking_post_provision: `set -e; cd {volume#1.mnt}; [ -e data ] && exit; rm -rf new
      runuser -u postgres -- ${bin}/initdb -N -A trust new; echo host all all samenet trust >>new/pg_hba.conf; mv new data`,
    start: `rm -f $PGDATA/postmaster.pid; exec ${bin}/postgres -h ${address} -k '' -c shared_buffers=4MB -c cluster_name=${title}`,
    check: `${bin}/pg_isready -h ${address} -t 20`,
    retcodes: '0:up 1:down 2:down',
    stop: `${bin}/pg_ctl stop -m fast`,
  };
}

function ocfAgent(parts) {
  const workload = parts.perl('workload.pl', '{env.version}', '0.1');
  const params = `binfile=/usr/bin/env cmdline_options="KEDGE_NODE={nodename} ${workload}" pidfile=/run/agent.pid`;
  return { type: 'ocf', agent: 'heartbeat:anything', params: `${params} logfile=/dev/null` };
}

/** The resources of each failover service of a campaign, beside its address. */
export const SERVICES = {
  web: (parts) => ({ 'app#1': parts.app('0') }),
  db: (parts) => ({ 'app#1': parts.app('0.5 detached') }),
  jobs: (parts) => ({
    'app#1': parts.app('0.1', {
      blocking_pre_start: parts.slow('start', 0.5),
      blocking_post_start: parts.slow('start', 2),
      stop: parts.slow('stop', 2),
      post_stop: parts.slow('stop', 0.5),
    }),
  }),
  cache: (parts) => ({
    'app#1': { ...redis(parts), post_start: parts.slow('start', 1), pre_stop: parts.slow('stop', 1) },
  }),
  pg: (parts) => ({
    'volume#1': { pool: 'share', shared: true, user: 'postgres', group: 'postgres', dirperm: '0750' },
    'app#1': postgres(parts),
    'app#2': parts.keeper('rows', parts.address),
  }),
  agent: (parts) => ({ 'app#1': ocfAgent(parts) }),
  box: ({ title }) => ({
    'container#1': {
      type: 'podman',
      image: IMAGE,
      command: `busybox sh -c "trap exit TERM; sleep 1000000 & wait" ${title}`,
    },
  }),
  // Its volume is on the disk of one node, so it waits for that node and never moves.
  notes: (parts) => ({
    'volume#1': { pool: 'default' },
    'app#1': parts.app('0.1'),
    'app#2': parts.keeper('files', '{volume#1.mnt}'),
  }),
};

export const ADDRESSES = {
  web: addressOf(100),
  db: addressOf(101),
  cache: addressOf(102),
  pg: addressOf(103),
};
/** The services that keep items on a volume. */
export const KEEPERS = ['pg', 'notes'];
/** It is deleted and applied again, so its generations do not only grow. */
export const REAPPLIED = 'notes';

export const sharePool = (lab) => pool('share', { type: 'share', path: lab.path('share') });

/** A new `version` restarts the process, which records it. */
export function manifestOf(lab, name, version, nodes) {
  const parts = new Parts(lab, name);
  const resources = {
    ...(parts.address && { 'ip#1': { name: parts.address, dev: 'eth0' } }),
    ...SERVICES[name](parts),
  };
  return service(name, resources, { nodes: nodes.join(' '), orchestrate: 'ha', env: { version } });
}

/** It runs on every node, and takes each version by a rollout. */
export const ROLLING = 'front';

export function rollingManifestOf(lab, version) {
  const start = new Parts(lab, ROLLING).perl('replica.pl', '{env.version}');
  const rollout = { rollout_min_ready: '2500ms', rollout_on_failure: 'rollback' };
  const spec = { nodes: '*', topology: 'flex', flex_target: lab.nodes.length, ...rollout, env: { version } };
  return service(ROLLING, { 'app#1': { type: 'simple', start, min_uptime: '200ms' } }, spec);
}

/** They last until the node loses power. */
export function startWitnesses(node, hasServices) {
  const pairs = Object.entries({ ...ADDRESSES, [DATABASE]: DATABASE_ADDRESS }).map((pair) => pair.join('='));
  for (const words of [['address-witness.pl', ...pairs], ...(hasServices ? [['process-witness.pl']] : [])])
    launch([...node.enter, 'perl', script(words[0]), node.lab.folder, ...words.slice(1)], { env: node.env });
}
