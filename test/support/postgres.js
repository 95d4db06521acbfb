import { currentCondition } from '../../crds/conditions.js';
import { labCluster } from './cluster.js';
import { service, until } from './fixtures.js';
import { addressOf, between, LAB_NEEDS } from './lab.js';
import { launch } from './sandbox.js';

export const POSTGRES_NEEDS = [...LAB_NEEDS, 'etcd', 'psql', '/usr/lib/postgresql'];
export const PG_ADDRESS = addressOf(100);
export const PASSWORD = "it's a s3cret\\";

export const passwordSecret = (password = PASSWORD) => ({
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: 'pg' },
  spec: { data: { password } },
});

/** The manual's manifest. The lab's nodes share their files, so each keeps its data under its own root. */
export const postgresService = ({ app, resources, ...spec } = {}) =>
  service(
    'pg',
    {
      'ip#1': { name: PG_ADDRESS, dev: 'eth0', role: 'primary' },
      'app#1': {
        type: 'postgres',
        data: '{var}/pg/data',
        password: 'pg/password',
        clients: `${addressOf(0)}/24`,
        ...app,
      },
      ...resources,
    },
    { topology: 'replicated', nodes: '*', orchestrate: 'ha', ...spec },
  );

/** A replicated database in a lab, as its client and its operator see it. */
export class Database {
  password = PASSWORD;

  constructor(lab) {
    this.lab = lab;
  }

  dataOf(node) {
    return `${node.root}/var/pg/data`;
  }

  /** Gives the exit code and the output. `on` is a node, and otherwise the service's address is asked. */
  attempt(text, { on, seconds = 60 } = {}) {
    const target = `host=${on?.address ?? PG_ADDRESS} user=postgres connect_timeout=2`;
    const argv = [
      ...this.lab.enter,
      'timeout',
      '-s',
      'KILL',
      String(seconds),
      'psql',
      '-XAtq',
      '-v',
      'ON_ERROR_STOP=1',
      target,
      '-c',
      text,
    ];
    return launch(argv, { env: { ...this.lab.env, PGPASSWORD: this.password } }).ended;
  }

  async sql(text, options) {
    const { code, stdout, stderr } = await this.attempt(text, options);
    if (code !== 0) throw new Error(`${text} failed: ${stderr}`);
    return stdout.trim();
  }

  insert(count = 1) {
    return this.sql(
      `create table if not exists t (n serial); insert into t select from generate_series(1, ${count})`,
    );
  }

  async count(on) {
    return Number(await until(() => this.sql('select count(*) from t', { on })));
  }

  /** Waits until the status, as that node tells it, is as wanted, and gives it with its condition. */
  async reaches(node, isWanted) {
    let latest;
    return until(async () => {
      const found = await node.get('pg');
      latest = { ...found.status, ...currentCondition(found) };
      return latest.phase && isWanted(latest) && latest;
    }).catch(async (cause) => {
      const logs = await Promise.all(
        this.lab.nodes.map((one) =>
          one.sh(`tail -qn 25 ${one.root}/var/log/svc/pg* 2>/dev/null; true`).catch(() => ''),
        ),
      );
      const states = Object.entries(latest?.instances ?? {}).map(
        ([name, one]) => `${name}: ${one.message} ${JSON.stringify(one.replication)}`,
      );
      throw new Error(
        `pg never reached ${isWanted}: ${latest?.message}\n${states.join('\n')}\n${logs.join('\n---\n')}`,
        { cause },
      );
    });
  }

  /** Until all nodes are in their roles, and gives the primary's name. */
  async whole(node, primary) {
    const isWhole = (status) => status.phase === 'ready' && status.primary === (primary ?? status.primary);
    return (await this.reaches(node, isWhole)).primary;
  }

  /** Until a primary other than that one takes writes at the service's address, and gives its node. */
  async failsOver(node, from) {
    const isOver = ({ primary, instances }) =>
      primary && primary !== from.name && instances[primary].avail === 'up';
    const { primary } = await this.reaches(node, isOver);
    return this.lab.nodes.find(({ name }) => name === primary);
  }

  /** Kills the server, or the one of its processes that has this title. */
  kill(node, title) {
    return node.sh(`main=$(head -1 ${this.dataOf(node)}/postmaster.pid)
      kill -KILL ${title ? `$(pgrep -P $main -f '${title}')` : '$main'}`);
  }

  setAside(node) {
    return node.sh(`ls -d ${this.dataOf(node)}.set-aside-* 2>/dev/null || true`);
  }
}

export async function boot(node) {
  await node.powerOn();
  await node.start();
}

/** A cluster whose database is whole, with n1 as its primary. */
export async function postgresLab({ count = 3, cluster, prepare, ...spec } = {}) {
  const lab = await labCluster(count, cluster);
  const db = new Database(lab);
  await prepare?.(lab.nodes);
  await lab.nodes[0].apply(
    passwordSecret(),
    postgresService({ nodes: lab.nodes.map(({ name }) => name), ...spec }),
  );
  await db.whole(lab.nodes[0], 'n1');
  return { lab, nodes: lab.nodes, db };
}

/** Drops PostgreSQL's own traffic between some nodes and others. Gives the way to end that. */
export async function dropReplication(lab, some, others = lab.nodes) {
  const routes = between(some, others).filter(([from, to]) => from !== to);
  const ends = await Promise.all(
    ['sport', 'dport'].map((port) => lab.drop(routes, { match: `tcp ${port} 5432` })),
  );
  return () => Promise.all(ends.map((end) => end()));
}
