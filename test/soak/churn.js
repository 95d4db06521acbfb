// The soak's load on a lone node or a cluster. No name is used twice, so whatever is kept by name piles up.
import { setTimeout as pause } from 'node:timers/promises';
import { currentCondition } from '../../crds/conditions.js';
import { KedgeClient, refOf } from '../../src/client/client.js';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { service, simple } from '../support/sandbox.js';

const LIFE_MS = 30_000;
const WAIT_MS = 120_000;
/** More than Kedge keeps. */
const FILLING_EVENTS = 5200;
/** Changed in each round, so that the Events of the filling are all replaced before half the run is over. */
const CONFIGS = 40;

const data = (kind, metadata, value) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata,
  spec: { data: { value } },
});

const runningOf = ({ status }) =>
  Object.values(status?.instances ?? {}).find(({ avail }) => avail === 'up')?.resources;
const pidOf = (object) => Object.values(runningOf(object) ?? {}).find(({ info }) => info?.pid)?.info.pid;
const isReady = (object) => object && currentCondition(object)?.phase === 'ready' && pidOf(object);

const changeConfigs = (node, value) =>
  node.apply(...Array.from({ length: CONFIGS }, (_, at) => data('Config', { name: `fill-${at}` }, value)));

/** Starts a service that fills its log in three minutes, and fills the history of Events. */
export async function prepare([node]) {
  const chatty = node.write('chatty.sh', 'while sleep 2; do yes chatter | head -c 400000; done\n');
  await node.applyReady(service('chatty', { 'app#1': simple(`sh ${chatty}`) }));
  for (let batch = 1; batch * CONFIGS <= FILLING_EVENTS; batch++) await changeConfigs(node, -batch);
}

/** The life of one service, with its Config and Secret. Rounds overlap. */
export class Round {
  constructor(nodes, id) {
    // The nodes take turns to run it, and another takes the calls, so that some are forwarded.
    const names = nodes.map((_, at) => nodes[(id + at) % nodes.length].name);
    this.placement = nodes.length > 1 ? { nodes: names, orchestrate: 'ha' } : undefined;
    this.node = nodes[(id + 1) % nodes.length];
    this.id = id;
    this.metadata = { name: `soak-${id}`, namespace: id % 5 === 0 ? `space-${id}` : 'root' };
    this.ref = { kind: 'Service', ...this.metadata };
  }

  async run() {
    const lived = pause(LIFE_MS);
    await changeConfigs(this.node, this.id);
    await this.node.apply(...this.#manifests(1));
    await this.#until(isReady);
    const hangUp = await this.#openStreams();
    try {
      const steps = [this.#change, this.#move, this.#kill, this.#runTask];
      await steps[this.id % steps.length].call(this);
      await lived;
      if (this.id % 3 === 0) hangUp();
      await this.#delete();
    } finally {
      hangUp();
    }
  }

  /** A new version has other data, and a resource of another name. */
  #manifests(version) {
    const { metadata } = this;
    const app = simple("sh -c 'echo $SETTING; exec sleep 100000'", {
      configs_environment: `SETTING=${metadata.name}/value`,
      secrets_environment: `PASSWORD=${metadata.name}/value`,
    });
    const resources = {
      'fs#1': { type: 'flag' },
      [`app#${version}`]: app,
      'task#1': { command: 'echo ran', schedule: '@1', max_parallel: 2 },
    };
    return [
      ...['Config', 'Secret'].map((kind) => data(kind, metadata, `version ${version}`)),
      service(metadata.name, resources, this.placement, metadata),
    ];
  }

  /** By a watch, as polling would be most of the load. */
  async #until(condition) {
    const { ref, node } = this;
    let latest;
    try {
      for await (const _ of node.client.watch(ref, { signal: AbortSignal.timeout(WAIT_MS) })) {
        latest = await node.client.find(ref);
        if (condition(latest)) return latest;
      }
    } catch (cause) {
      // Afresh as well, which tells a watch that has missed something from a controller that has.
      const instances = await node.client.list({ kind: 'Instance', namespace: ref.namespace });
      const now = [
        await node.client.find(ref),
        ...instances.filter(({ spec }) => spec.owner.name === ref.name),
      ];
      throw new Error(
        `${ref.name} never met ${condition} (${cause}): ${JSON.stringify({ watched: latest, now })}`,
      );
    }
  }

  async #act(action) {
    const request = { ref: this.ref, action, wait: true, sendLogs: true };
    for await (const _ of this.node.client.actions.act(request, { signal: AbortSignal.timeout(WAIT_MS) }));
  }

  async #change() {
    await this.node.apply(...this.#manifests(2));
    await this.#until((object) => isReady(object) && runningOf(object)['app#2']);
  }

  #move() {
    return this.#act(this.placement ? Action.SWITCH : Action.RESTART);
  }

  async #kill() {
    const pid = pidOf(await this.#until(isReady));
    process.kill(Number(pid), 'SIGKILL');
    await this.#until((object) => isReady(object) && pidOf(object) !== pid);
  }

  #runTask() {
    return this.#act(Action.RUN);
  }

  async #delete() {
    await this.node.client.delete(this.ref);
    await this.#until((object) => !object);
    for (const manifest of this.#manifests(1).slice(0, -1)) await this.node.client.delete(refOf(manifest));
  }

  /** A watch and a stream of logs, on a connection of their own, and never read on. Gives the way to drop them. */
  async #openStreams() {
    const client = new KedgeClient(resolvePaths(this.node.env).socket);
    const dropped = new AbortController();
    const { signal } = dropped;
    const hangUp = () => {
      dropped.abort();
      client.close();
    };
    await Promise.all([
      client.objects.watch({ filter: { kind: 'Service' } }, { signal }).next(),
      client.logs.readLogs({ ref: this.ref, follow: true }, { signal }).next(),
    ]).catch((error) => {
      hangUp();
      throw error;
    });
    return hangUp;
  }
}
