import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { symmetrixPool } from '../../src/drivers/pool/symmetrix.js';
import { truenasPool } from '../../src/drivers/pool/truenas.js';
import { ArrayNode, PORTS, symmetrix } from '../support/arrays.js';
import { until } from '../support/fixtures.js';

const CYLINDER = 1920 * 1024;
const DISK = { diskgroup: 'SRP_1', slo: 'diamond', size: '8m' };
const foreign = (id) => ({ id, name: 'db', wwn: `600009700001976001235330303${id}`, cylinders: 9 });

async function setUp() {
  const array = await symmetrix();
  return { array, node: new ArrayNode(array, DISK) };
}

async function cut({ array, node }, action, step) {
  array.state.cutAfter = step;
  await expect(node.call(action)).rejects.toThrow('connection to the server was lost');
}

test('a device is made, mapped on a second node at its start, grown there and destroyed', async () => {
  const { array, node } = await setUp();
  node.array.symcli_connect = 'SYMAPI_SECURE';
  await node.call('provision');
  expect(array.state).toMatchObject({ devices: [{ name: 'db', cylinders: 5 }], connect: 'SYMAPI_SECURE' });
  expect(array.members()).toEqual(['N1_DIAMOND 001E0']);

  const follower = new ArrayNode(array, DISK, PORTS.n2);
  follower.plug('sdc', array.state.devices[0].wwn.toLowerCase(), 5 * CYLINDER);
  await follower.call('start');
  expect(array.members()).toEqual(['N1_DIAMOND 001E0', 'N2 001E0']);
  follower.write('sys/block/sdc/device/rescan', '');
  const growing = follower.call('upkeep', { size: '20m' });
  await until(() => follower.read('sys/block/sdc/device/rescan'));
  follower.write('sys/block/sdc/size', (array.state.devices[0].cylinders * CYLINDER) / 512);
  expect(await growing).toBe(true);
  expect((await follower.call('status')).info.size).toBe(11 * CYLINDER);
  await follower.call('stop');
  expect(follower.read('sys/block/sdc/device/delete')).toBe('1');

  await node.call('unprovision');
  expect([array.state.devices, array.members()]).toEqual([[], []]);
});

test('a provision and an unprovision resume when they are cut after every change', async () => {
  const lab = await setUp();
  const { array, node } = lab;
  for (const _ of ['create', 'rename', 'map']) await cut(lab, 'provision', 1);
  await node.call('provision');
  expect(array.state).toMatchObject({ devices: [{ name: 'db' }], made: 1 });
  expect(array.members()).toEqual(['N1_DIAMOND 001E0']);
  for (const _ of ['write_disable', 'unmap', 'free', 'delete']) await cut(lab, 'unprovision', 1);
  await node.call('unprovision');
  expect([array.state.devices, array.members()]).toEqual([[], []]);
});

test.each([1, 2])('undoing a provision cut after change %i spares a namesake', async (step) => {
  const lab = await setUp();
  await cut(lab, 'provision', step);
  lab.array.state.devices.push(foreign('00024'));
  await lab.node.call('unprovision');
  expect(lab.array.state.devices).toEqual([foreign('00024')]);
});

test('a device that exists is adopted and kept, and two of one name need disk_id', async () => {
  const { array, node } = await setUp();
  array.state.devices.push(foreign('00024'));
  await node.call('provision');
  await node.call('unprovision');
  array.state.devices.push(foreign('00025'));
  await expect(node.call('provision')).rejects.toThrow('00024, 00025 of array#a are all named db');
  await node.call('provision', { disk_id: foreign('00025').wwn });
  expect(array.state.devices).toEqual([foreign('00024'), foreign('00025')]);
  expect(array.members()).toEqual(['N1_DIAMOND 00024', 'N1_DIAMOND 00025']);
});

test('a device with snapshots or a replica stays mapped, as does one that took over its number', async () => {
  const { array, node } = await setUp();
  await node.call('provision');
  Object.assign(array.state.devices[0], { hasSnapshots: true });
  await expect(node.call('unprovision')).rejects.toThrow('it has SnapVX snapshots');
  Object.assign(array.state.devices[0], { hasSnapshots: false, isPaired: true });
  await expect(node.call('unprovision')).rejects.toThrow('half of an SRDF pair');
  Object.assign(array.state, { devices: [foreign('001E0')] });
  await node.call('unprovision');
  expect([array.state.devices, array.members()]).toEqual([[foreign('001E0')], ['N1_DIAMOND 001E0']]);
});

test('nothing is made without a storage group, a port, a tool or a whole answer', async () => {
  const { array, node } = await setUp();
  await expect(node.call('provision', { slo: 'Gold' })).rejects.toThrow('storage group with SRP_1 and Gold');
  await expect(new ArrayNode(array, DISK, 'f'.repeat(16)).call('provision')).rejects.toThrow(
    'no masking view',
  );
  rmSync(join(node.root, 'sys/class/fc_host'), { recursive: true });
  await expect(node.call('provision')).rejects.toThrow('no Fibre Channel port');
  rmSync(join(array.keywords.symcli_path, 'bin/symconfigure'));
  await expect(node.call('provision')).rejects.toThrow(/symconfigure is not in .*install Solutions Enabler/);
  Object.assign(array.state, { devices: [foreign('00024')], outputLimit: 130 });
  await expect(node.call('provision')).rejects.toThrow('cannot read the output of symdev');
  node.array.name = '000197600999';
  await expect(node.call('provision')).rejects.toThrow('The Symmetrix could not be found');
  expect(array.state.made).toBe(0);
});

test('the pool gives its usage and the layout of a volume, and refuses SRDF', async () => {
  const { node } = await setUp();
  expect(await node.usage(symmetrixPool, { srp: 'SRP_1' })).toEqual({
    size: 100.5 * 2 ** 30,
    used: 40 * 2 ** 30,
    free: 60.5 * 2 ** 30,
  });
  await expect(node.usage(symmetrixPool, { srp: 'SRP_2' })).rejects.toThrow('no storage resource pool SRP_2');
  await expect(node.usage(symmetrixPool, { srp: 'SRP_1', srdf: 'true' })).rejects.toThrow('not supported');
  await expect(node.usage(truenasPool, { diskgroup: 'tank' })).rejects.toThrow('not of type truenas');
  const request = { fqdn: 'v.c', format: false, shared: true };
  expect(symmetrixPool.layout({ array: 'a', srp: 'SRP_1', slo: 'Gold' }, request)).toEqual({
    'disk#1': {
      type: 'disk',
      name: 'v.c',
      size: '{DEFAULT.size}',
      array: 'a',
      diskgroup: 'SRP_1',
      slo: 'Gold',
    },
  });
});

test('a disk with an id and no array is found and let go, and nothing is asked to map, grow or destroy it', async () => {
  const { wwn } = foreign('00024');
  const node = new ArrayNode({}, { array: undefined, name: undefined, disk_id: wwn, size: '1g' });
  node.plug('sdc', wwn, CYLINDER);
  for (const action of ['provision', 'start']) await node.call(action);
  expect([await node.call('status'), await node.call('upkeep')]).toMatchObject([
    { status: 'up', info: { exposed_devs: join(node.root, 'dev/sdc') } },
    false,
  ]);
  for (const action of ['stop', 'unprovision']) await node.call(action);
  expect(node.read('sys/block/sdc/device/delete')).toBe('1');
  expect(node.driver.validate({ name: 'db', diskgroup: 'tank' })).toMatchObject([{ keyword: 'array' }]);
});
