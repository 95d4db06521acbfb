import { expect } from 'vitest';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { SYSTEMD_NEEDS } from '../support/systemd-guest.js';
import {
  app,
  LOGIND,
  LOGIND_NEEDS,
  machineWith,
  SLEEP,
  USER_MANAGER,
  unit,
} from '../support/systemd-units.js';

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
