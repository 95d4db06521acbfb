import { expect } from 'vitest';
import { loopbackCluster } from '../support/cluster.js';
import { service, simple } from '../support/fixtures.js';
import { GUEST_NEEDS, guest, guestTest } from '../support/guest.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT } from '../support/sandbox.js';

// Everything here resets a kernel, so it all happens inside a guest.

/** For a job that expects to be cut short. The shared files are written through, so its notes are kept. */
const AWAIT_RESET = 'echo 0 >/mnt/code; sleep 120; echo survived >>/mnt/trace; false';

/** A guest with a monitored service, whose app `FAIL_WEB` makes end once it has been up. */
async function guestWith(monitor_action, more = {}) {
  const machine = await guest();
  const app = simple('until [ -e /run/fail ]; do sleep 0.5; done', { monitor_on: 'nodes' });
  const spec = { monitor_action, pre_monitor_action: 'echo pre >>/mnt/trace;' };
  machine.write('web.json', service('web', { 'app#1': app, ...more }, spec));
  return machine;
}
const FAIL_WEB = 'kedge daemon start; kedge apply -f /mnt/web.json --wait; touch /run/fail';

guestTest('the monitor action reboot resets the host', async () => {
  const machine = await guestWith('reboot');
  // The kernel's own word counts, as user-mode Linux does not always come up again after a reset.
  const output = await machine.boot(`if [ -e /mnt/trace ]; then exit; fi; ${FAIL_WEB}; ${AWAIT_RESET}`);
  expect(output).toContain('sysrq: Resetting');
  expect(machine.read('trace')).toBe('pre\n');
});

guestTest('a crash follows a freezestop whose stop fails', async () => {
  const machine = await guestWith('freezestop crash', {
    'app#2': { start: 'touch /run/up', check: 'test -e /run/up', stop: 'echo stop >>/mnt/trace; false' },
  });
  expect(await machine.boot(`${FAIL_WEB}; ${AWAIT_RESET}`)).toContain('sysrq triggered crash');
  expect(machine.read('trace')).toMatch(/^pre\n(stop\n)+$/);
});

guestTest('a daemon in a container does not take its host down', async () => {
  const machine = await guestWith('crash');
  await machine.boot(`
    export -f kedge
    unshare -pf --mount-proc bash -ec '${FAIL_WEB}
      until grep MonitorActionFailed $KEDGE_ROOT/var/log/daemon.log >/mnt/refusal; do sleep 0.5; done'`);
  expect(machine.read('refusal')).toContain('Cannot crash the host: the daemon runs in a container');
});

testNeeding(
  ...GUEST_NEEDS,
  'etcd',
  'socat',
  'wdctl',
)(
  "a guard feeds the kernel's watchdog, disarms it as it retires, and resets the host when it is frozen",
  async () => {
    // The guest is too slow for a whole node, so it runs the guard of a cluster of one that was formed here.
    const [node] = await loopbackCluster(1);
    const [identity, memory] = ['identity', 'membership'].map((name) =>
      JSON.parse(node.read(`root/var/cluster/${name}.json`)),
    );
    await node.close();
    memory.roster.members.n1.watchdog = { device: '/dev/watchdog1', timeoutMs: 9500 };
    const machine = await guest();
    machine.write('identity.json', identity);
    machine.write('membership.json', memory);
    const consoleOutput = await machine.boot(`
      modprobe softdog nowayout=0
      var=$KEDGE_ROOT/var
      mkdir -p $var/cluster $var/run/boot-$(cat /proc/sys/kernel/random/boot_id).$(cut -d' ' -f22 /proc/1/stat)
      cp /mnt/{identity,membership}.json $var/cluster
      arm() {
        node ${PROJECT}/dist/guard.js 2>/mnt/guard$1 &
        until grep -q 'watchdog is armed' /mnt/guard$1; do sleep 0.5; done
      }
      # This kernel does not tell of nowayout, so a folder stands in for one that does.
      mount -t tmpfs class /sys/class
      mkdir -p /sys/class/watchdog/watchdog1; echo 1 >/sys/class/watchdog/watchdog1/nowayout
      node ${PROJECT}/dist/guard.js 2>/mnt/guard0 &
      until grep -q 'the watchdog' /mnt/guard0; do sleep 0.5; done
      kill -KILL $!; wait; umount /sys/class
      # Only time can show that a watchdog does not fire.
      arm 1; sleep 12; echo fed >>/mnt/trace
      echo '{"type":"retire"}' | socat -u - UNIX-CONNECT:$var/run/guard.sock
      wait; sleep 12; echo disarmed >>/mnt/trace
      arm 2; kill -STOP $!; echo frozen >>/mnt/trace
      ${AWAIT_RESET}`);
    expect(machine.read('trace')).toBe('fed\ndisarmed\nfrozen\n');
    expect(machine.read('guard0')).toContain('could never be disarmed; load its driver with nowayout=0');
    expect(machine.read('guard1')).toContain('"timeoutMs":10000');
    expect(consoleOutput).toContain('softdog: Initiating system reboot');
  },
);
