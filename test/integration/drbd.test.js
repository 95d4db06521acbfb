import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { configurationOf } from '../../src/drivers/drbd/configuration.js';
import { daemon, sandbox, service, simple } from '../support/fixtures.js';
import { DRBD_UTILS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';
import { succeed } from '../support/sandbox.js';

// What needs no kernel with DRBD.

testNeeding(DRBD_UTILS)("drbdadm's own parser takes the configuration for DRBD 9", async () => {
  const copies = [
    { node: 'n1', address: '2001:db8::1' },
    { node: 'n2', address: '2001:db8::2' },
  ];
  const text = configurationOf({
    ...{ name: 'data.root.vol.default', node: 'n2', hostname: hostname(), disk: '/dev/data/a "b"' },
    ...{
      record: { minor: 1000, port: 7289, copies },
      secret: 'secret',
      permit: "/var/it's",
      resyncRate: 2 ** 20,
      majorVersion: 9,
    },
  });
  // With the version given, it does not look for the module.
  const env = { ...process.env, DRBD_DRIVER_VERSION_OVERRIDE: '9.2.0' };
  const argv = [
    `${DRBD_UTILS}/sbin/drbdadm`,
    '--dry-run',
    '--config-file',
    sandbox().write('r.conf', text),
    'up',
    'all',
  ];
  const commands = await succeed(argv, { env });
  expect(commands).toMatch(/new-resource data\.root\.vol\.default 1 .*--auto-promote=no/);
  expect(commands).toMatch(/new-peer data\.root\.vol\.default 0 .*--fencing=resource-and-stonith/);
  expect(commands.replaceAll('\\', '')).toContain('ipv6:[2001:db8::2]:7289 ipv6:[2001:db8::1]:7289');
});

test('a lone node says that DRBD needs a cluster, and a service may still be named drbd', async () => {
  const box = await daemon();
  await box.apply(service('files', { 'disk#1': { type: 'drbd', res: 'r0', disk: box.path('disk') } }));
  expect((await box.reaches('files', 'StartFailed')).status.message).toContain('DRBD needs a cluster');
  await box.ok('files', 'purge', '--wait', '--yes');

  await box.applyReady(service('drbd', { 'app#1': simple('sleep 1000') }));
  await box.ok('drbd', 'stop', '--wait');
  expect((await box.run('drbd', 'force', 'r0', '--node', 'n1')).stderr).toContain(
    'there is no DRBD resource r0',
  );
});
