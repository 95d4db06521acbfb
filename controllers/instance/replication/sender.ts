import { randomUUID } from 'node:crypto';
import type { Resource } from '../../../src/drivers/driver.js';
import { LOCAL_TARGET, overlap } from '../../../src/drivers/replication.js';
import { Link } from '../../../src/drivers/sync-link.js';
import { messageOf } from '../../../src/errors.js';
import { formatDuration, monotonicNow } from '../../../src/util/time.js';
import { ActionFailed, perform } from '../actions/action.js';
import { probe } from '../actions/probe.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isOptional, isStorage, takesActions } from '../model/declared.js';
import { type Sync, targetsOf } from '../model/jobs.js';
import type { SyncOutcome } from '../state/data-ledger.js';
import { closingSchema, type Opening } from './receiver.js';
import { memoOf, receivingFor } from './records.js';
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

/** Storage that is down looks like data that was deleted, which must not be passed on. */
export function storageThatIsDown(local: LocalInstance): string | undefined {
  const storage = local
    .resources()
    .filter((one) => isStorage(one.config.rid) && takesActions(one) && !isOptional(one));
  return storage.find(({ config }) => local.observations.of(config.rid).status === 'down')?.config.rid;
}

export async function runScheduledSync(local: LocalInstance, sync: Sync, plannedAt: number): Promise<void> {
  const { rid } = sync.config;
  void local.dataLedger.noteRun(rid, { plannedAt });
  const targets = local.declared ? targetsOf(local.declared, sync) : [];
  if (targets.length > 0 && local.jobs.countOf(rid) === 0) await runSync(local, sync, { targets });
}

/** An instance's syncs run one at a time. Throws ActionFailed unless every target was reached, and fills `reached` either way. */
export function runSync(
  local: LocalInstance,
  sync: Sync,
  order: SyncOrder,
  reached: string[] = [],
): Promise<void> {
  const [id, { rid }, { shutdown }, { dataLedger }] = [randomUUID(), sync.config, local.node, local];
  return local.jobs.run({ id, rid, signal: order.signal, isSerial: true }, async (signal) => {
    signal.throwIfAborted();
    const lastResult = dataLedger.state.lastRuns[rid]?.result;
    void dataLedger.noteRun(rid, { at: Date.now() });
    const context = { local, shutdown, signal, sessionId: id, isSelected: true, isLeader: true };
    const outcome: SyncOutcome = { reached, faults: {} };
    let result = 'was stopped';
    try {
      await perform(context, 'sync', sync, (view) => send({ local, sync, view, order }, outcome));
      result = 'succeeded';
      void dataLedger.noteOutcome(rid);
    } catch (error) {
      if (!(error instanceof ActionFailed)) throw error;
      result = `failed: ${error.failure.message}`;
      void dataLedger.noteOutcome(rid, { cause: error.failure.message });
      for (const target of order.targets)
        if (!reached.includes(target)) outcome.faults[target] ??= error.failure.message;
      if (result !== lastResult)
        local.record({ type: 'Warning', reason: 'SyncFailed', message: `${error.message}.` });
      throw error;
    } finally {
      if (!shutdown.aborted)
        await Promise.allSettled([dataLedger.noteSync(rid, outcome), dataLedger.noteRun(rid, { result })]);
    }
  });
}

interface SyncRun {
  local: LocalInstance;
  sync: Sync;
  view: Resource;
  order: SyncOrder;
}

async function send(run: SyncRun, outcome: SyncOutcome): Promise<void> {
  const { local, sync, view, order } = run;
  const { replication } = sync.driver;
  const { reached, faults } = outcome;
  for (const one of local.resources().filter(({ config }) => isStorage(config.rid)))
    await probe(local, one, view);
  const down = storageThatIsDown(local);
  if (down) throw new Error(`${down} is down`);
  outcome.snapshot = { source: replication.source(view.values), at: Date.now() };
  await replication.send(view, {
    node: local.spec?.node ?? '',
    isFull: order.isFull ?? false,
    targets: local.declared ? targetsOf(local.declared, sync) : order.targets,
    memo: memoOf(local, view.rid),
    async toEach(work) {
      const attempts = order.targets.map((target) =>
        transfer(run, target, (link) => work(link, target)).then(
          () => reached.push(target),
          (error: unknown) => {
            faults[target] = local.withoutSecrets(messageOf(error));
          },
        ),
      );
      await Promise.all(attempts);
      return reached;
    },
  });
  // A snapshot has no receiver, and is its own copy.
  if (!replication.receive) return void reached.push(LOCAL_TARGET);
  view.signal.throwIfAborted();
  const missed = order.targets.filter((target) => !reached.includes(target));
  if (missed.length > 0)
    throw new Error(missed.map((target) => `to ${target}: ${faults[target]}`).join('; '));
}

async function transfer(run: SyncRun, target: string, work: (link: Link) => Promise<void>): Promise<void> {
  const { local, sync, view } = run;
  const isLast = run.order.isLast ?? false;
  const { link, received } =
    target === LOCAL_TARGET
      ? linkToSelf(run)
      : { link: await local.node.peers.connect(target, view.signal), received: undefined };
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
      await link.say({
        path: local.path,
        uid: local.spec?.owner.uid ?? '',
        rid: view.rid,
        driver: sync.config.driver,
        isLast,
        volumes: volumesSentBy(local, sync, view.values),
      } satisfies Opening);
      await link.hear();
    }
    await work(link);
    const closing = await (received ?? link.hear());
    const volumes = target === LOCAL_TARGET ? [] : closingSchema.parse(closing).volumes;
    await noteVolumeCopies(local, volumes, target, isLast);
    view.log(`synced to ${target}: ${mebibytes(link.sent)} in ${formatDuration(monotonicNow() - began)}`);
  } finally {
    clearInterval(progress);
    view.signal.removeEventListener('abort', close);
    link.close();
    await received?.catch(() => {});
  }
}

function linkToSelf({ local, sync, view }: SyncRun): { link: Link; received: Promise<void> } {
  const { replication } = sync.driver;
  const destination = replication.destination?.(view.values) ?? '';
  const source = replication.source(view.values);
  if ([source, ...source.split(' ')].some((one) => overlap(one, destination)))
    throw new Error('src and dst overlap, so the target cannot be local');
  const [link, far] = Link.pair();
  link.signal.addEventListener('abort', () => far.close(link.signal.reason));
  const received = Promise.resolve(
    replication.receive?.(view, { ...receivingFor(local, view.rid, LOCAL_TARGET), link: far }),
  );
  received.catch((error: unknown) => link.close(error));
  return { link, received };
}
