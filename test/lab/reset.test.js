import { expect } from 'vitest';
import { service, simple } from '../support/fixtures.js';
import { guest, guestTest } from '../support/guest.js';

// Everything here resets a kernel, so it all happens inside a guest. A job that is not cut short by the
// reset goes on to `survived`.

/** For a job that expects to be cut short. The shared files are written through, so its notes are kept. */
const AWAIT_RESET = 'echo 0 >/mnt/code; sleep 60; echo survived >>/mnt/trace; false';
const monitored = (name, monitor_action, more = {}) =>
  service(
    name,
    { 'app#1': simple(`sleep 1001`, { monitor_on: 'nodes' }), ...more },
    { monitor_action, pre_monitor_action: `echo pre ${name} >>/mnt/trace;` },
  );
const KILL_APP = "kill -KILL $(pgrep -x -f 'sleep 1001')";

guestTest(
  'a monitor action reboots or crashes the host, also as a fallback, but never from within a container',
  async () => {
    const machine = await guest();
    machine.write('contained.json', monitored('contained', 'crash'));
    machine.write('reboot.json', monitored('reboot', 'reboot'));
    machine.write(
      'crash.json',
      monitored('crash', 'freezestop crash', { 'app#2': { start: 'true', stop: 'false' } }),
    );
    const consoleOutput = await machine.boot(`
    if [ ! -e /mnt/rebooting ]; then
      export -f kedge
      KEDGE_ROOT=/run/contained unshare -pf --mount-proc bash -ec "kedge daemon start
        kedge apply -f /mnt/contained.json --wait; ${KILL_APP.replace('$', '\\$')}
        until kedge events | grep MonitorActionFailed >/mnt/refusal; do sleep 0.2; done"
      touch /mnt/rebooting; file=reboot
    else
      echo booted >>/mnt/trace; file=crash
    fi
    export KEDGE_ROOT=/run/kedge
    kedge daemon start
    kedge apply -f /mnt/$file.json --wait
    ${KILL_APP}
    ${AWAIT_RESET}`);
    expect(machine.read('trace')).toBe('pre contained\npre reboot\nbooted\npre crash\n');
    expect(machine.read('refusal')).toContain('Cannot crash the host: the daemon runs in a container');
    expect(consoleOutput).toContain('sysrq triggered crash');
  },
);

guestTest(
  'the watchdog is fed, disarmed by a shutdown, and resets a host whose guard and daemon are frozen',
  async () => {
    const machine = await guest();
    const consoleOutput = await machine.boot(`
    modprobe softdog
    device=/dev/$(ls /sys/class/watchdog | sort | tail -1)
    field() { kedge cluster status -o json | jq -r "$1"; }
    armed() { until grep -q 'watchdog is armed' $KEDGE_ROOT/var/log/guard.log && [ $(field .members[0].watchdogMs) = 8000 ]; do sleep 0.2; done; }
    kedge daemon start
    kedge cluster init --address 127.0.0.1
    kedge node set --kw node.watchdog=$device --kw node.watchdog_timeout=7500ms
    armed
    # Only time can show that a watchdog does not fire.
    sleep 10; echo fed >>/mnt/trace
    kedge daemon shutdown
    sleep 10; echo disarmed >>/mnt/trace
    : >$KEDGE_ROOT/var/log/guard.log
    kedge daemon start
    armed
    kill -STOP $(field .guardPid) $(kedge daemon status -o json | jq .pid)
    echo frozen >>/mnt/trace
    ${AWAIT_RESET}`);
    expect(machine.read('trace')).toBe('fed\ndisarmed\nfrozen\n');
    expect(consoleOutput).toContain('softdog: Initiating system reboot');
  },
);
