import { setMaxListeners } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { currentCondition } from '../../crds/conditions.js';
import { monotonicNow, settlesWithin } from '../../src/util/time.js';
import { fromWire } from '../../src/wire/objects.js';
import { REAPPLIED } from './workloads.js';

const CALL = { timeoutMs: 5000 };
/** Few, so that the writers on different nodes collide. */
const KEYS = ['a', 'b', 'c'];
/** The writers together make about this many writes a second. */
const WRITES_PER_SECOND = 6;
const FILTER = { kind: 'cfg' };
const ROAMER_PATIENCE_MS = 2000;

const versionOf = ({ kind, metadata, spec }) => ({
  key: `${kind}/${metadata.name}`,
  generation: metadata.generation,
  revision: Number(metadata.resourceVersion),
  value: String(spec.data?.value ?? spec.env.version),
});

/** The users of the cluster. They judge nothing, and record what they asked and were told. */
export class Clients {
  #ending = new AbortController();
  #loops = [];

  /** `addresses` has those of the services, by their names. */
  constructor(lab, journal, addresses) {
    Object.assign(this, { lab, journal, addresses });
    setMaxListeners(0, this.#ending.signal);
    this.watchers = [...lab.nodes.map(({ name }) => name), 'roamer'];
  }

  /** The watches begin before the first write, so each must deliver every one. */
  async start() {
    const { nodes } = this.lab;
    const { revision } = await nodes[0].client.objects.list({ filter: FILTER });
    this.#keep(this.#roam(revision));
    await Promise.all(
      nodes.map((node) => new Promise((onSynced) => this.#keep(this.#watch(node, onSynced)))),
    );
    for (const node of nodes) this.#keep(this.#keepWriting(node));
  }

  async stop() {
    this.#ending.abort();
    await Promise.all(this.#loops);
  }

  /** Whether it was acknowledged. A write that was not may have happened all the same. */
  async write(node, manifest) {
    const askedAt = monotonicNow();
    try {
      const [{ object }] = (await node.client.apply([{ manifest }], CALL)).applied;
      if (object.metadata.name !== REAPPLIED)
        this.journal.add('ack', { node: node.name, askedAt, ...versionOf(object) });
      return true;
    } catch (error) {
      this.journal.add('no-ack', { node: node.name, askedAt, error: error.message });
      return false;
    }
  }

  /** What an operator would see on each node, and whether the services' addresses answer. */
  async lookAround() {
    const pings = Object.entries(this.addresses).map(async ([service, address]) => {
      const askedAt = monotonicNow();
      if (await this.lab.answers(address)) this.journal.add('answer', { service, askedAt });
    });
    await Promise.all([...pings, ...this.lab.nodes.map((node) => this.#look(node))]);
  }

  async #look(node) {
    try {
      // Asking after etcd's members costs a connection to each, so only one node does.
      const view = await node.client.cluster.describe({ isBrief: node.n > 1 }, CALL);
      const members = view.members.map(({ name, state, votes, etcd }) => ({ name, state, votes, etcd }));
      const services = (await this.#read(node, 'svc')).map((object) => ({
        name: object.metadata.name,
        version: versionOf(object).value,
        isReady: currentCondition(object)?.phase === 'ready',
        reason: currentCondition(object)?.reason,
        message: object.status?.message,
        primary: object.status?.primary,
        upOn: Object.entries(object.status?.instances ?? {}).flatMap(([host, { avail }]) =>
          avail === 'up' ? host : [],
        ),
      }));
      await this.#read(node, 'cfg');
      this.journal.add('look', { node: node.name, mayRun: view.mayRun, members, services });
    } catch (error) {
      this.journal.add('look', { node: node.name, error: error.message });
    }
  }

  async #read(node, kind) {
    const askedAt = monotonicNow();
    const objects = await node.client.list({ kind }, CALL);
    this.journal.add('read', {
      node: node.name,
      askedAt,
      kind: { svc: 'Service', cfg: 'Config' }[kind],
      objects: objects.filter(({ metadata }) => metadata.name !== REAPPLIED).map(versionOf),
    });
    return objects;
  }

  #keep(loop) {
    const onError = (error) =>
      this.#ending.signal.aborted || this.journal.add('crash', { error: error.stack });
    this.#loops.push(loop.catch(onError));
  }

  #pause(ms) {
    return pause(ms, undefined, { signal: this.#ending.signal });
  }

  async #keepWriting(node) {
    for (let count = 1; ; count++) {
      await this.write(node, {
        apiVersion: 'kedge/v1',
        kind: 'Config',
        metadata: { name: KEYS[(count + node.n) % KEYS.length] },
        spec: { data: { value: `${node.name}-${count}` } },
      });
      // A node that is cut off must fail a read, and not answer with what it last knew.
      if (count % 3 === 0) await this.#read(node, 'cfg').catch(() => {});
      await this.#pause((1000 * this.lab.nodes.length) / WRITES_PER_SECOND);
    }
  }

  /** The client library's watch, which stays with its node. */
  async #watch(node, onSynced) {
    try {
      for await (const { type, object } of node.client.watch(FILTER, { signal: this.#ending.signal })) {
        if (type === 'synced') onSynced();
        if (object) this.journal.add('event', { watcher: node.name, ...versionOf(object) });
      }
    } finally {
      onSynced();
    }
  }

  /** The bare RPC, which hides no repeat. At any trouble it resumes on the next node. */
  async #roam(revision) {
    let resumeRevision = revision;
    for (let turn = 0; ; turn++, await this.#pause(100)) {
      const { client } = this.lab.nodes[turn % this.lab.nodes.length];
      const leaving = new AbortController();
      const stream = client.objects.watch({ filter: FILTER, resumeRevision }, { signal: leaving.signal });
      for (let changes = []; ; ) {
        const next = stream.next().catch(() => ({ done: true }));
        if (!(await settlesWithin(next, ROAMER_PATIENCE_MS)) || this.#ending.signal.aborted) break;
        const { done, value } = await next;
        if (done) break;
        changes.push(...value.changes);
        if (value.revision === '') continue;
        for (const { object } of changes)
          this.journal.add('event', { watcher: 'roamer', ...versionOf(fromWire(object)) });
        [changes, resumeRevision] = [[], value.revision];
      }
      leaving.abort();
    }
  }
}
