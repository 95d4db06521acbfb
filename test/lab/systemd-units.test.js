import { expect, test } from 'vitest';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE } from '../support/sandbox.js';
import { SYSTEMD_NEEDS, systemdGuest, systemdTest } from '../support/systemd-guest.js';

const JOURNALD = ['systemd-journald.service', 'systemd-journald.socket', 'systemd-journald-dev-log.socket'];
const LOGIND = [
  'dbus.service',
  'dbus.socket',
  'systemd-logind.service',
  'user.slice',
  'user-runtime-dir@.service',
];
const LOGIND_NEEDS = ['dbus-daemon', '/usr/share/pam-configs/systemd'];
const SLEEP = 'ExecStart=/bin/sleep 10000';
const unit = (...lines) => ['[Service]', ...lines].join('\n');
// logind waits for the user's own systemd, which nothing here needs.
const USER_MANAGER = unit('Type=oneshot', 'ExecStart=/bin/true', 'RemainAfterExit=yes');
const app = (name, more) => ({ type: 'systemd', unit: name, min_uptime: '50ms', ...more });
const messagesOf = (resource) => (resource.log ?? []).map(({ message }) => message).join('\n');

/** Adds ways to ask the guest's Kedge and its systemd. */
async function machineWith(options) {
  const machine = await systemdGuest(options);
  const { sh } = machine;
  return Object.assign(machine, {
    /** Every resource of the node, by `SERVICE RID`. */
    async resources(node = 'n1') {
      const { items } = JSON.parse(await sh('kedge get svc -o json'));
      return Object.fromEntries(
        items.flatMap(({ metadata, status }) =>
          Object.entries(status?.instances?.[node]?.resources ?? {}).map(([rid, resource]) => [
            `${metadata.name} ${rid}`,
            resource,
          ]),
        ),
      );
    },
    show: (name, property) => sh(`systemctl show --value -p ${property} '${name}'`),
    /** The command lines in the cgroups of units whose names begin like this. */
    processesOf: (prefix) =>
      sh(`ps -e -o cgroup:200=,stat=,args= | awk '$1 ~ /\\/${prefix}[^\\/]*\\.service/ && $2 !~ /Z/'`),
  });
}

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

// n1 has a network namespace to itself, so that one link cuts it off. The three share the guest's systemd,
// and one etcd, as three would leave the guest no time for anything else.
const FORM_CLUSTER = `
ETCD=http://10.9.0.2:2379
modprobe veth
touch /run/net1; unshare --net=/run/net1 ip link set lo up
ip link add link1 type veth peer name eth0 netns /run/net1
nsenter --net=/run/net1 sh -c 'ip address add 10.9.0.1/24 dev eth0; ip link set eth0 up'
ip link set link1 up; ip route add 10.9.0.1 dev link1
for n in 2 3; do ip address add 10.9.0.$n dev lo; done
on n1 nsenter --net=/run/net1 node $KEDGE daemon start >/dev/null 2>&1 &
for node in n2 n3; do on $node kedge daemon start >/dev/null 2>&1 & done
wait
etcd --data-dir /run/etcd --heartbeat-interval 1000 --election-timeout 5000 \\
  --listen-client-urls $ETCD --advertise-client-urls $ETCD >/dev/null 2>&1 &
await sh -c "ss -Hltn | grep -q 10.9.0.2:2379"
on n2 kedge cluster init --address 10.9.0.2 --etcd $ETCD
on n2 kedge cluster set --kw cluster.deadtime=15s --kw cluster.keepalive=1250ms
token=$(on n2 kedge cluster token)
on n3 kedge cluster join $token --address 10.9.0.3 --witness
on n1 kedge cluster join $token --address 10.9.0.1`;
const ON = 'on() { KEDGE_NODE=$1 KEDGE_ROOT=/run/roots/$1 "${@:2}"; }\n';
const FAILOVER = { nodes: 'n1 n2', orchestrate: 'ha' };
const FREEZER = '/sys/fs/cgroup/init.scope/cgroup.freeze';

testNeeding(
  ...SYSTEMD_NEEDS,
  ...LOGIND_NEEDS,
  'etcd',
  'redis-server',
)(
  'a node that loses its voters kills its units and what `su` has left in a session, and nothing brings them back',
  async () => {
    const noting = (then) => `/bin/sh -c "echo %p-%i >>/run/starts; ${then}"`;
    const machine = await machineWith({
      stock: LOGIND,
      units: {
        'user@.service': USER_MANAGER,
        'tough@.service': `[Unit]\nStartLimitIntervalSec=0\n${unit(
          `ExecStart=${noting("trap '' TERM; setsid sleep 10001 & exec sleep 10000")}`,
          'ExecStop=/bin/sleep 10000',
          'TimeoutStopSec=infinity',
          'KillMode=none',
          'Restart=always',
          'RestartSec=0',
          'Delegate=yes',
        )}`,
        'wanted@.service': unit(`ExecStart=${noting('exec sleep 10000')}`),
        'wanted@.socket': '[Socket]\nListenStream=/run/%i.sock',
        'boss.service': `[Unit]\nUpholds=wanted@n1.service\n${unit(SLEEP)}`,
        'slow@.service': unit(
          `ExecStartPre=${noting('test %i = n2 || test -e /run/go || exec sleep 10000')}`,
          SLEEP,
        ),
      },
    });
    const { show, processesOf } = machine;
    const sh = (script) => machine.sh(ON + script);
    const perNode = (name) => ({ ...app(`${name}@n1`), 'unit@n2': `${name}@n2` });
    machine.write(
      'web.json',
      service('web', { 'app#1': perNode('tough'), 'app#2': perNode('wanted') }, FAILOVER),
    );
    const socket = '/home/cache/{nodename}.sock';
    const redis = {
      type: 'forking',
      start: `su - cache -c 'redis-server --daemonize yes --port 0 --unixsocket ${socket} --pidfile {nodename}.pid'`,
      check: `redis-cli -s ${socket} ping`,
      stop: `redis-cli -s ${socket} shutdown nosave`,
    };
    machine.write('cache.json', service('cache', { 'app#1': redis }, FAILOVER));
    machine.write('slow.json', service('slow', { 'app#1': perNode('slow') }, FAILOVER));
    const startsOn = async (node) =>
      (await sh('cat /run/starts'))
        .split('\n')
        .filter((line) => line.endsWith(node))
        .sort();
    const stateOfN1 = async () =>
      JSON.parse(await sh('on n2 kedge cluster status -o json')).members.find(({ name }) => name === 'n1')
        .state;

    // Newer systemds pass over assertions when they restart a unit, and this makes an older one do so.
    await sh(`mkdir /etc/systemd/system/tough@.service.d
    printf '[Unit]\\nAssertPathExists=\\n' >/etc/systemd/system/tough@.service.d/zzz.conf
    useradd -m cache; systemctl start systemd-logind wanted@n1.socket`);
    await sh(FORM_CLUSTER);
    await until(async () => (await stateOfN1()) === 'up');
    await sh(`on n1 kedge apply -f /mnt/web.json -f /mnt/cache.json --wait; on n1 kedge apply -f /mnt/slow.json
    await grep -q slow /run/starts; systemctl start boss`);
    await sh(`cd /sys/fs/cgroup$(systemctl show --value -p ControlGroup tough@n1)
    mkdir below; pgrep -fx 'sleep 10001' >below/cgroup.procs`);
    const ON_N1 = ['slow-n1', 'tough-n1', 'wanted-n1'];
    expect(await startsOn('n1')).toEqual(ON_N1);
    expect((await processesOf('[a-z]+@n1')).split('\n')).toHaveLength(4);

    const redisPid = await sh('cat /home/cache/n1.pid');
    expect(await sh(`cat /proc/${redisPid}/cgroup`)).toMatch(/user-\d+\.slice\/session-\w+\.scope$/m);

    // With its daemon and systemd both frozen, the guard is on its own.
    const { pid } = JSON.parse(await sh('on n1 kedge daemon status -o json'));
    await sh(`kill -STOP ${pid}`);
    await sh(
      `echo 1 >${FREEZER}; await grep -q 'frozen 1' /sys/fs/cgroup/init.scope/cgroup.events; ip link set link1 down`,
    );
    await sh(
      `is_empty() { ! grep -qs . /sys/fs/cgroup/system.slice/*/*@n1.service/{.,below}/cgroup.procs; }; await is_empty`,
    );
    expect(await processesOf('[a-z]+@n1')).toBe('');
    // It stays a zombie until systemd reaps it.
    await sh(`await grep -q '^State:.Z' /proc/${redisPid}/status`);

    // It wakes to dead units with Restart= and Upholds=, and to a client at the socket.
    await sh(`node -e "net.connect('/run/n1.sock', () => process.exit())"; echo 0 >${FREEZER}`);
    expect((await machine.run('systemctl start wanted@n1')).stderr).toContain('Assertion failed');
    await sh('for name in tough wanted slow; do await grep -q $name-n2 /run/starts; done');
    await sh('await redis-cli -s /home/cache/n2.sock ping');
    await sh('systemctl stop boss; ip link set link1 up; ip route add 10.9.0.1 dev link1');
    await until(async () => (await stateOfN1()) === 'up', 120_000);
    expect(await startsOn('n1')).toEqual(ON_N1);
    expect(await processesOf('[a-z]+@n1')).toBe('');
    for (const name of ['tough@n1', 'wanted@n1', 'wanted@n1.socket', 'slow@n1'])
      expect(await show(name, 'ActiveState')).toBe('inactive');

    // The node is back, so nothing is in an operator's way.
    await sh('touch /run/go; systemctl start tough@n1 wanted@n1 slow@n1');
    await until(async () => (await startsOn('n1')).length === 6);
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
