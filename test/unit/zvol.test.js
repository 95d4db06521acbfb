import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { diskZpool } from '../../src/drivers/zfs/zpool.js';
import { diskZvol } from '../../src/drivers/zfs/zvol.js';
import { BoundPool } from '../../src/operations/pools/pools.js';
import { evalContext, load } from '../support/config.js';

const messagesFor = (...lines) => load(`[disk#1]\n${lines.join('\n')}\n`, 'db.conf').messages;
const manifest = (kind, spec) => ({ apiVersion: 'kedge/v1', kind, metadata: { name: 'm' }, spec });
const drbdPool = (spec) => manifest('Pool', { type: 'drbd', ...spec });
const faultsOf = (document) => load(JSON.stringify(document), 'm.json').messages;

test("a zvol with all of OpenSVC's keywords loads without a word", () => {
  const keywords = [
    'name = tank/{fqdn}',
    'size = 10m',
    'blocksize = 256k',
    'create_options = -s -o dedup=on',
  ];
  expect(messagesFor('type = zvol', ...keywords)).toEqual([]);
});

test.each([
  [['name = tank'], 'name: expected a pool and a name in it'],
  [['name = tank/a@b'], 'name: expected a dataset'],
  [['name = -r/a'], 'name: expected a dataset'],
  [['name = t/a', 'blocksize = 3k'], 'blocksize: expected a power of two'],
  [['name = t/a', 'blocksize = 8k', 'create_options = -sb 4k'], 'sets the block size too'],
  [['name = t/a', 'create_options = -sn'], 'the value "-sn" is not supported'],
  [['name = t/a', 'create_options = -V 1g'], 'the value "-V" is not supported'],
  [['name = t/a', 'create_options = -o kedge:owner=x'], 'the value "kedge:owner=x" is not supported'],
])('%j is named', (lines, message) => {
  expect(messagesFor('type = zvol', ...lines)).toEqual([expect.stringContaining(message)]);
});

test('a zvol is down until it is started, and again if its device goes', async () => {
  const statusWith = (memo) =>
    diskZvol.status({ values: { name: 'no/such one' }, memo: { get: () => memo } });
  expect(await statusWith(undefined)).toEqual({ status: 'down' });
  expect(await statusWith({ blockSize: 8192 })).toEqual({
    status: 'down',
    log: [{ level: 'error', message: '/dev/zvol/no/such+one has gone' }],
  });
});

test.each([
  [{ type: 'zvol', name: 'tank/db' }, true],
  [{ type: 'zvol', name: 'tanker/db' }, false],
  [{ type: 'lv', name: 'tank' }, false],
  [{ type: 'zfs', dev: 'tank' }, true],
  [{ type: 'ext4', dev: '/dev/zvol/tank/db' }, true],
  [{ type: 'ext4', dev: '/dev/tank/db' }, false],
  [{ type: 'drbd', disk: '/dev/zvol/tank/db' }, true],
  [{ type: 'md', devs: '/dev/sda /dev/zvol/tank/db' }, true],
])('%j lies on the pool tank: %s', (texts, isOnIt) => {
  expect(diskZpool.isBeneath({ name: 'tank' }, texts)).toBe(isOnIt);
});

test('a drbd pool with a zpool lays each copy out as a standby zvol', () => {
  const pool = new BoundPool(drbdPool({ zpool: 'tank/drbd', 'zpool@n2': 'fast' }), evalContext, catalog);
  const { resources } = pool.layOut({ fqdn: 'v', format: true, create_opt: '-s' });
  expect(pool.head).toBe('tank/drbd');
  expect(resources['disk#0']).toEqual({
    type: 'zvol',
    name: 'tank/drbd/v',
    'name@n2': 'fast/v',
    create_options: '-s',
    size: '{DEFAULT.size}',
    standby: true,
    shared: false,
  });
  expect(resources['disk#1']).toMatchObject({ type: 'drbd', disk: '{disk#0.exposed_devs[0]}' });
});

test.each([{ vg: 'data' }, { 'vg@n2': 'data' }])('a drbd pool refuses %j beside zpool', (vg) => {
  expect(faultsOf(drbdPool({ zpool: 'tank' }))).toEqual([]);
  expect(faultsOf(drbdPool({ zpool: 'tank', ...vg }))).toEqual([
    expect.stringMatching(/error: .*zpool: the copies go to vg or to zpool/),
  ]);
});

test.each([
  ['network', /error: .*network: this keyword is not supported; .*addr@NODE/],
  ['template', /error: .*template: this keyword is not supported; /],
])("DRBD's %s is refused by name, on the disk and on the pool", (keyword, message) => {
  const disk = { type: 'drbd', res: 'r', disk: '/dev/a', [keyword]: 'x' };
  for (const document of [
    drbdPool({ [keyword]: 'x' }),
    manifest('Service', { resources: { 'disk#1': disk } }),
  ])
    expect(faultsOf(document)).toEqual([expect.stringMatching(message)]);
});
