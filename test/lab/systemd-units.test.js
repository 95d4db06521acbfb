import { expect, test } from 'vitest';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE } from '../support/sandbox.js';
import { SYSTEMD_NEEDS, systemdTest } from '../support/systemd-guest.js';
import {
  app,
  LOGIND,
  LOGIND_NEEDS,
  machineWith,
  SLEEP,
  USER_MANAGER,
  unit,
} from '../support/systemd-units.js';

const JOURNALD = ['systemd-journald.service', 'systemd-journald.socket', 'systemd-journald-dev-log.socket'];
const messagesOf = (resource) => (resource.log ?? []).map(({ message }) => message).join('\n');

test('a name that is not that of one service is refused, and says why', async () => {
  const box = sandbox();
  const validate = (...names) => {
    const resources = Object.fromEntries(names.map((name, index) => [`app#${index}`, app(name)]));
    return box.run('validate', '-f', box.write('web.json', service('web', resources)));
  };
  const good = ['nginx', 'nginx.service', 'postgresql@15-main', 'php8.2-fpm', 'a\\x2db@c:1.service'];
  expect(await validate(...good)).toMatchObject({ code: 0 });

  const malformed = [
    '--all',
    '-H',
    'nginx*',
    'n?',
    'n[gx]',
    'a b',
    '../a',
    '/dev/sda',
    'a%i',
    'a\\n',
    '.service',
  ];
  const types = ['socket', 'timer', 'target', 'mount', 'scope', 'slice'];
  const { code, stderr } = await validate(
    ...malformed,
    'a'.repeat(250),
    ...types.map((type) => `a.${type}`),
    'getty@',
  );
  expect(code).not.toBe(0);
  expect(stderr.match(/expected one unit's name/g)).toHaveLength(malformed.length + 1);
  for (const type of types) expect(stderr).toContain(`is a .${type} unit, and only a .service can be fenced`);
  expect(stderr).toContain('"getty@" is a template');
  expect((await validate(undefined)).stderr).toMatch(/unit.*required/);
});

testNeeding('root', 'unshare')('a host without systemd says so', async () => {
  const hide = 'if [ -d /run/systemd ]; then mount -t tmpfs none /run/systemd; fi; exec "$@"';
  const box = await daemon({ program: ['unshare', '-m', 'sh', '-ec', hide, '-', process.execPath, KEDGE] });
  await box.apply(service('web', { 'app#1': app('kedge-test') }));
  await box.reaches('web', 'StartFailed');
  const { failure, avail } = await box.instance('web');
  expect([avail, failure.message]).toEqual(['down', 'this host was not booted with systemd']);
});

systemdTest('a unit has both probes', async () => {
  const machine = await machineWith({
    units: { 'web.service': unit('ExecStart=/bin/sh -c "touch /run/well; exec sleep 10000"') },
  });
  const probes = {
    ready: 'cat /run/ready',
    ready_timeout: '1m',
    check: 'test -e /run/well',
    check_timeout: '1m',
  };
  machine.write(
    'web.json',
    service('web', { 'app#1': app('web', { ...probes, check_interval: '1s', check_failures: 1 }) }),
  );
  await machine.sh('kedge daemon start >/dev/null 2>&1; kedge apply -f /mnt/web.json');
  const resource = async () => (await machine.resources())['web app#1'];
  await until(async () => messagesOf(await resource()).includes('`cat /run/ready` exited with code 1'));
  await machine.sh('touch /run/ready; rm /run/well');
  await until(async () => {
    const { restarts, ready } = await resource();
    return restarts >= 1 && ready;
  });
});

systemdTest('a unit is started, repaired, adopted and stopped through systemd', async () => {
  const machine = await machineWith({
    units: {
      'web@.service': unit(SLEEP, 'ExecStop=/bin/sh -c "echo stopped %i >>/run/trace"'),
      'back.service': unit(
        SLEEP,
        'Restart=always',
        'RestartSec=1h',
        '[Install]',
        'WantedBy=multi-user.target',
        'Alias=other.service',
      ),
      'litter.service': unit('ExecStart=/bin/sh -c "sleep 10001 & exec sleep 10000"', 'KillMode=process'),
      'litter.socket': '[Socket]\nListenStream=/run/litter.sock',
      'deaf.service': unit(SLEEP, 'ExecStop=/bin/sleep 10000', 'TimeoutStopSec=infinity'),
      'slow.service': unit(
        'ExecStartPre=/bin/sh -c "echo begun >>/run/slow; until [ -e /run/go ]; do sleep 0.1; done"',
        SLEEP,
      ),
      'eager.service': unit(SLEEP, 'Restart=always', 'RestartSec=0'),
      'boss.service': `[Unit]\nUpholds=back.service\n${unit(SLEEP)}`,
    },
  });
  const { sh, show } = machine;
  // With polls an hour apart, only an event can tell of a death before the test gives up.
  const rarely = { check_interval: '1h' };
  machine.write(
    'web.json',
    service('web', {
      'app#1': app('web@a\\x2db', rarely),
      'app#2': app('other', rarely),
      'app#3': app('litter', rarely),
      'app#4': app('deaf', { ...rarely, stop_timeout: '3s' }),
      'app#5': app('eager', { ...rarely, restart: 5 }),
    }),
  );
  machine.write('slow.json', service('slow', { 'app#1': app('slow') }));
  const WEB = 'web@a\\x2db.service';
  await sh('systemctl enable back; systemctl start litter.socket litter');
  const byHand = await show('litter', 'MainPID');
  await sh('kedge daemon start >/dev/null 2>&1; kedge apply -f /mnt/web.json --wait');

  const first = await machine.resources();
  expect(first['web app#1']).toMatchObject({
    status: 'up',
    label: WEB,
    info: { pid: Number(await show(WEB, 'MainPID')) },
  });
  expect(messagesOf(first['web app#1'])).toBe('');
  expect(first['web app#2'].log).toEqual([
    {
      level: 'warn',
      message: expect.stringMatching(/back.service is enabled.*run `systemctl disable back.service`/),
    },
  ]);
  expect(first['web app#3'].info.pid).toBe(Number(byHand));

  // A daemon that is killed in the middle of a start leaves it to the next, which restarts nothing.
  await sh(`kedge apply -f /mnt/slow.json; await test -e /run/slow`);
  expect((await machine.resources())['slow app#1']?.status).not.toBe('up');
  const { pid } = JSON.parse(await sh('kedge daemon status -o json'));
  await sh(`kill -KILL ${pid}; kedge daemon start >/dev/null 2>&1
    touch /run/go; kedge wait svc slow`);
  expect(await sh('cat /run/slow')).toBe('begun');
  const adopted = await machine.resources();
  for (const name of Object.keys(first))
    expect(adopted[name]).toMatchObject({ status: 'up', info: first[name].info });

  // One unit fails, one would wait an hour in auto-restart, and one is back before Kedge can look.
  const killed = ['web app#1', 'web app#2', 'web app#5'];
  await sh(`kill -KILL ${killed.map((name) => first[name].info.pid).join(' ')}`);
  await until(async () => {
    const now = await machine.resources();
    return killed.every(
      (name) =>
        now[name].status === 'up' && now[name].restarts === 1 && now[name].info.pid !== first[name].info.pid,
    );
  }, 120_000);
  const log = await sh('kedge web logs');
  expect(log).toContain(`${WEB} has failed with Result=signal, and its main process was killed by SIGKILL`);
  expect(log).toContain('back.service is in auto-restart after Result=signal');

  // A stop that would not last is not reported as done.
  const refused = await machine.run('rm -f /run/trace; systemctl start boss; kedge web stop --wait');
  expect(refused.stdout + refused.stderr).toContain(
    'back.service is held down, but boss.service would start it again',
  );
  expect(await machine.processesOf('back')).toBe('');
  await sh('systemctl stop boss; kedge web stop --wait');
  expect(await sh('cat /run/trace')).toMatch(/^stopped a.*b$/);
  for (const name of [WEB, 'back', 'litter', 'litter.socket', 'deaf'])
    expect(await show(name, 'ActiveState')).toBe('inactive');
  expect(await machine.processesOf('(web|back|litter|deaf)')).toBe('');

  await sh('systemctl start back deaf; kedge web start --wait');
  expect(await show('litter.socket', 'ActiveState')).toBe('active');
});

testNeeding(...SYSTEMD_NEEDS, ...LOGIND_NEEDS)(
  'a unit that cannot run, or could not be fenced, says why and leaves nothing behind',
  async () => {
    const machine = await machineWith({
      stock: [...JOURNALD, ...LOGIND],
      units: {
        'crash.service': unit('ExecStart=/bin/sh -c "echo the port is taken >&2; exit 3"'),
        'loop.service': `[Unit]\nStartLimitIntervalSec=0\n${unit('ExecStart=/bin/sleep 0.5', 'Restart=always', 'RestartSec=0')}`,
        'hang.service': unit('Type=notify', SLEEP),
        'hollow.service': unit('Type=forking', 'ExecStart=/bin/true', 'RemainAfterExit=yes'),
        'once.service': unit('Type=oneshot', 'ExecStart=/bin/true', 'RemainAfterExit=yes'),
        'picky.service': `[Unit]\nConditionPathExists=/nowhere\n${unit(SLEEP)}`,
        'stubborn.service': `[Unit]\nRefuseManualStop=yes\n${unit(SLEEP)}`,
        'broken.service': unit('Type=simple'),
        'login.service': unit(
          'User=nobody',
          'PAMName=su-l',
          'ExecStart=/bin/sleep 10002',
          'ExecStartPost=+/bin/sh -c "until grep -q session- /proc/$MAINPID/cgroup; do sleep 0.5; done"',
        ),
        'user@.service': USER_MANAGER,
      },
    });
    const expected = {
      absent: /systemd has no unit absent.service/,
      masked: /masked.service is masked; run `systemctl unmask masked.service`/,
      crash:
        /crash.service has failed with Result=exit-code, and its main process exited with code 3; its journal ends: .*the port is taken/,
      loop: /loop.service (has died, and systemd has restarted it|is in auto-restart|is active .* no process|has lost its main)/,
      hang: /timed out after 3s/,
      hollow: /hollow.service is active \(exited\), but has no process/,
      once: /once.service has Type=oneshot/,
      picky: /picky.service is inactive, as .* a condition of the unit is not met/,
      stubborn: /stubborn.service has RefuseManualStop=yes/,
      broken: /systemd cannot load broken.service: .*bad unit file setting/,
      login: /login.service has its main process \d+ outside its cgroup/,
    };
    const resources = Object.keys(expected).map((name) => [
      `app#${name}`,
      app(name, {
        optional: true,
        restart: 0,
        min_uptime: '1m',
        start_timeout: name === 'hang' ? '3s' : '2m',
      }),
    ]);
    machine.write('bad.json', service('bad', Object.fromEntries(resources)));
    await machine.sh(`systemctl mask masked; systemctl start systemd-journald systemd-logind
    kedge daemon start >/dev/null 2>&1; kedge apply -f /mnt/bad.json --wait || true`);
    const failureOf = (all, name) =>
      all[`bad app#${name}`].log.find(({ level }) => level === 'error').message;
    const failed = await until(async () => {
      const all = await machine.resources();
      return Object.keys(expected).every((name) => failureOf(all, name)) && all;
    }, 120_000);
    for (const [name, message] of Object.entries(expected)) {
      expect(failureOf(failed, name)).toMatch(message);
      expect(failed[`bad app#${name}`].status).toBe('down');
    }
    expect(await machine.processesOf('(loop|hang|stubborn)')).toBe('');
    expect((await machine.run("pgrep -fx '/bin/sleep 10002'")).code).toBe(1);
  },
);

systemdTest("under Kedge's own unit, an app is in a cgroup below it, and outlives its restart", async () => {
  const machine = await machineWith();
  const { sh, show } = machine;
  const resources = { 'app#1': simple('sleep 10000'), 'app#2': app('kedge', { optional: true }) };
  machine.write('web.json', service('web', resources));
  await sh('kedge daemon install; systemctl start kedge; kedge apply -f /mnt/web.json --wait');
  const before = await machine.resources();
  const { pid } = before['web app#1'].info;
  const cgroup = await sh(`cat /proc/${pid}/cgroup`);
  expect(cgroup).toMatch(/^0::\/system\.slice\/kedge\.service\/.+/m);
  expect(messagesOf(before['web app#2'])).toContain('kedge.service is the unit that Kedge itself runs in');

  const daemonPid = await show('kedge', 'MainPID');
  await sh('systemctl restart kedge; kedge wait svc web');
  expect(['0', daemonPid]).not.toContain(await show('kedge', 'MainPID'));
  expect(await sh(`cat /proc/${pid}/cgroup`)).toBe(cgroup);
  expect((await machine.resources())['web app#1']).toMatchObject({ status: 'up', info: { pid } });

  // The new daemon has not lost sight of it.
  await sh('kedge web stop --rid app#1');
  expect((await machine.run(`kill -0 ${pid}`)).code).toBe(1);
});
