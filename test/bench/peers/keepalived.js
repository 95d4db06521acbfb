import { setTimeout as pause } from 'node:timers/promises';
import { SERVICE_ADDRESS } from '../../support/failover-lab.js';
import { startOn } from './start.js';

/** Long enough for a new member to have heard the master, and so to time out as the others do. */
const LISTEN_MS = 2000;

/** One VRRP instance with the default interval. A backup waits three of those, and longer the lower its priority. */
export async function startKeepalived(node, topPriority) {
  const settings = ['state BACKUP', 'nopreempt', 'interface eth0', 'virtual_router_id 51'];
  const lines = [
    ...settings,
    `priority ${topPriority - 10 * (node.n - 1)}`,
    'virtual_ipaddress {',
    SERVICE_ADDRESS,
    '}',
  ];
  const file = node.write('keepalived.conf', ['vrrp_instance bench {', ...lines, '}', ''].join('\n'));
  await node.sh('mount -t tmpfs none /run');
  startOn(node, 'keepalived', '--dont-fork', '--vrrp', '--no-syslog', '--use-file', file);
  await pause(LISTEN_MS);
}
