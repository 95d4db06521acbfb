import { expect } from 'vitest';
import { testNeeding } from '../support/needs.js';
import { boot, dropReplication, POSTGRES_NEEDS, postgresLab } from '../support/postgres.js';

const test = testNeeding(...POSTGRES_NEEDS);

test('a former primary with a lower limit than the new one is rewound, and not cloned', async () => {
  const { lab, db, nodes } = await postgresLab({ app: { 'settings@n1': 'max_connections=80' } });
  const [n1, n2] = nodes;
  await db.insert();
  const mend = await dropReplication(lab, [n1]);
  await db.sql('set synchronous_commit = local; insert into t default values');
  await n1.powerOff();
  await mend();
  await db.failsOver(n2, n1);
  await boot(n1);
  await db.whole(n2);
  expect(await db.count(n1)).toBe(1);
  expect(await n1.ok('pg', 'logs')).toContain("starting with the primary's max_connections");
  expect(await db.setAside(n1)).toBe('');
});
