import { expect } from 'vitest';
import { until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { PG_ADDRESS, POSTGRES_NEEDS, postgresLab } from '../support/postgres.js';

const test = testNeeding(...POSTGRES_NEEDS);

test("a new peers' CA shuts a replica's old login out, and neither replication nor clients notice", async () => {
  const { lab, nodes, db } = await postgresLab({ count: 2 });
  const [n1, n2] = nodes;
  await n2.sh(`cd ${n2.path('runtime')}/postgres/pg-*; cp ca.crt replica.crt replica.key ${lab.folder}`);
  const [ca, cert, key] = ['ca.crt', 'replica.crt', 'replica.key'].map((name) => lab.path(name));
  const ask = (more) =>
    lab.sh(
      `psql -XAtw 'host=${PG_ADDRESS} dbname=postgres sslmode=verify-ca sslrootcert=${ca} ${more}' -c 'select 1'`,
    );
  // It shows the old authority too, as a client may.
  await lab.sh(`cat ${ca} >> ${cert}`);
  const asReplica = () => ask(`user=kedge_replication sslcert=${cert} sslkey=${key}`);
  const streams = () => db.sql('select pg_postmaster_start_time(), pid from pg_stat_replication');
  await db.sql("create role shop login password 'x'");
  const before = await streams();
  expect(await asReplica()).toBe('1\n');

  await n1.ok('cluster', 'rotate', 'peer-ca');
  await n1.ok('cluster', 'rotate', 'secrets-key');
  await expect(asReplica()).rejects.toThrow(/SSL|certificate/);
  expect([await ask('user=shop password=x'), await streams()]).toEqual(['1\n', before]);

  await db.sql('select pg_terminate_backend(pid) from pg_stat_replication');
  await until(async () => !['', before].includes(await streams()));
  await db.insert();
  await n1.ok('pg', 'switch', '--node', 'n2', '--wait');
  await db.whole(n1, 'n2');
  await db.insert();
  await until(async () => (await db.count(n1)) === 2);
  await expect(asReplica()).rejects.toThrow(/SSL/);
});
