import { setTimeout as pause } from 'node:timers/promises';
import { Database, PASSWORD } from '../../support/postgres.js';
import { succeed } from '../../support/sandbox.js';
import { until } from '../../support/until.js';
import { AS_POSTGRES, binDir, homeOn, NETWORK } from './postgres.js';
import { startOn } from './start.js';

const PATIENCE_MS = 240_000;
const LOOK_MS = 500;
const REPLICAS =
  "select application_name, sync_state from pg_stat_replication where state = 'streaming' and application_name ~ '^n[0-9]$'";

/** Patroni in synchronous mode, with an etcd on each node. `timing` has any of ttl, loop_wait and retry_timeout. */
export class Patroni {
  constructor(lab, timing = {}) {
    Object.assign(this, {
      lab,
      timing,
      db: new Database(lab),
      hosts: lab.nodes.map(({ address }) => address),
    });
  }

  async form() {
    await Promise.all(this.lab.nodes.map((node) => this.start(node)));
    await this.whole();
    return this;
  }

  async start(node) {
    const urlOf = ({ address }, port) => `http://${address}:${port}`;
    const members = this.lab.nodes.map((one) => `${one.name}=${urlOf(one, 2380)}`);
    startOn(
      node,
      ...['etcd', '--name', node.name, '--data-dir', node.path('etcd'), '--initial-cluster', members.join()],
      ...['listen', 'initial-advertise'].map((use) => `--${use}-peer-urls=${urlOf(node, 2380)}`),
      ...['listen', 'advertise'].map((use) => `--${use}-client-urls=${urlOf(node, 2379)}`),
    );
    const file = node.write('patroni.yml', this.#configurationOf(node, await homeOn(node)));
    startOn(node, ...AS_POSTGRES, 'patroni', file);
  }

  /** Until both replicas stream and Patroni has one on record as synchronous. Gives that one and the primary. */
  whole() {
    return until(async () => {
      await pause(LOOK_MS);
      const { members } = JSON.parse(await this.#ask('cluster'));
      const [primary, standby] = ['leader', 'sync_standby'].map((wanted) =>
        this.lab.nodes.find(({ name }) => name === members.find(({ role }) => role === wanted)?.name),
      );
      if (!primary || !standby || members.some(({ state }) => state !== 'running')) return undefined;
      const replicas = (await this.db.sql(REPLICAS, { on: primary, seconds: 5 })).split('\n');
      return replicas.length === 2 && replicas.includes(`${standby.name}|sync`) && { primary, standby };
    }, PATIENCE_MS);
  }

  switchOver({ primary, standby }) {
    return this.#ask('switchover', { leader: primary.name, candidate: standby.name });
  }

  /** Its REST API, as starting patronictl would take the processor from what is measured. */
  #ask(path, body) {
    const posting = body ? ['--data', JSON.stringify(body)] : [];
    const options = ['--silent', '--show-error', '--fail-with-body', '--noproxy', '*', '--max-time', '60'];
    return succeed(
      [...this.lab.enter, 'curl', ...options, ...posting, `http://${this.hosts[0]}:8008/${path}`],
      { env: this.lab.env },
    );
  }

  #configurationOf({ name, address }, home) {
    const at = (port) => ({ listen: `${address}:${port}`, connect_address: `${address}:${port}` });
    return {
      scope: 'bench',
      name,
      // Otherwise it opens any watchdog that the machine has.
      watchdog: { mode: 'off' },
      restapi: at(8008),
      etcd3: { hosts: this.hosts.map((host) => `${host}:2379`) },
      bootstrap: {
        initdb: ['data-checksums', { encoding: 'UTF8' }, { locale: 'C.UTF-8' }],
        dcs: { ...this.timing, synchronous_mode: true, postgresql: { use_pg_rewind: true } },
      },
      postgresql: {
        ...at(5432),
        data_dir: `${home}/data`,
        pgpass: `${home}/pgpass`,
        bin_dir: binDir(),
        parameters: { unix_socket_directories: '' },
        pg_hba: ['all', 'replication'].map((database) => `host ${database} all ${NETWORK} scram-sha-256`),
        authentication: {
          superuser: { username: 'postgres', password: PASSWORD },
          replication: { username: 'replicator', password: 'bench' },
        },
      },
    };
  }
}
