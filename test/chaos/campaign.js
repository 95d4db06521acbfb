import { chmodSync, mkdirSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { monotonicNow } from '../../src/util/time.js';
import { form, untilWhole, viewOf } from '../support/cluster.js';
import { preparePodman } from '../support/engines.js';
import { addressOf, LAB_NEEDS, Lab } from '../support/lab.js';
import { DISK_NEEDS } from '../support/node-disk.js';
import { until } from '../support/until.js';
import { check } from './checker/check.js';
import { CONVERGENCE_MS, convergenceOf } from './checker/convergence.js';
import { spansOf } from './checker/records.js';
import { Clients } from './clients.js';
import {
  DATABASE,
  DATABASE_ADDRESS,
  databaseManifestOf,
  passwordSecret,
  startCommitters,
} from './database.js';
import { FAULTS } from './faults.js';
import { Journal } from './journal.js';
import { Machine } from './machine.js';
import { scheduleOf } from './schedule.js';
import {
  ADDRESSES,
  KEEPERS,
  manifestOf,
  ROLLING,
  rollingManifestOf,
  SERVICES,
  sharePool,
  WORKLOAD_NEEDS,
} from './workloads.js';

export const CHAOS_NEEDS = [...LAB_NEEDS, ...DISK_NEEDS, ...WORKLOAD_NEEDS, 'etcd', 'flock'];
/** What a campaign can run: the failover and flex services, the replicated database, or both. */
export const WORKLOADS = ['all', 'services', 'database'];
/** etcd alone sets 128 MiB aside for its log, and a node keeps each copy of the database that it sets aside. */
const DISK_BYTES = 1024 * 1024 * 1024;
const LOOK_MS = 500;
/** A late convergence fails the run too, but waiting on tells it from a cluster that is stuck. */
const PATIENCE_MS = 4 * CONVERGENCE_MS;

/** One run: a cluster, its clients, and rounds of faults with a calm after each. */
class Campaign {
  #machines = [];
  #versions = 0;
  #connections = 100;
  #stopCommitters;

  constructor({ folder, kedge, workloads = 'all', ...settings }) {
    Object.assign(this, settings, {
      hasServices: workloads !== 'database',
      hasDatabase: workloads !== 'services',
    });
    this.lab = new Lab(folder, { kedge, diskBytes: DISK_BYTES });
    this.journal = new Journal(folder);
  }

  async run() {
    try {
      const setup = await this.#setUp();
      let isCalm = await this.#calm(setup);
      for (const round of scheduleOf({ ...setup, faults: this.faults })) {
        if (!isCalm) break;
        await this.#storm(round);
        isCalm = await this.#calm(setup);
      }
    } catch (error) {
      this.journal.add('crash', { error: error.stack });
    }
    try {
      await Promise.all([this.clients?.stop(), this.#stopCommitters?.()]);
      await Promise.all(this.#machines.map((machine) => machine.retire()));
      for (const machine of this.#machines) machine.keepLogs();
      return check(this.journal.read(), this.withinMs);
    } finally {
      await this.lab.close();
      for (const machine of this.#machines) await machine.cleanUp?.();
      this.journal.close();
      for (const { disk } of this.lab.nodes) disk.discard();
    }
  }

  get links() {
    return this.seed % 2 === 0 ? 2 : 1;
  }

  ownerOf(name) {
    const isSign = ({ type, service }) =>
      name === DATABASE ? type === 'commit' : type === 'alive' && service === name;
    return this.journal.read().findLast(isSign)?.node;
  }

  nextVersion() {
    return `v${++this.#versions}`;
  }

  /** The limit goes both up and down, as a replica may never have less of it than its primary. */
  nextDatabase(nodes, needsRestart) {
    if (needsRestart) this.#connections = 80 + ((this.#connections + 23) % 41);
    return databaseManifestOf({ tag: this.nextVersion(), connections: this.#connections }, nodes);
  }

  async #setUp() {
    const { lab, journal, seed } = this;
    const { nodes } = await lab.open(this.nodes);
    this.#machines = nodes.map((node) => new Machine(node, this.hasServices));
    // Servers run as other users.
    chmodSync(lab.folder, 0o755);
    mkdirSync(lab.path('share'));
    for (const machine of this.#machines) {
      await machine.prepare();
      if (this.hasServices) await preparePodman(machine.node);
    }
    await form(nodes);
    await nodes[0].apply(sharePool(lab));
    const { links } = this;
    if (links === 2) {
      const keywords = nodes.flatMap(({ name, n }) => ['--kw', `hb#1.addr@${name}=${addressOf(n, 1)}`]);
      await nodes[0].ok('cluster', 'set', ...keywords);
    }
    await until(async () => {
      const { members } = await viewOf(nodes[0]);
      return members.every((member) => member.isVoter && member.links.length === links);
    });
    await untilWhole(nodes);
    this.clients = new Clients(lab, journal, {
      ...(this.hasServices && ADDRESSES),
      ...(this.hasDatabase && { [DATABASE]: DATABASE_ADDRESS }),
    });
    await this.clients.start();
    const names = nodes.map(({ name }) => name);
    return journal.add('setup', {
      seed,
      nodes: names,
      ...(this.hasDatabase && (await this.#deployDatabase(names))),
      ...(this.hasServices
        ? await this.#deployServices(names)
        : { services: [], addressed: [], keepers: [] }),
      watchers: this.clients.watchers,
      clock: new Date(),
    });
  }

  #deploy(manifestNow) {
    return until(() => this.clients.write(this.lab.nodes[0], manifestNow()));
  }

  async #deployServices(names) {
    const services = Object.keys(SERVICES);
    for (const [index, service] of services.entries()) {
      const order = names.map((_, step) => names[(index + step) % names.length]);
      await this.#deploy(() => manifestOf(this.lab, service, this.nextVersion(), order));
    }
    await this.#deploy(() => rollingManifestOf(this.lab, this.nextVersion()));
    return { services, addressed: Object.keys(ADDRESSES), keepers: KEEPERS, rolling: ROLLING };
  }

  async #deployDatabase(names) {
    await until(() => this.lab.nodes[0].apply(passwordSecret));
    await this.#deploy(() => this.nextDatabase(names));
    this.#stopCommitters = startCommitters(this.lab, this.journal);
    return { database: DATABASE };
  }

  async #storm(round) {
    const endings = [];
    try {
      for (const fault of round) {
        await this.#pause(fault.afterMs);
        const targets = await this.#targets(fault);
        const beganAt = monotonicNow();
        const { hit = [], end, routes } = (await FAULTS[fault.kind](fault, targets, this)) ?? {};
        // A second link carries the beats past a fault of the first alone.
        const cuts =
          fault.networks.length >= this.links
            ? routes?.map((route) => route.map(({ name }) => name))
            : undefined;
        const on = hit.map(({ name }) => name);
        const { at } = this.#note(on.length > 0 ? 'fault' : 'skipped', { ...fault, on, cuts, beganAt });
        if (end && on.length > 0) endings.push(this.#endLater(fault, end, { on, since: at }));
      }
    } finally {
      await Promise.all(endings);
    }
  }

  async #endLater({ kind, lastsMs }, end, more) {
    try {
      await this.#pause(lastsMs);
      await end();
      this.#note('mended', { kind, ...more });
    } catch (error) {
      if (!this.signal?.aborted) this.journal.add('crash', { error: error.stack });
    }
  }

  /** The machines in the fault's order, with the one that has its role first. */
  async #targets({ role, service, order }) {
    const machines = order.map((name) => this.#machines.find((machine) => machine.name === name));
    const known = {
      owner: this.ownerOf(service),
      'last changed': spansOf(this.journal.read(), 'serving').at(-1)?.node,
      'last hit': this.journal.read().findLast(({ type }) => type === 'fault')?.on[0],
    };
    const wanted = role.endsWith('leader') ? await leaderOf(machines, role) : known[role];
    return machines.toSorted((a, b) => (b.name === wanted) - (a.name === wanted));
  }

  /** Watches until the cluster has converged or has run out of time, and tells which. */
  async #calm(setup) {
    const from = monotonicNow();
    for (; ; await this.#pause(LOOK_MS)) {
      await this.clients.lookAround();
      const period = { from, until: monotonicNow() };
      const { tookMs, obstacles } = convergenceOf(this.journal.read(), setup, period);
      if (obstacles.length > 0 && period.until - from < PATIENCE_MS) continue;
      this.#note('calm', { ...period, tookMs });
      if (obstacles.length > 0) await this.#keepObjects();
      return obstacles.length === 0;
    }
  }

  /** For whoever has to find out why it is stuck. */
  async #keepObjects() {
    for (const node of this.lab.nodes)
      for (const kind of ['svc', 'instance']) {
        const listing = node.client.list({ kind }, { timeoutMs: 5000 });
        node.write(`${kind}.json`, await listing.catch(({ message }) => message));
      }
  }

  #note(type, fields) {
    const record = this.journal.add(type, fields);
    this.onProgress?.(record);
    return record;
  }

  #pause(ms) {
    return pause(ms, undefined, { signal: this.signal });
  }
}

/** Nothing if no node can tell at once. */
async function leaderOf(machines, role) {
  const client = machines.find(({ isOn }) => isOn)?.node.client;
  if (!client) return undefined;
  const view = await client.cluster
    .describe({ isBrief: role === 'leader' }, { timeoutMs: 500 })
    .catch(() => {});
  return role === 'leader' ? view?.leader : view?.members.find(({ etcd }) => etcd === 'leader')?.name;
}

/**
 * Takes `folder`, `seed`, `nodes` and `faults`, and maybe `workloads`, `kedge`, `signal` and `onProgress`. Gives the
 * checker's verdict. The records and the nodes' logs stay in the folder.
 */
export const runCampaign = (settings) => new Campaign(settings).run();
