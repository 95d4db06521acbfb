import { randomUUID } from 'node:crypto';
import PQueue from 'p-queue';
import type { Resource } from '../../../src/drivers/driver.js';
import { LOCAL_TARGET, overlap, type Sending } from '../../../src/drivers/replication.js';
import { Link } from '../../../src/drivers/sync-link.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { formatDuration, monotonicNow } from '../../../src/util/time.js';
import { Action, ActionFailed } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import { isOptional, isStorage, takesActions } from '../model/declared.js';
import { type Sync, type SyncPeers, targetsOf } from '../model/sync-targets.js';
import { closingSchema, type Opening } from './receiver.js';
import { memoOf, noteCopy, receivingFor, recordOf } from './records.js';
import { noteVolumeCopies, volumesSentBy } from './volume-copies.js';

const PROGRESS_MS = 2000;

export interface SyncOrder {
  targets: string[];
  isFull?: boolean;
  /** What writes to the source has stopped. */
  isLast?: boolean;
  signal?: AbortSignal;
}

const mebibytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/** Runs an instance's syncs, one at a time and beside its passes. */
export class Syncs {
  readonly #queue = new PQueue({ concurrency: 1 });
  readonly #runs = new Set<{ rid: string; aborter: AbortController; ended: Promise<unknown> }>();

  constructor(
    readonly local: LocalInstance,
    readonly observer: Observer,
    readonly peers: SyncPeers,
    private readonly shutdown: AbortSignal,
  ) {}

  runsOf(rid: string): number {
    return [...this.#runs].filter((run) => run.rid === rid).length;
  }

  /** Storage that is down looks like data that was deleted, which must not be passed on. */
  get storageDown(): string | undefined {
    const storage = this.local
      .resources()
      .filter((one) => isStorage(one.config.rid) && takesActions(one) && !isOptional(one));
    return storage.find(({ config }) => this.observer.observation(config.rid).status === 'down')?.config.rid;
  }

  async runScheduled(sync: Sync, plannedAt: number | undefined): Promise<void> {
    const { ledger, declared } = this.local;
    const { rid } = sync.config;
    ledger.lastRuns[rid] = { ...ledger.lastRuns[rid], plannedAt };
    const targets = declared ? targetsOf(declared, sync) : [];
    if (targets.length > 0 && this.runsOf(rid) === 0) await this.run(sync, { targets });
  }

  /** Throws ActionFailed unless every target was reached. `reached` is filled either way. */
  run(sync: Sync, order: SyncOrder, reached: string[] = []): Promise<void> {
    const { rid } = sync.config;
    const aborter = new AbortController();
    const parents = [this.shutdown, ...(order.signal ? [order.signal] : [])];
    const follow = (): void => aborter.abort(parents.find(({ aborted }) => aborted)?.reason);
    for (const parent of parents) parent.addEventListener('abort', follow);
    if (parents.some(({ aborted }) => aborted)) follow();
    const work = this.#queue
      .add(() => this.#perform(sync, order, reached, aborter.signal))
      .finally(() => {
        for (const parent of parents) parent.removeEventListener('abort', follow);
        this.#runs.delete(run);
        this.observer.markStale(rid);
      });
    const run = { rid, aborter, ended: work.catch(() => {}) };
    this.#runs.add(run);
    this.observer.markStale(rid);
    return work;
  }

  /** Ends the runs of one resource, or of all. */
  async stop(rid?: string): Promise<void> {
    const runs = [...this.#runs].filter((run) => run.rid === (rid ?? run.rid));
    for (const run of runs) run.aborter.abort(new Interrupted(`${run.rid} was stopped`));
    await Promise.all(runs.map(({ ended }) => ended));
  }

  async #perform(sync: Sync, order: SyncOrder, reached: string[], signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const { local, observer, shutdown } = this;
    const { rid } = sync.config;
    const { lastRuns } = local.ledger;
    const before = lastRuns[rid]?.result;
    lastRuns[rid] = { ...lastRuns[rid], at: Date.now() };
    const setting = {
      local,
      observer,
      shutdown,
      signal,
      sessionId: randomUUID(),
      isSelected: true,
      isLeader: true,
    };
    let result = 'was stopped';
    try {
      await new Action('sync', sync, setting).perform((view) => this.#send(sync, view, order, reached));
      result = 'succeeded';
    } catch (error) {
      if (!(error instanceof ActionFailed)) throw error;
      result = `failed: ${error.failure.message}`;
      for (const target of order.targets.filter((one) => !reached.includes(one)))
        recordOf(local, rid).faults[target] ??= error.failure.message;
      if (result !== before)
        local.record({ type: 'Warning', reason: 'SyncFailed', message: `${error.message}.` });
      throw error;
    } finally {
      lastRuns[rid] = { ...lastRuns[rid], result };
      if (!shutdown.aborted) await local.ledger.saveDurable().catch(() => {});
    }
  }

  async #send(sync: Sync, view: Resource, order: SyncOrder, reached: string[]): Promise<void> {
    const { local } = this;
    const { replication } = sync.driver;
    const record = recordOf(local, view.rid);
    for (const target of order.targets) delete record.faults[target];
    for (const one of local.resources().filter(({ config }) => isStorage(config.rid)))
      await this.observer.observe(one, view);
    if (this.storageDown) throw new Error(`${this.storageDown} is down`);
    const [source, at] = [replication.source(view.values), Date.now()];
    const attempt = async (
      target: string,
      work: (link: Link, target: string) => Promise<void>,
    ): Promise<void> => {
      try {
        await this.#transfer(sync, view, target, order, (link) => work(link, target));
        noteCopy(record, source, target, at);
        reached.push(target);
      } catch (error) {
        record.faults[target] = local.withoutSecrets(messageOf(error));
      }
    };
    const run: Sending<unknown> = {
      node: local.spec?.node ?? '',
      isFull: order.isFull ?? false,
      targets: local.declared ? targetsOf(local.declared, sync) : order.targets,
      memo: memoOf(local, view.rid),
      async toEach(work) {
        await Promise.all(order.targets.map((target) => attempt(target, work)));
        return reached;
      },
    };
    await replication.send(view, run);
    if (!replication.receive) return noteCopy(record, source, LOCAL_TARGET, at);
    view.signal.throwIfAborted();
    const missed = order.targets.filter((target) => !reached.includes(target));
    if (missed.length > 0)
      throw new Error(missed.map((target) => `to ${target}: ${record.faults[target]}`).join('; '));
  }

  async #transfer(
    sync: Sync,
    view: Resource,
    target: string,
    order: SyncOrder,
    work: (link: Link) => Promise<void>,
  ) {
    const { link, received } =
      target === LOCAL_TARGET
        ? this.#linkToSelf(sync, view)
        : { link: await this.peers.connect(target, view.signal), received: undefined };
    const close = (): void => link.close(view.signal.reason);
    view.signal.addEventListener('abort', close);
    const began = monotonicNow();
    const progress = setInterval(
      () => view.log(`${mebibytes(link.sent)} sent to ${target} so far`),
      PROGRESS_MS,
    );
    try {
      view.signal.throwIfAborted();
      view.log(`syncing to ${target}`);
      if (!received) {
        const { path, spec } = this.local;
        const isLast = order.isLast ?? false;
        await link.say({
          path,
          uid: spec?.owner.uid ?? '',
          rid: view.rid,
          driver: sync.config.driver,
          isLast,
          volumes: volumesSentBy(this.local, sync, view.values),
        } satisfies Opening);
        await link.hear();
      }
      await work(link);
      const closing = await (received ?? link.hear());
      const volumes = target === LOCAL_TARGET ? [] : closingSchema.parse(closing).volumes;
      await noteVolumeCopies(this.local, volumes, target, order.isLast ?? false);
      view.log(`synced to ${target}: ${mebibytes(link.sent)} in ${formatDuration(monotonicNow() - began)}`);
    } finally {
      clearInterval(progress);
      view.signal.removeEventListener('abort', close);
      link.close();
      await received?.catch(() => {});
    }
  }

  #linkToSelf({ driver: { replication } }: Sync, view: Resource): { link: Link; received: Promise<void> } {
    const destination = replication.destination?.(view.values) ?? '';
    const source = replication.source(view.values);
    if ([source, ...source.split(' ')].some((one) => overlap(one, destination)))
      throw new Error('src and dst overlap, so the target cannot be local');
    const [link, far] = Link.pair();
    link.signal.addEventListener('abort', () => far.close(link.signal.reason));
    const received = Promise.resolve(
      replication.receive?.(view, { ...receivingFor(this, view.rid, LOCAL_TARGET), link: far }),
    );
    received.catch((error: unknown) => link.close(error));
    return { link, received };
  }
}
