import { expect, test } from 'vitest';
import { hasSharedDisk } from '../../crds/first-release.js';
import { DRIVERS } from '../../src/drivers/registry.js';

const withResource = (resource) => ({ status: { resources: { r: { shared: true, ...resource } } } });

test('every driver says whether it is on a block device, and every filesystem that has one says so', () => {
  expect(DRIVERS.filter(({ isOnBlockDevice }) => typeof isOnBlockDevice !== 'boolean')).toEqual([]);
  const onDevices = DRIVERS.filter(({ isOnBlockDevice }) => isOnBlockDevice).map(({ id }) => id);
  expect(onDevices).toEqual(expect.arrayContaining(['disk.lv', 'fs.ext4', 'fs.jfs', 'fs.zfs']));
  expect(onDevices).not.toContain('fs.nfs');
});

test("a takeover goes by the driver's word, also for a node of the first release, which does not report it", () => {
  for (const { id: type, isOnBlockDevice } of DRIVERS) {
    const found = [{ type, onBlockDevice: isOnBlockDevice }, { type }].map((one) =>
      hasSharedDisk(withResource(one)),
    );
    expect({ type, found }).toEqual({ type, found: [isOnBlockDevice, isOnBlockDevice] });
  }
  expect(hasSharedDisk(withResource({ type: 'fs.jfs', shared: undefined }))).toBe(false);
});
