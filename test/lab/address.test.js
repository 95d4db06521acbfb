import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { ipHost } from '../../src/drivers/ip/host.js';
import { carryOutFence } from '../../src/host/fence.js';
import { Processes } from '../../src/host/process/processes.js';
import { findTool } from '../../src/host/system/tools.js';
import { lab, service, until } from '../support/fixtures.js';
import { LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding(...LAB_NEEDS, 'perl', 'setpriv');
const V4 = '10.77.0.100';
const V6 = 'fd77::100';

const floating = (name, values, spec) => service(name, { 'ip#1': { dev: 'eth0', ...values } }, spec);
const resourceOf = async (node, name) => (await node.get(name)).status.instances[node.name].resources['ip#1'];
const macOf = async (node) => (await node.sh('cat /sys/class/net/eth0/address')).trim();
const showing = (node, name, status, text = '') =>
  until(async () => {
    const resource = await resourceOf(node, name);
    return resource.status === status && JSON.stringify(resource).includes(text);
  });
const failureOf = async (node, name) => JSON.stringify((await node.reaches(name, 'StartFailed')).status);

function helpersOf(node) {
  const monitors = node.processes(`${findTool('ip')} -oneline monitor address link`);
  const isRelay = (pid) => readFileSync(`/proc/${pid}/comm`, 'utf8') === 'perl\n';
  return { monitors, relays: node.processes().filter(isRelay) };
}

async function started(count) {
  const hosts = await lab(count);
  await Promise.all(hosts.nodes.map((node) => node.start()));
  return hosts;
}

for (const [name, netmask] of [
  [V4, 24],
  [V6, 64],
]) {
  test(`${name} is refused while another machine has it, and a stale client follows its move`, async () => {
    const hosts = await started(2);
    const [n1, n2] = hosts.nodes;
    await hosts.sh('ip addr add fd77::254/64 dev br0 nodad');
    await n1.applyReady(floating('web', { name, netmask }));
    await until(() => hosts.answers(name));
    expect((await resourceOf(n1, 'web')).info).toMatchObject({ ipaddr: name, netmask });

    await n2.apply(floating('web', { name, netmask }));
    expect(await failureOf(n2, 'web')).toContain(`${name} is in use by ${await macOf(n1)} on eth0`);
    expect(await n2.hasAddress(name)).toBe(false);
    await n2.ok('web', 'stop', '--wait');

    await n1.ok('web', 'stop', '--wait');
    expect(await n1.hasAddress(name)).toBe(false);
    // The client sends nothing meanwhile, so only an announcement can change its entry.
    await hosts.sh(`ip neigh replace ${name} dev br0 lladdr ${await macOf(n1)} nud stale`);
    await n2.ok('web', 'start', '--wait');
    const mac = await macOf(n2);
    await until(async () => (await hosts.sh(`ip neigh show ${name}`)).includes(mac));
    await until(() => hosts.answers(name));
  });
}

test('addresses that start at once get labels of their own, and take no other with them', async () => {
  const [node] = (await started(1)).nodes;
  await node.sh(
    'cd /proc/sys/net/ipv4/conf; echo 0 > all/promote_secondaries; echo 0 > eth0/promote_secondaries',
  );
  await node.applyReady(floating('first', { name: '10.9.0.200', netmask: '255.255.255.0' }));
  await node.sh('ip addr add 10.9.0.201/24 dev eth0');
  const many = Array.from({ length: 100 }, (_, n) => floating(`s${n}`, { name: `10.9.0.${n + 1}` }));
  await node.applyReady(...many);
  const labels = (await node.sh('ip -o -4 addr')).match(/eth0:\d+/g);
  expect(new Set(labels)).toEqual(new Set(Array.from({ length: 101 }, (_, n) => `eth0:${n + 1}`)));

  await node.ok('first', 'stop', '--wait');
  await node.ok('s*', 'stop', '--wait');
  expect((await node.sh('ip -o -4 addr show eth0')).match(/[\d.]+(?=\/24)/g)).toEqual([
    node.address,
    '10.9.0.201',
  ]);
});

test("the host's own address is neither adopted nor removed", async () => {
  const [node] = (await started(1)).nodes;
  await node.apply(floating('own', { name: node.address }, { state: 'stopped' }));
  await showing(node, 'own', 'down', 'belongs to the host');
  await node.apply(floating('own', { name: node.address }));
  expect(await failureOf(node, 'own')).toContain(`${node.address} is on eth0 already`);
  await node.ok('own', 'stop', '--wait');
  await node.ok('delete', 'svc', 'own', '--wait');
  expect(await node.hasAddress(node.address)).toBe(true);
});

test('a removed address comes back, even after the helpers or the daemon were killed', async () => {
  const [node] = (await started(1)).nodes;
  await node.applyReady(floating('web', { name: V4 }));
  const isRepaired = async () => {
    await node.sh(`ip addr del ${V4}/24 dev eth0`);
    await until(() => node.hasAddress(V4), 30_000);
    await node.reaches('web', 'ready');
  };
  await isRepaired();

  const helpers = Object.values(await until(() => helpersOf(node))).flat();
  expect(helpers).toHaveLength(2);
  const daemon = Number(/PPid:\s*(\d+)/.exec(readFileSync(`/proc/${helpers[0]}/status`, 'utf8'))[1]);
  for (const pid of helpers) process.kill(pid, 'SIGKILL');
  await isRepaired();
  await until(() => helpersOf(node).monitors.length === 1);

  process.kill(daemon, 'SIGKILL');
  await until(() => Object.values(helpersOf(node)).flat().length === 0);
  await node.start();
  await showing(node, 'web', 'up');
  await node.ok('web', 'stop', '--wait');
  expect(await node.hasAddress(V4)).toBe(false);
});

test('a lost carrier shows, and refuses a start unless check_carrier is off', async () => {
  const hosts = await started(1);
  const [node] = hosts.nodes;
  await node.applyReady(floating('web', { name: V4 }));
  await hosts.sh('ip link set v0n1 down');
  await showing(node, 'web', 'warn', 'eth0 has no carrier');
  await node.apply(floating('checked', { name: '10.77.0.101' }));
  expect(await failureOf(node, 'checked')).toContain('eth0 has no carrier');
  await node.applyReady(floating('unchecked', { name: '10.77.0.102', check_carrier: false }));
  await hosts.sh('ip link set v0n1 up');
  await showing(node, 'web', 'up');
});

test('loopback takes addresses, and a missing device is down', async () => {
  const [node] = (await started(1)).nodes;
  await node.applyReady(
    floating('four', { name: '192.0.2.1', dev: 'lo:7', netmask: 32, expose: '80/tcp' }),
    floating('six', { name: V6, dev: 'lo', netmask: 128 }),
  );
  await node.sh(`ping -c1 192.0.2.1; ping -c1 ${V6}`);
  expect((await resourceOf(node, 'four')).info).toMatchObject({ label: 'lo:7', expose: '80/tcp' });
  await node.apply(floating('none', { name: V4, dev: 'eth9' }, { state: 'stopped' }));
  await showing(node, 'none', 'down', 'there is no device eth9');
});

test('a name falls back on its cache, and a stop removes the address that was added', async () => {
  const [node] = (await lab(1)).nodes;
  const hostsFile = node.write('hosts', `${V4} web.test\n`);
  const switchFile = node.write('nsswitch.conf', 'hosts: files\n');
  await node.sh(`mount --bind ${hostsFile} /etc/hosts; mount --bind ${switchFile} /etc/nsswitch.conf`);
  await node.start();
  await node.applyReady(floating('web', { name: 'web.test' }));

  node.write('hosts', '10.77.0.101 web.test\n');
  await node.ok('web', 'stop', '--wait');
  expect(await node.hasAddress(V4)).toBe(false);
  await node.ok('web', 'start', '--wait');
  expect(await node.hasAddress('10.77.0.101')).toBe(true);
  await node.ok('web', 'stop', '--wait');

  node.write('hosts', '');
  await node.run('web', 'start');
  await showing(node, 'web', 'warn', 'its cached address is used');
  expect(await node.hasAddress('10.77.0.101')).toBe(true);

  const expired = { at: Date.now() - 20 * 60_000, addresses: ['10.77.0.101'] };
  node.write('root/var/names/web.test', expired);
  await node.ok('web', 'stop', '--wait');
  expect(await node.hasAddress('10.77.0.101')).toBe(false);
  await node.run('web', 'start');
  expect((await node.reaches('web', 'OrderFailed')).status.message).toContain('no answer from the last 19m');
});

test('a fence removes the addresses that were added, and no other', async () => {
  const [node] = (await started(1)).nodes;
  await node.applyReady(
    floating('four', { name: '10.9.0.1', netmask: 24 }),
    floating('six', { name: V6, netmask: 64 }),
  );
  await node.ok('daemon', 'stop');
  await node.sh('ip addr add 10.9.0.2/24 dev eth0');
  const memos = [
    undefined,
    { address: V4, prefix: 24, dev: 'gone' },
    { address: '10.9.0.1', prefix: 24, dev: 'eth0' },
    { address: V6, prefix: 64, dev: 'eth0' },
  ];
  const steps = memos
    .flatMap((memo) => ipHost.fence({ memo: { get: () => memo } }))
    .map((step) => ({ ...step, argv: [...node.enter, ...step.argv] }));
  await carryOutFence(steps, new Processes(node.folder), new AbortController().signal);
  const left = await Promise.all(['10.9.0.1', V6, '10.9.0.2'].map((address) => node.hasAddress(address)));
  expect(left).toEqual([false, false, true]);
});
