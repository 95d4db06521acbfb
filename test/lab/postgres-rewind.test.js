import { expect } from 'vitest';
import { testNeeding } from '../support/needs.js';
import { boot, dropReplication, POSTGRES_NEEDS, postgresLab } from '../support/postgres.js';

const test = testNeeding(...POSTGRES_NEEDS);

test('a former primary is rewound and not cloned, despite a lower limit and blank segments in its log', async () => {
  const { lab, db, nodes } = await postgresLab({ app: { 'settings@n1': 'max_connections=80' } });
  const [n1, n2] = nodes;
  await db.insert();
  const mend = await dropReplication(lab, [n1]);
  await db.sql('set synchronous_commit = local; insert into t default values');
  await n1.powerOff();
  await mend();
  await db.failsOver(n2, n1);
  // As PostgreSQL makes them ahead of their use. So many that one is all but sure to be listed first.
  await lab.sh(
    `cd ${db.dataOf(n1)}/pg_wal; seq -f 00000001%08g00000000 1 300 | xargs truncate -s 16M; chown postgres *`,
  );
  await boot(n1);
  await db.whole(n2);
  expect(await db.count(n1)).toBe(1);
  expect(await n1.ok('pg', 'logs', '--node', 'n1')).toContain("starting with the primary's max_connections");
  expect(await db.setAside(n1)).toBe('');
});
