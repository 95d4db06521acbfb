import { messageOf } from '../../errors.js';
import { MasterCli, type Server } from '../../host/haproxy/master-cli.js';
import { isAlive, type ProcessIdentity, readProcess, signalProcess } from '../../host/system/procfs.js';
import { Listeners } from '../../util/listeners.js';
import { sameJson } from '../../util/records.js';
import { after, formatDuration, monotonicNow, sleep } from '../../util/time.js';
import type { Observation, Resource } from '../driver.js';
import { deposedAmong, formatAddress, planServers, readyAddresses } from './backends.js';
import { type Settings, targetsOf } from './configuration.js';
import { Folder } from './folder.js';
import type { haproxyKeywords } from './keywords.js';
import { reportOf, type Snapshot, serversOf, targetsIn } from './report.js';

export interface HaproxyMemo {
  master: ProcessIdentity;
  /** What HAProxy runs with. */
  settings: Settings;
  /** A reload has begun and was not seen to end, so it may run with something else. */
  isReloading?: boolean;
}

export type Haproxy = Resource<typeof haproxyKeywords, HaproxyMemo>;

/** HAProxy tells of nothing by itself, so it is asked this often while a change is expected. */
const DRAIN_POLL_MS = 100;
const TROUBLE_POLL_MS = 1000;
const RELOAD_MS = 20_000;
/** The endpoints may change again while a change is being made. */
const MOST_ATTEMPTS = 20;

/**
 * Keeps a running HAProxy in step with the endpoints, beside the passes, which may be slow. Each round reads the
 * servers from HAProxy, so a new daemon needs to remember nothing of them.
 */
export class Balancer {
  readonly folder: Folder;
  readonly cli: MasterCli;
  readonly #watchers = new Listeners<void>();
  readonly #subscriptions = new Map<string, () => void>();
  #observation: Observation = { status: 'up' };
  #queue: Promise<unknown> = Promise.resolve();
  #nextRound: Promise<void> | undefined;
  #cancelPoll: (() => void) | undefined;
  #isEnded = false;

  /** It uses only those parts of the resource that outlast a call. */
  constructor(private readonly app: Omit<Haproxy, 'values' | 'signal'>) {
    this.folder = new Folder(app);
    this.cli = new MasterCli(this.folder.path);
  }

  /** It follows the endpoints for as long as somebody watches. */
  watch(onChange: () => void): () => void {
    const remove = this.#watchers.add(onChange);
    return () => {
      remove();
      if (!this.#isActive) this.#rest();
    };
  }

  async observe(): Promise<Observation> {
    await this.#round();
    return this.#observation;
  }

  /** Before a stop. Resolves once nothing more is sent to HAProxy or written for it. */
  async end(): Promise<void> {
    this.#isEnded = true;
    this.#rest();
    await this.#queue;
  }

  /** Throws if HAProxy goes on with the settings that it had. */
  reconfigure(settings: Settings): Promise<void> {
    return this.#inTurn(() => this.#reload(settings));
  }

  async snapshot(): Promise<Snapshot> {
    const { current, old } = await this.cli.workers();
    const lists = await Promise.all(old.map((worker) => this.#serversOfOld(worker)));
    return {
      current: current ? await this.cli.servers(current) : [],
      old: lists.filter((servers) => servers !== undefined),
    };
  }

  get #isActive(): boolean {
    return this.#watchers.hasAny && !this.#isEnded;
  }

  #rest(): void {
    this.#cancelPoll?.();
    this.#subscribe([]);
  }

  #subscribe(services: readonly string[]): void {
    for (const [service, unwatch] of this.#subscriptions) {
      if (services.includes(service)) continue;
      unwatch();
      this.#subscriptions.delete(service);
    }
    for (const service of services.filter((name) => !this.#subscriptions.has(name)))
      this.#subscriptions.set(
        service,
        this.app.endpoints.watch(service, () => void this.#round()),
      );
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => {});
    return result;
  }

  /** Changes that arrive while a round waits for its turn share it. */
  #round(): Promise<void> {
    this.#nextRound ??= this.#inTurn(async () => {
      this.#nextRound = undefined;
      this.#cancelPoll?.();
      const memo = this.app.memo.get();
      if (!memo || !this.#isActive) return;
      const { isDraining, ...observation } = await this.#follow(memo).catch((error: unknown) => ({
        status: 'warn' as const,
        follows: [...this.#subscriptions.keys()].sort(),
        log: [{ level: 'warn' as const, message: `HAProxy cannot be steered: ${messageOf(error)}` }],
        isDraining: false,
      }));
      if (!this.#isActive) return this.#rest();
      if (isDraining || observation.log?.length)
        this.#cancelPoll = after(isDraining ? DRAIN_POLL_MS : TROUBLE_POLL_MS, () => void this.#round());
      if (sameJson(observation, this.#observation)) return;
      this.#observation = observation;
      this.#watchers.call();
    });
    return this.#nextRound;
  }

  async #follow({ settings }: HaproxyMemo): Promise<ReturnType<typeof reportOf>> {
    const { endpoints } = this.app;
    // Before the endpoints are read, so that no change falls between the two.
    const declared = targetsOf(settings).map(({ service }) => service);
    this.#subscribe([...this.#subscriptions.keys(), ...declared]);
    if (await this.#steer()) await this.#reload(settings);
    const snapshot = await this.snapshot();
    const report = reportOf(snapshot, endpoints.of);
    if ([snapshot.current, ...snapshot.old].some((servers) => this.#deposed(servers).length > 0)) {
      await this.#closeDeposed();
      // The next round sees whether they have gone.
      report.isDraining = true;
    }
    this.#subscribe([...declared, ...report.follows]);
    try {
      this.folder.writeConfiguration(settings);
    } catch (error) {
      // A full disk must not stop the traffic, as a restart would.
      report.log?.push({ level: 'warn', message: `its configuration cannot be saved: ${messageOf(error)}` });
    }
    return report;
  }

  /** Returns whether a backend has run out of servers. */
  async #steer(): Promise<boolean> {
    const { current } = await this.cli.workers();
    if (!current) throw new Error('it has no worker');
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const servers = await this.cli.servers(current);
      const plans = targetsIn(servers).flatMap((target) => {
        const endpoints = this.app.endpoints.of(target.service);
        return endpoints ? planServers(serversOf(target, servers), readyAddresses(endpoints, target)) : [];
      });
      const changes = plans.flatMap((plan) => plan.changes);
      if (changes.length === 0) return plans.some(({ isFull }) => isFull);
      await this.cli.change(current, changes);
    }
    throw new Error('its servers do not take the changes');
  }

  #deposed(servers: readonly Server[]): Server[] {
    return targetsIn(servers).flatMap((target) => {
      const endpoints = this.app.endpoints.of(target.service);
      return endpoints ? deposedAmong(serversOf(target, servers), target, endpoints) : [];
    });
  }

  async #closeDeposed(): Promise<void> {
    const { current, old } = await this.cli.workers();
    for (const worker of current ? [current, ...old] : old) {
      const deposed = this.#deposed((await this.#serversOfOld(worker)) ?? []);
      if (deposed.length === 0) continue;
      if (worker === current) await this.cli.closeConnections(worker, deposed);
      else await this.cli.closeConnectionsOfOld(worker, deposed);
      this.app.log(
        `closed the connections to ${deposed.map(formatAddress).join(' and ')}, which is no longer the primary`,
      );
    }
  }

  /** Nothing if the worker has ended in the meantime. */
  async #serversOfOld(worker: number): Promise<Server[] | undefined> {
    try {
      return await this.cli.servers(worker);
    } catch {
      return isAlive(readProcess(worker)) ? [] : undefined;
    }
  }

  async #reload(settings: Settings): Promise<void> {
    const { memo, shutdown } = this.app;
    const before = memo.get();
    if (!before || this.#isEnded) return;
    const { master } = before;
    const workers = await this.cli.workers();
    this.folder.writeConfiguration(settings, { always: true });
    memo.set({ ...before, isReloading: true });
    signalProcess(master, 'SIGUSR2');
    const giveUpAt = monotonicNow() + RELOAD_MS;
    for (;;) {
      await sleep(10, shutdown);
      // The master does not answer while it reads the configuration.
      const { current, failedReloads } = await this.cli.workers().catch(() => workers);
      if (failedReloads > workers.failedReloads || !isAlive(master))
        throw new Error('HAProxy has failed to reload; its log says why');
      if (current && current !== workers.current) break;
      if (monotonicNow() > giveUpAt)
        throw new Error(`HAProxy has not reloaded within ${formatDuration(RELOAD_MS)}`);
    }
    memo.set({ master, settings });
    this.app.log('reloaded HAProxy');
  }
}
