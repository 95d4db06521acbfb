import { readdirSync } from 'node:fs';
import { addressOf } from '../../support/lab.js';
import { Database, PASSWORD } from '../../support/postgres.js';
import { until } from '../../support/until.js';

export const AS_POSTGRES = ['setpriv', '--reuid', 'postgres', '--regid', 'postgres', '--init-groups'];
export const NETWORK = `${addressOf(0)}/24`;

/** The newest version, which Kedge takes too. */
export const binDir = () =>
  `/usr/lib/postgresql/${Math.max(...readdirSync('/usr/lib/postgresql').map(Number))}/bin`;

/** Gives a folder of the node's that belongs to postgres. */
export async function homeOn(node) {
  await node.sh(`install -d -o postgres -g postgres ${node.path('pg')}`);
  return node.path('pg');
}

/** What Kedge sets up, without Kedge: checksums, slots, TLS, and a commit that waits for either of two replicas. */
export async function replicateByHand(lab) {
  const [primary, ...replicas] = lab.nodes;
  const run = async (node, script) =>
    node.sh(
      `cd ${await homeOn(node)}; HOME=$PWD PATH=${binDir()}:$PATH ${AS_POSTGRES.join(' ')} sh -e ${node.write('pg.sh', script)}`,
    );
  const start = 'pg_ctl -s -D data -l log start';
  const settings = [
    ...["listen_addresses = '*'", "unix_socket_directories = ''", 'ssl = on', 'wal_log_hints = on'],
    `synchronous_standby_names = 'ANY 1 (${replicas.map(({ name }) => name)})'`,
  ];
  const rules = [`hostssl replication postgres ${NETWORK} trust`, `host all all ${NETWORK} scram-sha-256`];
  await run(
    primary,
    `initdb -D data --encoding=UTF8 --locale=C.UTF-8 --data-checksums --pwfile ${primary.write('password', PASSWORD)}
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=pg -keyout data/server.key -out data/server.crt
    cat ${primary.write('settings', `${settings.join('\n')}\n`)} >>data/postgresql.conf
    cat ${primary.write('rules', `${rules.join('\n')}\n`)} >data/pg_hba.conf
    ${start}`,
  );
  for (const node of replicas) {
    const source = `host=${primary.address} user=postgres sslmode=require application_name=${node.name}`;
    await run(node, `pg_basebackup -D data -d '${source}' -c fast -R -C -S ${node.name}; ${start}`);
  }
  const synchronous = "select count(*) from pg_stat_replication where sync_state = 'quorum'";
  await until(
    async () => Number(await new Database(lab).sql(synchronous, { on: primary })) === replicas.length,
  );
  return primary;
}
