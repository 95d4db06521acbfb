import { expect, test } from 'vitest';
import { daemon } from '../support/fixtures.js';

test('events have a time and a node, fold their repeats, and can begin at a time', async () => {
  const box = await daemon();
  const config = { apiVersion: 'kedge/v1', kind: 'Config', metadata: { name: 'a' }, spec: {} };
  for (let round = 0; round < 2; round++) {
    await box.apply(config);
    await box.ok('delete', 'cfg/a', '--wait');
  }
  await box.apply(config);
  const rows = async (...more) =>
    (await box.ok('events', 'cfg', 'a', ...more)).trimEnd().split('\n').slice(1);
  const line = (message) => expect.stringMatching(new RegExp(` \\d{4}-\\S+Z +n1 +${message}$`));
  expect(await rows()).toEqual([line('Deleted.'), line('Deleted.'), line('Created. \\(3 times in \\w+\\)')]);
  expect(await rows('--no-fold', '--since', '1h')).toHaveLength(5);

  const { items } = await box.json('events', 'cfg', 'a');
  expect(items).toHaveLength(5);
  expect(await rows('--since', items[2].spec.time)).toEqual([
    line('Created.'),
    line('Deleted.'),
    line('Created.'),
  ]);
  expect(await box.run('events', '--since', '2027-02-31')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('such as 2h'),
  });
});
