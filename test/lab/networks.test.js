import { expect } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { form, settlesOn } from '../support/cluster.js';
import { IMAGE } from '../support/engines.js';
import { signal } from '../support/failover-lab.js';
import { lab, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  addressIn,
  failsWith,
  inside,
  leasesOn,
  network,
  POD_NEEDS,
  pod,
  resourcesOf,
  withDocker,
} from '../support/pods.js';
import { KEDGE } from '../support/sandbox.js';

const test = testNeeding(...POD_NEEDS, 'etcd');

const fetching = (url) => `timeout 2 busybox wget -qO- ${url}`;
const getNetwork = (node, name) => node.client.get({ kind: 'network', name });
const networkReaches = (node, name, reason) =>
  until(async () => {
    const object = await getNetwork(node, name);
    return currentCondition(object).reason === reason && object.status;
  });

const TEMPLATE = `[ip#0]
type = cni
netns = container#0
expose = 80/tcp:8080 53/udp

[volume#0]
name = {name}-data
size = 1m

[container#0]
type = docker
image = ${IMAGE}
hostname = front
rm = true

[container#1]
type = docker
image = ${IMAGE}
netns = container#0
volume_mounts = {name}-data:/www
command = sh -c "ip -o -4 address show eth0 >/www/index.html; exec httpd -f -h /www"
stop_timeout = 100ms
rm = true
`;

test('a pause container, ip.cni, a volume and an application serve a host port, and are mended', async () => {
  const hosts = await lab(1);
  const node = await withDocker(hosts.nodes[0]);
  await node.start();
  await networkReaches(node, 'default', 'Allotted');
  const traces = () => node.sh('ip -o link show type bridge; iptables-save | grep -e kg- -e 8080 || true');
  expect(await traces()).toBe('');

  // As Docker leaves a host.
  await node.sh('iptables -P FORWARD DROP');
  await node.ok('apply', '-f', node.write('web.conf', TEMPLATE), '--wait');
  const info = { ipaddr: '10.22.0.2', expose: '80/tcp:8080 53/udp', hostname: 'front' };
  expect((await resourcesOf(node, 'web'))['ip#0'].info).toMatchObject(info);
  // The page is the address that the application found when it started.
  const page = () => hosts.sh(fetching(`${node.address}:8080`));
  expect(await until(page)).toContain('10.22.0.2/16');
  expect(await node.sh(fetching('127.0.0.1:8080'))).toContain('10.22.0.2/16');
  expect(await inside(node, 'web', fetching(`${node.address}:8080`))).toContain('10.22.0.2/16');
  // The client has no route back to the container.
  await inside(node, 'web', 'ping -c1 -W2 10.77.0.254');
  expect(await node.ok('network', 'status')).toMatch(
    /default +n1 +10\.22\.0\.0\/22 +10\.22\.0\.2 +web +ip#0/,
  );

  await node.killDaemon();
  await node.start();
  const { pid } = await node.client.daemon.status({});
  const childFaults = () => node.sh(`cut -d' ' -f11 /proc/${pid}/stat`);
  await until(async () => {
    const before = await childFaults();
    await node.ok('web', 'print', 'status', '--refresh');
    return before === (await childFaults());
  }, 15_000);
  expect(await leasesOn(node)).toEqual(['10.22.0.2']);

  await node.sh(`kill -9 ${(await resourcesOf(node, 'web'))['container#0'].info.pid}`);
  await until(async () => (await page()).includes('10.22.0.3/16'));
  await node.reaches('web', 'ready');
  expect(await leasesOn(node)).toEqual(['10.22.0.3']);
  expect(await traces()).not.toContain('10.22.0.2');

  await node.sh('ip link del $(ls /sys/class/net | grep kg-)');
  await until(async () => (await addressIn(node, 'web')) === '10.22.0.4' && page());

  await node.apply(pod('rival', [{ type: 'cni', expose: '81/tcp:8080' }], { restart: 0 }));
  await failsWith(node, 'rival', "the host's port 8080/tcp is mapped by ip#0 of web");
  await node.apply(network('default', { network: '10.77.0.0/20' }));
  expect((await networkReaches(node, 'default', 'InUse')).message).toMatch(/keeps 10\.22\.0\.0\/16 .*: web/);
  expect(await page()).toContain('10.22.');

  await node.ok('web', 'stop', '--wait');
  expect((await networkReaches(node, 'default', 'Allotted')).layout.range).toBe('10.77.0.0/20');
  expect([await traces(), await leasesOn(node)]).toEqual(['', []]);
  expect(await node.sh('cat /proc/mounts')).not.toContain(`${node.root}/var/run`);
  await node.run('web', 'start');
  await failsWith(node, 'web', 'overlaps 10.77.0.1/24 on eth0');
});

test('the one address of a subnet outlives neither a daemon that dies in mid-start nor a reboot', async () => {
  const hosts = await lab(1);
  const node = await withDocker(hosts.nodes[0]);
  // Holds the start at the point where the address is taken and the daemon has yet to learn it.
  const slow = node.write(
    'portmap',
    `#!/bin/sh\ntouch ${node.path('held')}; until [ -e ${node.path('go')} ]; do sleep .05; done; exec ${node.path('real')}\n`,
    { mode: 0o755 },
  );
  await node.sh(`cp /usr/lib/cni/portmap ${node.path('real')}; mount --bind ${slow} /usr/lib/cni/portmap`);
  await node.start();
  const tiny = { type: 'cni', network: 'tiny' };
  await node.apply(
    network('tiny', { network: '10.50.0.0/30' }),
    network('six', { network: 'fd50::/64' }),
    pod('first', [
      { ...tiny, expose: '80/tcp:8080' },
      { type: 'cni', network: 'six', nsdev: 'six' },
    ]),
  );
  await until(() => node.exists('held'));
  await node.killDaemon();
  expect(await leasesOn(node)).toEqual(['10.50.0.2']);
  node.write('go', '');
  await node.start();
  await node.reaches('first', 'ready');
  expect(await leasesOn(node)).toEqual(['10.50.0.2', 'fd50::2']);
  expect(await inside(node, 'first', 'ip -o link show type veth | wc -l')).toBe('2');
  await until(() => node.sh('ping -c1 -W1 10.50.0.2; ping -c1 -W1 fd50::2'));

  await node.apply(pod('second', [tiny], { restart: 0 }));
  await failsWith(node, 'second', 'no address is left in 10.50.0.0/30');
  await node.ok('second', 'delete', '--wait');

  await node.powerOff();
  await withDocker(await node.powerOn());
  await node.start();
  await until(() => node.sh('ping -c1 -W1 10.50.0.2'));
  expect(await leasesOn(node)).toContain('10.50.0.2');
});

test('containers reach each other across nodes, and a fence needs neither the daemon nor the engine', async () => {
  const hosts = await lab(3);
  const [n1, n2, n3] = hosts.nodes;
  await Promise.all([n1, n2].map(withDocker));
  await form([n3, n1, n2]);
  const FLOATING = '10.77.0.100';
  const back = { type: 'cni', network: 'back' };
  await n3.apply(
    network('back', { type: 'routed_bridge', network: '10.40.0.0/16', 'addr@n2': '10.77.1.2' }),
    pod('peer', [back], { nodes: 'n2' }),
    pod(
      'web',
      [
        { ...back, expose: '80/tcp:8080' },
        { type: 'netns', mode: 'macvlan', dev: 'eth0', name: FLOATING },
      ],
      {
        nodes: 'n1 n2',
        orchestrate: 'ha',
      },
    ),
  );
  await Promise.all([settlesOn(n3, 'peer', 'n2'), settlesOn(n3, 'web', 'n1')]);
  const { subnets } = await networkReaches(n3, 'back', 'Allotted');
  expect(new Set(Object.values(subnets)).size).toBe(3);
  const [web, peer] = [await addressIn(n1, 'web'), await addressIn(n2, 'peer')];

  // Only what comes from the other container's own address is answered.
  await inside(n2, 'peer', `iptables -A INPUT ! -s ${web} -j DROP`);
  await inside(n1, 'web', `ping -c1 -W2 ${peer}`);
  await inside(n2, 'peer', `ping -c1 -W2 ${web}; iptables -F`);
  await n1.sh(`ip route del ${subnets.n2} via 10.77.1.2`);
  await until(() => inside(n1, 'web', `ping -c1 -W1 ${peer}`));

  await until(() => hosts.answers(FLOATING));
  await n1.docker.signal('STOP');
  // A process that the fence does not know keeps the namespace, and so the address, from ending by itself.
  await inside(n1, 'web', `setsid -f sleep 1000 </dev/null >/dev/null 2>&1`);
  const addressesLeft = () =>
    n1.sh(`nsenter -t $(pgrep -fx 'sleep 1000') -n ip -o -4 address show scope global`);
  expect(await addressesLeft()).toContain(FLOATING);
  // No new daemon can take the place of the one that is killed.
  await n1.sh(`mount --bind /dev/null ${KEDGE}`);
  await hosts.cutOff(n1);
  await signal(n1, 'daemon', 'KILL');
  await settlesOn(n3, 'web', 'n2');
  expect([await addressesLeft(), await leasesOn(n1)]).toEqual(['', []]);
  expect(await n1.sh('iptables-save')).not.toContain('8080');
  // The client's neighbour table has followed without asking.
  const mac = (await inside(n2, 'web', 'ip -o link show eth1')).match(/ether (\S+)/)[1];
  await until(async () => (await hosts.sh(`ip neigh show ${FLOATING}`)).includes(mac));
  await inside(n2, 'peer', `ping -c1 -W2 ${await addressIn(n2, 'web')}`);

  await Promise.all(['web', 'peer'].map((name) => n3.ok(name, 'stop')));
  await n3.ok('delete', 'network', 'back');
  // Nothing has told the others that the lost node's address is gone.
  await until(async () => (await networkReaches(n3, 'back', 'InUse')).message.endsWith(': web on n1.'));
  expect((await getNetwork(n3, 'back')).status.subnets.n1).toBe(subnets.n1);
});
