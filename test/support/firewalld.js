import { launch, succeed } from './sandbox.js';
import { until } from './until.js';

// The real firewalld inside a lab node, with the node's own D-Bus, settings and log.

export const FIREWALLD_NEEDS = ['firewalld', 'firewall-cmd', 'dbus-daemon', 'busctl', 'iptables'];

const BUS = `<busconfig>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
</busconfig>`;

/**
 * Gives `firewall(...args)`, which is firewall-cmd, with `start()` and `stop()`. The node must have a /run of its
 * own already. Call it again after each `powerOn`.
 */
export async function prepareFirewalld(node, { backend = 'nftables' } = {}) {
  const inNode = (...argv) => [[...node.enter, ...argv], { env: node.env }];
  const settings = node.path('firewalld');
  node.write(
    'firewalld/firewalld.conf',
    `DefaultZone=public\nFirewallBackend=${backend}\nIPv6_rpfilter=no\n`,
  );
  await node.sh(`mountpoint -q /run; mkdir /run/dbus; mount --bind ${settings} /etc/firewalld`);
  launch(...inNode('dbus-daemon', '--nofork', `--config-file=${node.write('bus.conf', BUS)}`));
  await until(() => node.sh('test -S /run/dbus/system_bus_socket; echo yes'));
  const firewall = async (...args) => (await succeed(...inNode('firewall-cmd', ...args))).trim();
  let running;
  return Object.assign(firewall, {
    async start() {
      const log = node.path('firewalld.log');
      const script = `echo $$ >/run/firewalld.own; exec firewalld --nofork --nopid --log-target file --log-file ${log}`;
      running = launch(...inNode('sh', '-c', script));
      await until(() => firewall('--state')).catch((cause) => {
        throw new Error(`firewalld did not start: ${running.stderr}${node.read('firewalld.log')}`, { cause });
      });
    },
    async stop() {
      await node.sh('kill $(cat /run/firewalld.own)');
      await running.ended;
    },
  });
}
