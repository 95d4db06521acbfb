import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { declare, needsRestart } from '../../controllers/instance/model/declared.js';
import { pgKeywords } from '../../src/config/keywords/pg.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { CONTROLLERS, nested, settingsFor } from '../../src/host/cgroup/settings.js';
import { evaluatorFor } from '../support/config.js';

const limits = (texts) => parseKeywords(pgKeywords, texts);

function files(version, texts) {
  const settings = CONTROLLERS.flatMap((controller) => settingsFor(controller, version, limits(texts), 4));
  return Object.fromEntries(settings.map(({ file, text }) => [file, text]));
}

test.each([
  [{ pg_cpus: '3,0-1' }, { 'cpuset.cpus': '0-1,3' }, { 'cpuset.cpus': '0-1,3' }],
  [{ pg_cpu_shares: '512' }, { 'cpu.shares': '512' }, { 'cpu.weight': '50' }],
  [{ pg_cpu_shares: '2' }, { 'cpu.shares': '2' }, { 'cpu.weight': '1' }],
  [{ pg_cpu_shares: '256k' }, { 'cpu.shares': '262144' }, { 'cpu.weight': '10000' }],
  [{ pg_cpu_quota: '50%' }, { 'cpu.cfs_quota_us': '50000' }, { 'cpu.max': '50000 100000' }],
  [{ pg_cpu_quota: '10%@2' }, { 'cpu.cfs_quota_us': '20000' }, { 'cpu.max': '20000 100000' }],
  [{ pg_cpu_quota: '50%@all' }, { 'cpu.cfs_quota_us': '200000' }, { 'cpu.max': '200000 100000' }],
  [{ pg_cpu_quota: '0.1%' }, { 'cpu.cfs_quota_us': '1000' }, { 'cpu.max': '1000 100000' }],
  [
    { pg_mem_limit: '1m', pg_vmem_limit: '3m' },
    { 'memory.limit_in_bytes': '1048576', 'memory.memsw.limit_in_bytes': '3145728' },
    { 'memory.max': '1048576', 'memory.swap.max': '2097152' },
  ],
  [
    { pg_vmem_limit: '1m' },
    { 'memory.limit_in_bytes': '1048576' },
    { 'memory.max': '1048576', 'memory.swap.max': '0' },
  ],
  [{ pg_blkio_weight: '50' }, { 'blkio.bfq.weight': '50' }, { 'io.weight': '50' }],
  [{}, { 'cpu.shares': '1024', 'memory.limit_in_bytes': '-1' }, { 'cpu.weight': '100', 'memory.max': 'max' }],
])('%j is converted for both versions', (texts, v1, v2) => {
  expect(files(1, texts)).toMatchObject(v1);
  expect(files(2, texts)).toMatchObject(v2);
});

test.each([
  ['pg_cpus', '2-1'],
  ['pg_cpus', '0-99999999'],
  ['pg_mems', '0,'],
  ['pg_cpu_quota', '50'],
  ['pg_cpu_quota', '0%'],
  ['pg_cpu_quota', '50%@0'],
  ['pg_cpu_shares', '1'],
  ['pg_mem_limit', '512'],
  ['pg_mem_oom_control', '2'],
  ['pg_mem_swappiness', '101'],
  ['pg_blkio_weight', '5'],
])('%s = %s is refused', (keyword, text) => {
  expect(() => limits({ [keyword]: text })).toThrow(`${keyword}: expected`);
});

test('a group gets no more than its parent', () => {
  const parent = limits({ pg_cpus: '0-1', pg_cpu_quota: '50%', pg_mem_swappiness: '10' });
  const own = limits({ pg_cpus: '1-2', pg_cpu_quota: '20%@all' });
  expect(nested(own, parent, 4)).toMatchObject({ ...parent, pg_cpus: [1] });
});

test('limits do not inherit, need no restart, and yield to create_pg', () => {
  const app = (spec, more) =>
    declare(
      evaluatorFor({ ...spec, resources: { 'app#1': { start: 'x', ...more } } }),
      catalog,
    ).resources.get('app#1');
  const limited = app({ pg_mem_limit: '1m' }, { pg_cpus: '0' });
  expect(limited.config.limits).toEqual([{ pg_mem_limit: 2 ** 20 }, {}, { pg_cpus: [0] }]);
  expect(needsRestart(app({}), limited)).toBe(false);
  expect(app({}).config.limits).toBeUndefined();
  expect(app({ create_pg: 'false' }, { pg_cpus: '0' }).config.limits).toBeUndefined();
});
