import { linkSync, mkdirSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { expect } from 'vitest';
import { findTool } from '../../src/host/system/tools.js';
import {
  form,
  labCluster,
  loopbackNodes,
  memberSeenBy,
  settlesOn,
  untilWhole,
  viewOf,
} from '../support/cluster.js';
import { FAILOVER_NEEDS, SERVICE_ADDRESS, webService } from '../support/failover-lab.js';
import { lab as openLab, service, simple, until } from '../support/fixtures.js';
import { addressOf } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { BMC_NEEDS, BMC_PASSWORD, ILO_NEEDS, poweredOff, serveBmc, serveIlo } from '../support/power.js';

// Programs, devices and addresses that differ from those of a plain Debian 12.

const test = testNeeding(...FAILOVER_NEEDS);

/**
 * Puts an etcd of another version first on a node's PATH. It takes the peer SAN setting as that version's
 * `embed/config.go` does, and leaves the rest to the real etcd.
 */
function standInEtcd(node, version) {
  const [old, modern] = ['experimental-peer', 'peer'].map((start) => `${start}-skip-client-san-verification`);
  const taken = { 3.5: [old], 3.6: [old, modern] }[version.slice(0, 3)] ?? [modern];
  node.write(
    'bin/etcd',
    `#!/bin/bash
[ "$1" = --version ] && { echo "etcd Version: ${version}"; exit; }
given=$(env | grep -c '^ETCD_.*SAN_VERIFICATION') rest=()
for flag; do
  case $flag in
    ${taken.map((name) => `--${name}=true`).join('|')}) given=$((given + 1)) ;;
    *san-verification*) echo "flag provided but not defined: $flag"; exit 2 ;;
    *) rest+=("$flag") ;;
  esac
done
[ $given = 1 ] || { echo "the peer SAN setting is given $given times"; exit 1; }
exec -a "$0" ${findTool('etcd')} --${old}=true "\${rest[@]}"`,
    { mode: 0o755 },
  );
  node.env.PATH = `${node.path('bin')}:${node.env.PATH}`;
}

test("the etcd that is first on the daemon's PATH runs, with the flags of its version", async () => {
  const nodes = await loopbackNodes(3);
  for (const [index, version] of ['3.5.21', '3.6.14', '3.7.1'].entries()) standInEtcd(nodes[index], version);
  await form(nodes);
  const [n1] = nodes;
  expect(await n1.ok('cluster', 'status')).toMatch(
    new RegExp(`etcd on the voters; 3\\.\\S+ on n1, n\\d, n\\d; this node runs ${n1.path('bin/etcd')}`),
  );
  expect(await n1.ok('daemon', 'install', '--print')).toContain(`Environment=PATH=${n1.path('bin')}:`);
});

test('an etcd that is too old is refused by name', async () => {
  const [node] = await loopbackNodes(1);
  standInEtcd(node, '3.3.25');
  const { stderr } = await node.run('cluster', 'init', '--address', node.address, '--port', `${node.port}`);
  expect(stderr).toContain(`${node.path('bin/etcd')} is version 3.3.25, and Kedge needs etcd 3.4 to 3.7`);
});

testNeeding(...FAILOVER_NEEDS, 'busybox')(
  "BusyBox's tools are passed over, or named with the package",
  async () => {
    const {
      nodes: [node],
    } = await openLab(1);
    mkdirSync(node.path('bin'));
    await copyFile(findTool('busybox'), node.path('bin/busybox'));
    for (const name of ['mount', 'setpriv']) symlinkSync('busybox', node.path(`bin/${name}`));
    linkSync(node.path('bin/busybox'), node.path('bin/ip'));
    await node.sh(`mount --bind ${node.path('bin')} /usr/local/sbin`);
    await node.start();
    const resources = {
      'ip#1': { name: addressOf(50), dev: 'eth0' },
      'fs#1': { type: 'tmpfs', mnt: node.path('mnt') },
      'app#1': simple('sleep 1001', { user: 'nobody' }),
    };
    await node.applyReady(service('web', resources));

    await node.ok('daemon', 'shutdown');
    await node.sh('/bin/mount --bind /dev/null /usr/bin/ip; /bin/mount --bind /dev/null /usr/bin/setpriv');
    await node.start();
    const { status } = await node.reaches('web', 'StartFailed');
    expect(status.message).toMatch(
      /setpriv is installed only as BusyBox's.* it comes with the util-linux package/,
    );
    expect((await node.run('doctor')).stdout).toMatch(
      /ip is needed by web, .* only as BusyBox's.*\n.*package iproute2/,
    );
  },
);

async function bootWith(node, address) {
  await node.powerOff();
  await node.powerOn();
  await node.sh(`ip addr flush dev eth0; ip addr add ${address}/24 dev eth0`);
  await node.start();
}

const untilAllVote = (node) =>
  until(async () =>
    (await node.client.cluster.describe({})).members.every(({ etcd }) =>
      ['leader', 'follower'].includes(etcd),
    ),
  );

test('a node that boots with another address is named as such, and one command mends it', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  await n1.applyReady(webService(lab));
  for (const [address, why] of [
    ['127.0.0.1', 'cannot reach'],
    [SERVICE_ADDRESS, 'belongs to web'],
  ])
    expect((await n1.run('cluster', 'readdress', '--address', address)).stderr).toContain(why);
  await bootWith(n3, addressOf(13));
  await until(async () => (await memberSeenBy(n1, 'n3')).hasLostAddress);
  for (const node of [n1, n3]) {
    const { stdout } = await node.run('doctor');
    expect(stdout).toMatch(/n3 no longer has 10.77.0.3, .*\n.*kedge cluster readdress --address IP/);
    expect(stdout).not.toMatch(/cable|Let TCP ports/);
    expect(await node.ok('cluster', 'status')).toContain('up (address lost)');
  }
  expect((await n3.run('cluster', 'readdress', '--address', addressOf(14))).stderr).toContain(
    'not an address of this host',
  );

  await n3.ok('cluster', 'readdress', '--address', addressOf(13));
  await untilWhole(lab.nodes);
  await untilAllVote(n1);
  await until(async () => (await n1.run('doctor', '--strict')).code === 0);
  expect(lab.lines('web.trace')).toEqual(['n1']);
  // Its vote and its etcd count again.
  await n1.powerOff();
  await settlesOn(n2, 'web', 'n2');
});

for (const count of [1, 2])
  test(`one of ${count} gets a new address although the quorum needs it`, async () => {
    const lab = await labCluster(count);
    const [n1, last] = [lab.nodes[0], lab.nodes.at(-1)];
    await n1.applyReady(service('web', { 'app#1': simple('sleep 1001') }));
    await bootWith(last, addressOf(13));
    expect((await last.run('cluster', 'status')).stderr).toContain(`no longer has ${last.address}`);
    await last.ok('cluster', 'readdress', '--address', addressOf(13));
    await untilWhole(lab.nodes);
    await untilAllVote(n1);
    await settlesOn(last, 'web', 'n1');
    // A wrong address that the host keeps can be corrected, and the command can be repeated.
    await last.sh(`ip addr add ${addressOf(14)}/24 dev eth0`);
    for (const _ of [1, 2]) await last.ok('cluster', 'readdress', '--address', addressOf(14));
    await untilWhole(lab.nodes);
    await untilAllVote(n1);
  });

testNeeding(
  ...FAILOVER_NEEDS,
  ...BMC_NEEDS,
  ...ILO_NEEDS,
)('each type of device tells the power without changing it, and an old iLO says what it needs', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  expect((await n1.run('node', 'power-status')).stderr).toContain('no stonith device for any other node');
  const old = 'KexAlgorithms diffie-hellman-group14-sha1\nCiphers aes128-cbc';
  const { address, key } = await serveIlo(lab, n2, old);
  const sections = {
    'stonith#n2': { target: address, username: 'root', key: key.path },
    'stonith#n3': await serveBmc(lab, n3),
    'stonith#pdu': { node: 'n3', command: 'false' },
  };
  const data = { username: 'admin', password: BMC_PASSWORD };
  await n1.apply(
    { apiVersion: 'kedge/v1', kind: 'Secret', metadata: { name: 'bmc' }, spec: { data } },
    { apiVersion: 'kedge/v1', kind: 'Cluster', metadata: { name: 'cluster' }, spec: { sections } },
  );
  const first = await n1.run('node', 'power-status');
  expect(first.code).toBe(1);
  expect(first.stdout).toMatch(/n2 .*no matching key exchange.*group14-sha1.*keyword `algorithms`/);
  expect(first.stdout).toMatch(/stonith#n3 +on\n.*stonith#pdu +unknown: it has no status_command/);

  const algorithms = 'stonith#n2.algorithms=diffie-hellman-group14-sha1,aes128-cbc long-gone';
  await n1.ok('cluster', 'set', '--kw', algorithms, '--kw', 'stonith#pdu.status_command=sh -c "exit 2"');
  n3.write('off', '');
  const { items } = await n1.json('node', 'power-status');
  expect(items.map(({ device, power }) => `${device} ${power}`).sort()).toEqual([
    'stonith#n2 on',
    'stonith#n3 off',
    'stonith#pdu off',
  ]);
  expect(poweredOff(lab)).toEqual([]);
  await n1.ok('node', 'fence', 'n2');
  expect(poweredOff(lab)).toEqual(['n2']);
});

testNeeding(...FAILOVER_NEEDS, 'wdctl')(
  'a watchdog that only raises an alarm, or lacks magic close, is refused',
  async () => {
    const {
      nodes: [node],
    } = await labCluster(1);
    // The guest kernel has no such driver, so this answers as util-linux's wdctl does for one.
    const flags = node.path('flags');
    const wdctl = node.write('wdctl', `#!/bin/sh\necho Timeout has been set to $2 seconds.\ncat ${flags}`, {
      mode: 0o755,
    });
    await node.sh(`mount --bind ${wdctl} ${findTool('wdctl')}`);
    const row = (flag) => `${flag.padEnd(14)} Its description   0   0\n`;
    for (const [index, [names, fault]] of [
      [['MAGICCLOSE', 'SETTIMEOUT', 'ALARMONLY'], 'only raises an alarm'],
      [['KEEPALIVEPING', 'SETTIMEOUT'], 'lacks magic close'],
    ].entries()) {
      node.write('flags', names.map(row).join(''));
      await node.ok('node', 'set', '--kw', `node.watchdog=${['/dev/null', '/dev/zero'][index]}`);
      await until(async () => (await viewOf(node)).members[0].watchdogFault.includes(fault));
      expect((await viewOf(node)).members[0].watchdogMs).toBe(0);
    }
  },
);
