import { expect, test } from 'vitest';
import { sandbox, service, simple } from '../support/fixtures.js';
import { guest } from '../support/guest.js';
import { testNeeding } from '../support/needs.js';
import { launch } from '../support/sandbox.js';
import { BOOT_SYSTEMD, systemdTest } from '../support/systemd-guest.js';

testNeeding('systemd-analyze')('systemd finds no fault in the unit, whatever the paths hold', async () => {
  const plain = sandbox();
  const box = sandbox({ root: plain.path('my "root" 100% $HOME') }, plain.folder);
  const words = ['daemon', 'install', '--dir', 'units', '--metrics-listen', '[::1]:9220'];
  const file = (await box.ok(...words)).trim();
  expect(file).toBe(box.path('units/kedge.service'));
  const verify = (unit, env) =>
    launch(['systemd-analyze', 'verify', '--man=no', unit], { env: { ...process.env, ...env } }).ended;
  expect(await verify(file)).toEqual({ code: 0, stdout: '', stderr: '' });
  const { stdout: asRead } = await verify(file, { SYSTEMD_LOG_LEVEL: 'debug' });
  expect(asRead).toContain(`Environment: KEDGE_ROOT=${box.root}\n`);
  expect(asRead).toContain(`PIDFile: ${box.root}/var/run/daemon.pid\n`);
  expect(asRead).toMatch(/daemon start --from-systemd --metrics-listen "?\[::1\]:9220/);
});

test("install replaces its own unit, and nobody else's unless forced", async () => {
  const [box, other] = [sandbox(), sandbox()];
  const install = (who, ...more) => who.run('daemon', 'install', '--dir', box.path('units'), ...more);
  const printed = await install(box, '--print');
  expect(box.exists('units')).toBe(false);
  await install(box);
  expect(box.read('units/kedge.service')).toBe(printed.stdout);
  expect((await install(box, '--listen', '0.0.0.0:1217')).code).toBe(0);
  expect((await install(other)).stderr).toContain('is the unit of another KEDGE_ROOT');
  box.write('units/mine.service', '[Service]\n');
  expect((await install(box, '--name', 'mine')).stderr).toContain('was not written by Kedge');
  expect(box.read('units/mine.service')).toBe('[Service]\n');
  expect((await install(box, '--name', 'mine.service', '--force')).code).toBe(0);
  expect((await install(box, '--name', '../up')).code).toBe(2);
});

/** Runs a script once the unit runs a workload. Gives the workload's trace, and how many daemons `note` saw. */
async function underSystemd(script) {
  const machine = await guest();
  const app = simple('echo started >>/mnt/trace; exec sleep 10000', {
    min_uptime: '1s',
    post_stop: 'echo stopped in order >>/mnt/trace;',
  });
  machine.write('web.json', service('web', { 'app#1': app }));
  await machine.boot(`${BOOT_SYSTEMD}
    note() { main_pid >>/mnt/daemons; echo "$1" >>/mnt/trace; }
    boot
    kedge daemon install
    inside systemctl daemon-reload
    inside systemctl enable --now kedge
    kedge apply -f /mnt/web.json --wait
    note first
    ${script}`);
  const lines = (name) => machine.read(name).trim().split('\n');
  const daemons = new Set(lines('daemons').filter((pid) => pid !== '0')).size;
  return { machine, trace: lines('trace'), daemons };
}

systemdTest(
  'systemctl restart leaves a workload alone, and a shutdown of the host stops it in order',
  async () => {
    const { trace, daemons } = await underSystemd(`
    inside systemctl restart kedge; note restarted
    inside systemctl poweroff || true
    wait $host || true
    echo off >>/mnt/trace
    boot
    until [ "$(tail -1 /mnt/trace)" = started ]; do sleep 1; done`);
    expect(trace).toEqual(['started', 'first', 'restarted', 'stopped in order', 'off', 'started']);
    expect(daemons).toBe(2);
  },
);

systemdTest("after `daemon restart` and after a kill, the daemon is still the unit's", async () => {
  const { machine, trace, daemons } = await underSystemd(`
    kedge daemon restart; note restarted
    killed=$(main_pid); inside kill -KILL $killed
    until [[ $(main_pid) != @(0|$killed) ]]; do sleep 1; done; note killed
    kedge doctor -o json >/mnt/doctor`);
  expect(trace).toEqual(['started', 'first', 'restarted', 'killed']);
  expect(daemons).toBe(3);
  expect(JSON.parse(machine.read('doctor')).items).toContainEqual({
    level: 'ok',
    topic: 'daemon',
    message: 'kedge.service starts it at boot.',
  });
});
