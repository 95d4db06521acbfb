import { expect } from 'vitest';
import { form } from '../support/cluster.js';
import { FIREWALLD_NEEDS, prepareFirewalld } from '../support/firewalld.js';
import { lab } from '../support/fixtures.js';
import { LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding(...LAB_NEEDS, ...FIREWALLD_NEEDS, 'ufw', 'etcd', 'busybox');

async function findingsOn(node) {
  const { items } = JSON.parse((await node.run('doctor', '-o', 'json')).stdout);
  return items.filter(({ topic, level }) => topic === 'firewall' && level !== 'ok');
}

/** Expects one such finding, and that the commands of its remedy end it. */
async function mends(node, level, message) {
  const findings = await findingsOn(node);
  expect(findings).toMatchObject([{ level, message: expect.stringMatching(message) }]);
  for (const [, command] of findings[0].remedy.matchAll(/`([^`]+)`/g)) await node.sh(command);
  expect(await findingsOn(node)).toEqual([]);
}

async function withOwnRun(count) {
  const hosts = await lab(count);
  for (const node of hosts.nodes) await node.sh('mount -t tmpfs run /run');
  return hosts;
}

test('before there is a cluster, doctor names each kind of firewall with a command that opens it', async () => {
  const hosts = await withOwnRun(1);
  const [node] = hosts.nodes;
  await node.sh('ip link del eth1; busybox httpd -p 1224 -h /etc </dev/null >/dev/null 2>&1');
  const fetch = () => hosts.sh(`timeout 1 busybox wget -qO- ${node.address}:1224/passwd`);
  async function closes(message) {
    await expect(fetch()).rejects.toThrow();
    await mends(node, 'note', message);
    expect(await fetch()).toMatch(/^root:/);
  }
  expect(await findingsOn(node)).toEqual([]);

  await node.sh(`nft 'add table inet mine; add set inet mine open { type inet_service; elements = { 22, 1220 } }
    add chain inet mine in { type filter hook input priority 0; policy drop; }
    add rule inet mine in ct state vmap { established : accept, invalid : drop }
    add rule inet mine in iif lo accept; add rule inet mine in tcp dport @open counter accept'`);
  await closes(/^nftables closes TCP ports 1221, 1222, 1223, 1224 /);
  await node.sh('nft flush ruleset; iptables -A INPUT -p tcp -m multiport --dports 80,1223:1300 -j REJECT');
  await closes(/^iptables closes TCP ports 1223, 1224 /);

  await node.sh(`nft flush ruleset; cp -a /etc/ufw ufw; mount --bind ufw /etc/ufw
    : >ufw/sysctl.conf; sed 's/^IPV6=.*/IPV6=no/' /etc/default/ufw >ufw.default; mount --bind ufw.default /etc/default/ufw
    ufw logging off; ufw --force enable`);
  await closes(/^ufw closes TCP ports 1220, /);
  await node.sh('ufw disable; nft flush ruleset');

  const firewall = await prepareFirewalld(node);
  await firewall.start();
  await firewall('--zone=work', '--add-interface=eth0');
  await closes(/^firewalld's zone work closes TCP ports 1220, /);
  expect(await firewall('--permanent', '--zone=work', '--list-ports')).toBe('1220-1224/tcp');
});

test("in a cluster, doctor goes by this node's own ports and by who must reach them", async () => {
  const { nodes } = await withOwnRun(2);
  const [n1, n2] = nodes;
  n1.port = 1300;
  await form(nodes);
  const firewall = await prepareFirewalld(n1, { backend: 'iptables' });
  await firewall.start();
  const allow = (source, ports) =>
    firewall(
      '--add-rich-rule',
      `rule family=ipv4 source address=${source} port port=${ports} protocol=tcp accept`,
    );
  await allow(n2.address, '1300-1303');
  await allow('10.77.0.9', '1304');
  await mends(n1, 'error', /^firewalld's zone public closes TCP port 1304 of this host to n2\.$/);
  await firewall(
    '--add-rich-rule',
    `rule family=ipv4 source address=${n2.address} port port=1304 protocol=tcp reject`,
  );
  expect(await findingsOn(n1)).toMatchObject([
    {
      message: expect.stringMatching(/^A rich rule in .* port 1304 /),
      remedy: expect.stringContaining('--list-rich-rules'),
    },
  ]);
});
