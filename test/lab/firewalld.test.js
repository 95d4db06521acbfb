import { expect } from 'vitest';
import { form, settlesOn } from '../support/cluster.js';
import { IMAGE } from '../support/engines.js';
import { FIREWALLD_NEEDS, prepareFirewalld } from '../support/firewalld.js';
import { lab, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { addressIn, inside, network, POD_NEEDS, pod, withDocker } from '../support/pods.js';

const test = testNeeding(...POD_NEEDS, ...FIREWALLD_NEEDS, 'etcd');

const fetching = (address) => `timeout 2 busybox wget -qO- ${address}/passwd`;
const PAGE = /^root:/;
const serve = (sh, port) => sh(`busybox httpd -p ${port} -h /etc </dev/null >/dev/null 2>&1`);

function server(name, values, spec) {
  const manifest = pod(name, [{ type: 'cni', network: 'back', ...values }], spec);
  const container = { type: 'docker', image: IMAGE, command: 'httpd -f -h /etc', stop_timeout: '100ms' };
  manifest.spec.resources['container#0'] = container;
  return manifest;
}

test('a container keeps its traffic whatever firewalld does, and the status says when it cannot', async () => {
  const hosts = await lab(1);
  const node = await withDocker(hosts.nodes[0]);
  const firewall = await prepareFirewalld(node);
  await Promise.all([
    node.start(),
    serve((script) => hosts.sh(script), 80),
    serve((script) => node.sh(script), 81),
  ]);
  await node.apply(network('back', { network: '10.40.0.0/24' }));
  await node.applyReady(server('web', { expose: '80/tcp:8080' }));
  const address = await addressIn(node, 'web');
  const outward = () => inside(node, 'web', fetching('10.77.0.254'));
  const works = async () => {
    for (const fetch of [outward, () => hosts.sh(fetching(`${node.address}:8080`))])
      expect(await until(fetch)).toMatch(PAGE);
    await node.reaches('web', 'ready');
  };
  const policyFiles = () => node.sh('find /etc/firewalld -name "kedge*"');
  expect(await policyFiles()).toBe('');

  // It starts after Kedge, and has a setting that a reload would drop before the daemon sees it.
  const { pid } = await node.client.daemon.status({});
  await node.sh(`kill -STOP ${pid}`);
  await firewall.start();
  await firewall('--add-port=99/tcp');
  await node.sh(`kill -CONT ${pid}`);
  const { status } = await node.reaches('web', 'Blocked');
  expect(status.message).toMatch(/ip#0 .*would drop .*zone public.*firewall-cmd --reload/);
  await until(async () => (await node.client.get({ kind: 'network', name: 'back' })).status.faults.n1);
  await expect(outward()).rejects.toThrow();
  expect(await firewall('--list-ports')).toBe('99/tcp');
  await node.killDaemon();
  await firewall('--remove-port=99/tcp');
  await node.sh('iptables -A OUTPUT -d 192.0.2.1 -j DROP');
  await node.start();
  await until(async () => (await node.get('web')).status.message.includes('in the chain OUTPUT'));
  await firewall('--reload');
  await works();

  // The host's ports stay closed to the container, and the container's to the host's neighbours.
  await expect(inside(node, 'web', fetching(`${node.address}:81`))).rejects.toThrow();
  await hosts.sh(`ip route add 10.40.0.0/24 via ${node.address}`);
  await expect(hosts.sh(fetching(address))).rejects.toThrow();
  // Nor does it help a neighbour to take an address of the subnet.
  await hosts.sh('ip address add 10.40.0.20/32 dev br0');
  await expect(hosts.sh(`ping -c1 -W0.2 -I 10.40.0.20 ${address}`)).rejects.toThrow();
  expect(await node.sh('iptables-save -c')).toMatch(/^\[1:\d+\] -A FORWARD -s 10\.40.* -j DROP/m);
  await hosts.sh('ip route del 10.40.0.0/24; ip address del 10.40.0.20/32 dev br0');

  await firewall('--reload');
  await works();
  await firewall.stop();
  await node.killDaemon();
  await firewall.start();
  await node.start();
  await works();
  expect(await addressIn(node, 'web')).toBe(address);

  const opened = () => node.sh('nft list table inet firewalld | grep -e 10.40. -e kedge || true');
  expect(await opened()).toContain('saddr 10.40.0.0/27 accept');
  await node.ok('web', 'delete', '--wait');
  await until(async () => !(await opened()).includes('10.40.'));

  // Another network, of the other family, needs no reload.
  await firewall('--add-port=99/tcp');
  await hosts.sh('ip address add fd77::fe/64 dev br0 nodad');
  await node.sh('ip address add fd77::1/64 dev eth0 nodad');
  await node.apply(network('six', { network: 'fd50::/64' }));
  await node.applyReady(server('six', { network: 'six' }));
  await until(() => inside(node, 'six', 'ping -c1 -W1 fd77::fe'));
  expect(await firewall('--list-ports')).toBe('99/tcp');

  await node.ok('six', 'delete', '--wait');
  for (const name of ['back', 'six']) await node.ok('delete', 'network', name, '--wait');
  await until(async () => (await policyFiles()) === '');
  expect(await node.sh('iptables-save; ip6tables-save')).not.toMatch(/kg-|8080/);
  expect(await firewall('--get-active-policies')).not.toContain('kedge');
});

test("nodes and their containers reach each other's containers, with either backend", async () => {
  const hosts = await lab(2);
  const [n1, n2] = await Promise.all(hosts.nodes.map(withDocker));
  const firewalls = [await prepareFirewalld(n1), await prepareFirewalld(n2, { backend: 'iptables' })];
  await Promise.all(
    firewalls.map(async (firewall) => {
      await firewall.start();
      await firewall('--add-port=1220-1224/tcp');
      await firewall('--permanent', '--add-port=1220-1224/tcp');
    }),
  );
  await form([n1, n2]);
  await n1.apply(
    network('back', { type: 'routed_bridge', network: '10.40.0.0/16' }),
    ...[n1, n2].map(({ name }) => server(name, { expose: '80/tcp:8080' }, { nodes: name })),
  );
  await Promise.all([n1, n2].map(({ name }) => settlesOn(n1, name, name)));
  for (const [here, there] of [
    [n1, n2],
    [n2, n1],
  ]) {
    const address = await addressIn(there, there.name);
    expect(await until(() => inside(here, here.name, fetching(address)))).toMatch(PAGE);
    expect(await here.sh(fetching(address))).toMatch(PAGE);
    expect(await hosts.sh(fetching(`${there.address}:8080`))).toMatch(PAGE);
    await hosts.sh(`ip route add ${address} via ${there.address}`);
    await expect(hosts.sh(fetching(address))).rejects.toThrow();
  }
});
