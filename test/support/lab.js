import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { KedgeClient } from '../../src/client/client.js';
import { NodeDisk } from './node-disk.js';
import { isRunning, KEDGE, launch, Sandbox, succeed } from './sandbox.js';
import { until } from './until.js';

export const LAB_NEEDS = ['root', 'unshare', 'nsenter', 'tini', 'ip', 'nft', 'ping', 'arping'];
const NETWORKS = [0, 1];
/** A node's own /sys hides the host's cgroups, so those of v2 are first mounted in a second place. */
const KEEP_CGROUPS = 'for m in $(findmnt -nt cgroup2 -o TARGET | head -1); do mount --bind $m /media; done';

/** Host number `n` on one of the two networks. */
export const addressOf = (n, network = 0) => `10.77.${network}.${n}`;

/** The routes from each of some nodes to each of others, and back. */
export const between = (some, others) =>
  some.flatMap((one) =>
    others.flatMap((other) => [
      [one, other],
      [other, one],
    ]),
  );

/** A host with its own network, mounts, name and processes, and a Kedge root that outlives its power. */
class LabNode extends Sandbox {
  constructor(lab, n) {
    mkdirSync(join(lab.folder, `n${n}`));
    super(join(lab.folder, `n${n}`));
    Object.assign(this, { lab, n, name: `n${n}`, address: addressOf(n) });
    this.env.KEDGE_NODE = this.name;
    if (!lab.diskBytes) return;
    this.disk = new NodeDisk(this, lab.diskBytes);
    this.client = new KedgeClient(join(this.disk.window, 'var/run/kedge.sock'));
  }

  async powerOn() {
    const { lab, n } = this;
    for (const name of ['booted', 'runtime']) rmSync(this.path(name), { recursive: true, force: true });
    const mountDisk = (await this.disk?.prepare()) ?? 'true';
    const boot = `hostname ${this.name}; ${lab.hasCgroups ? KEEP_CGROUPS : 'true'}; mount -t sysfs sys /sys; ${mountDisk}; ip link set lo up; touch ${this.path('booted')}; exec sleep infinity`;
    const namespaces = ['unshare', '-nmuipf', '--mount-proc', '--kill-child'];
    const { pid } = launch([...namespaces, 'tini', '--', 'sh', '-ec', boot], { env: this.env }).child;
    await until(() => this.exists('booted'));
    this.init = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
    this.enter = ['nsenter', '-t', this.init, '-n', '-m', '-u', '-i', '-p', `--wdns=${this.folder}`];
    this.program = [...this.enter, process.execPath, lab.kedge];
    this.disk?.openWindow();
    for (const net of NETWORKS) {
      const port = `v${net}n${n}`;
      await lab.sh(
        `ip link add ${port} type veth peer name eth${net} netns ${this.init}; ip link set ${port} master br${net} up`,
      );
      await this.sh(`ip addr add ${addressOf(n, net)}/24 dev eth${net}; ip link set eth${net} up`);
    }
    return this;
  }

  /** The cables go first, as a network namespace outlives its processes for a moment and would still answer. */
  async powerOff() {
    await this.lab.sh(NETWORKS.map((net) => `ip link set v${net}n${this.n} down`).join('; '));
    const end = async () => {
      process.kill(Number(this.init), 'SIGKILL');
      await until(() => !isRunning(Number(this.init)));
    };
    await (this.disk ? this.disk.loseUnflushed(end) : end());
    // The kernel may already have removed them along with the namespace.
    await this.lab.sh(NETWORKS.map((net) => `ip link del v${net}n${this.n} || true`).join('; '));
  }

  sh(script) {
    return succeed([...this.enter, 'sh', '-ec', script], { env: this.env });
  }

  /** The daemon's id is that of the node's namespace, and would be a stranger's outside it. */
  async killDaemon() {
    const { pid } = await this.client.daemon.status({});
    await this.sh(`kill -KILL ${pid}; while [ -e /proc/${pid} ]; do sleep 0.02; done`);
  }

  async hasAddress(address) {
    return (await this.sh('ip -o addr')).includes(` ${address}/`);
  }
}

/** Nodes on two bridges. The bridges are in a namespace of their own, from which a client can be run. */
export class Lab extends Sandbox {
  nodes = [];
  #filters = 0;

  /** `kedge` is the program that the nodes run. With `diskBytes`, each has its root on a filesystem of its own. */
  constructor(folder, { kedge = KEDGE, diskBytes, hasCgroups = true } = {}) {
    super(folder);
    Object.assign(this, { kedge, diskBytes, hasCgroups });
  }

  async open(count) {
    const { pid } = launch(['unshare', '-n', 'sleep', 'infinity'], { env: this.env }).child;
    await until(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trim() === 'sleep');
    this.enter = ['nsenter', '-t', String(pid), '-n'];
    await this.sh('ip link set lo up');
    for (const net of NETWORKS) {
      // A bridge otherwise takes the address of one of its ports, and changes it as they come and go.
      await this.sh(`ip link add br${net} address 02:77:00:00:0${net}:fe type bridge mcast_snooping 0
        ip addr add ${addressOf(254, net)}/24 dev br${net}; ip link set br${net} up`);
    }
    this.nodes = Array.from({ length: count }, (_, index) => this.newNode(index + 1));
    await Promise.all(this.nodes.map((node) => node.powerOn()));
    return this;
  }

  newNode(n) {
    return new LabNode(this, n);
  }

  sh(script) {
    return succeed([...this.enter, 'sh', '-ec', script], { env: this.env });
  }

  /** Drops what passes between a node and the other nodes. The client still reaches it. */
  cutOff({ n }, networks = NETWORKS) {
    const rules = networks.flatMap((net) =>
      ['iifname', 'oifname'].map((way) => `add rule bridge cut${n} f ${way} v${net}n${n} drop`),
    );
    return this.sh(
      `nft 'add table bridge cut${n}; add chain bridge cut${n} f { type filter hook forward priority 0; }; ${rules.join('; ')}'`,
    );
  }

  heal({ n }) {
    return this.sh(`nft delete table bridge cut${n}`);
  }

  /**
   * Drops what goes from one node to another, for each `[from, to]`, or only that `percent` of it. `match` is
   * nftables' way to choose packets. Gives the way to end this, whatever else is dropped meanwhile.
   */
  async drop(routes, { networks = NETWORKS, percent, match = '' } = {}) {
    const table = `bridge drop${++this.#filters}`;
    const chance = percent ? `numgen random mod 100 lt ${percent}` : '';
    const rules = networks.flatMap((net) =>
      routes.map(
        ([from, to]) =>
          `add rule ${table} f iifname v${net}n${from.n} oifname v${net}n${to.n} ${match} ${chance} drop`,
      ),
    );
    await this.sh(
      `nft 'add table ${table}; add chain ${table} f { type filter hook forward priority 0; }; ${rules.join('; ')}'`,
    );
    return () => this.sh(`nft delete table ${table}`);
  }

  async answers(address) {
    return (await launch([...this.enter, 'ping', '-c1', '-W0.2', address]).ended).code === 0;
  }

  async close() {
    await Promise.all(this.nodes.map((node) => node.close()));
    await super.close();
  }
}
