import { expect } from 'vitest';
import { service, simple } from '../support/fixtures.js';
import { guest, guestTest } from '../support/guest.js';

guestTest('after a crash of the kernel, acknowledged writes are there and what should run runs', async () => {
  const machine = await guest();
  const resources = {
    'fs#1': { type: 'flag' },
    'fs#2': { type: 'directory', path: '/srv/data', post_provision: 'echo provisioned >> /mnt/trace;' },
    'app#1': { start: 'echo forking >> /mnt/trace;' },
    'app#2': simple('echo simple >> /mnt/trace; exec sleep 1000', { min_uptime: '1s' }),
  };
  machine.write('first.json', [
    service('web', resources),
    service('off', { 'app#1': { start: 'echo off >> /mnt/trace;' } }, { state: 'stopped' }),
  ]);
  machine.write('last.json', service('last', { 'fs#1': { type: 'flag' } }));
  await machine.boot(`
    kedge daemon start
    kedge apply -f /mnt/first.json --wait
    kedge apply -f /mnt/last.json
    power_loss`);
  await machine.boot(`
    kedge daemon start
    until test $(wc -l </mnt/trace) -ge 5; do sleep 0.1; done
    kedge wait svc web
    kedge wait svc last
    kedge events >/mnt/events`);
  expect(machine.read('trace').trim().split('\n')).toEqual([
    'provisioned',
    'forking',
    'simple',
    'forking',
    'simple',
  ]);
  expect(machine.read('events')).toContain('Rebooted');
});
