import { setTimeout as pause } from 'node:timers/promises';
import { SERVICE_ADDRESS } from '../../support/failover-lab.js';
import { until } from '../../support/until.js';
import { startOn } from './start.js';

const PATIENCE_MS = 15 * 60_000;
/** Asking costs processor time that Pacemaker needs, so each pause is this many times as long as the question. */
const PAUSE_FACTOR = 4;

const monitor = (id) => `<operations><op id="${id}-monitor" name="monitor" interval="10s"/></operations>`;

export const dummy = (id) =>
  `<primitive id="${id}" class="ocf" provider="pacemaker" type="Dummy">${monitor(id)}</primitive>`;

export function address(id) {
  const pairs = Object.entries({ ip: SERVICE_ADDRESS, cidr_netmask: 24, nic: 'eth0' }).map(
    ([name, value]) => `<nvpair id="${id}-${name}" name="${name}" value="${value}"/>`,
  );
  return `<primitive id="${id}" class="ocf" provider="heartbeat" type="IPaddr2">
    <instance_attributes id="${id}-params">${pairs.join('')}</instance_attributes>${monitor(id)}</primitive>`;
}

function corosyncConf(nodes, tokenMs) {
  const block = (name, ...lines) => [`${name} {`, ...lines.flat(), '}'];
  const timing = tokenMs ? [`token: ${tokenMs}`, 'token_coefficient: 0'] : [];
  const members = nodes.flatMap(({ name, n, address }) =>
    block('node', `name: ${name}`, `nodeid: ${n}`, `ring0_addr: ${address}`),
  );
  return [
    ...block('totem', 'version: 2', 'cluster_name: bench', timing),
    // The same priority as Kedge's guard.
    ...block('system', 'sched_rr: no', 'priority: -10', 'move_to_root_cgroup: no'),
    ...block('logging', 'to_stderr: no', 'to_syslog: no'),
    ...block('quorum', 'provider: corosync_votequorum'),
    ...block('nodelist', members),
    '',
  ].join('\n');
}

/** Debian's Pacemaker and Corosync on a lab's nodes, without fencing or encryption. */
export class Pacemaker {
  constructor(nodes, { tokenMs } = {}) {
    Object.assign(this, { nodes, tokenMs });
  }

  async form() {
    await Promise.all(this.nodes.map((node) => this.#boot(node)));
    await this.#untilWhole();
    await this.nodes[0].sh(`crm_attribute -n stonith-enabled -v false
      crm_attribute -t rsc_defaults -n resource-stickiness -v 100
      # The nodes share one load average, by which each would otherwise throttle itself.
      crm_attribute -n load-threshold -v 10000%`);
    return this;
  }

  async rejoin(node) {
    await this.#boot(await node.powerOn());
    await this.#untilWhole();
    await this.untilSettled();
  }

  /** Replaces all resources. */
  declare(resources) {
    const [node] = this.nodes;
    const file = node.write('resources.xml', `<resources>${resources.join('\n')}</resources>`);
    return node.sh(`cibadmin --replace --scope resources --xml-file ${file}`);
  }

  /** The node of each resource that runs. */
  async hosts(asked = this.nodes[0]) {
    const xml = await asked.sh('crm_mon --output-as=xml');
    const running = /<resource (?![^>]*pending=)[^>]* role="Started"[^>]*>\s*<node name="(\w+)"/g;
    return [...xml.matchAll(running)].map(([, name]) => name);
  }

  /** Waits until `count` resources run on these nodes. Gives when it last knew otherwise, which favours Pacemaker. */
  async untilRunning(count, nodes = this.nodes) {
    const isThere = (host) => nodes.some(({ name }) => name === host);
    let notYetAt = performance.now();
    await until(async () => {
      const askedAt = performance.now();
      if ((await this.hosts(nodes[0])).filter(isThere).length === count) return true;
      notYetAt = askedAt;
      await pause((performance.now() - askedAt) * PAUSE_FACTOR);
    }, PATIENCE_MS);
    return notYetAt;
  }

  async move(resource, to) {
    await to.sh(`crm_resource --move --resource ${resource} --node ${to.name}`);
    await this.untilRunning(1, [to]);
    await to.sh(`crm_resource --clear --resource ${resource}`);
    await this.untilSettled();
  }

  untilSettled() {
    return this.nodes[0].sh('crm_resource --wait');
  }

  async #boot(node) {
    node.write('corosync/corosync.conf', corosyncConf(this.nodes, this.tokenMs));
    await node.sh(`mkdir -p pacemaker/cib pacemaker/pengine pacemaker/cores corosync-state log/pacemaker
      chown -R hacluster:haclient pacemaker log/pacemaker
      mount --bind -o ro /proc/sys /proc/sys
      for folder in /run /dev/shm; do mount -t tmpfs none $folder; done
      mkdir /run/resource-agents
      mount --bind pacemaker /var/lib/pacemaker; mount --bind corosync-state /var/lib/corosync
      mount --bind corosync /etc/corosync; mount --bind log /var/log`);
    startOn(node, 'corosync', '-f');
    await until(() => node.sh('corosync-cfgtool -s'));
    startOn(node, 'env', 'PCMK_fail_fast=no', 'PCMK_logfacility=none', 'pacemakerd');
  }

  async #untilWhole() {
    const online = `Online: [ ${this.nodes.map(({ name }) => name).join(' ')} ]`;
    for (const node of this.nodes) {
      await until(async () => {
        await pause(500);
        const status = await node.sh('crm_mon -1');
        return status.includes(online) && status.includes('partition with quorum');
      }, PATIENCE_MS);
    }
  }
}
