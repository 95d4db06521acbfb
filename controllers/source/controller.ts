import { KINDS } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import { nodeKind } from '../../crds/node.js';
import { SOURCE_FINALIZER, type Source } from '../../crds/source.js';
import { Interrupted, ShuttingDown } from '../../src/errors.js';
import type { WriteServices } from '../../src/operations/context.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { readData } from '../../src/secrets/data-reader.js';
import { objectKey, withoutFinalizer } from '../../src/store/objects.js';
import { sameJson } from '../../src/util/records.js';
import { monotonicNow } from '../../src/util/time.js';
import type { Answer } from './answers.js';
import { SourceApplier } from './applier.js';
import { conditionOfFailure } from './condition.js';
import { idOf, isPrunable } from './inventory.js';
import { SourceMemory } from './memory.js';
import type { OriginMaker } from './origins.js';
import { Sync } from './sync.js';

const UPKEEP_RETRY_MS = 5000;
const SUSPENDED = {
  phase: 'held',
  reason: 'Suspended',
  message: 'Suspended: nothing is applied or reverted.',
} as const;

const demandsOf = ({ spec, orders, metadata }: Source): unknown => [spec, orders, metadata.deletionTimestamp];

/** When the first of the source's timers ends, for a pass whose upkeep began at `since`. */
function nextPassAt(source: Source, memory: SourceMemory, since: number): number {
  const overdueAt = memory.overdueAt(source, since);
  return Math.min(
    memory.lookAt,
    memory.answers.dueAt,
    memory.pacer.dueAt,
    ...(memory.snapshot && memory.failure ? [memory.retryAt] : []),
    ...(memory.upkeepFailure ? [monotonicNow() + UPKEEP_RETRY_MS] : []),
    ...(overdueAt > since ? [overdueAt] : []),
  );
}

/** Keeps the sources of one kind applied. It writes their objects as an API caller would, and not by a claim. */
export class SourceController implements Controller {
  readonly name: string;
  readonly reads = KINDS;
  readonly readsCustomKinds = true;
  readonly writes;
  /** Each fetch has the deadline that its source declares. */
  readonly passTimeoutMs = Number.POSITIVE_INFINITY;
  readonly #memories = new Map<string, SourceMemory>();
  #wake: (key: string) => void = () => {};

  constructor(
    readonly kind: Kind<Source>,
    private readonly makeOrigin: OriginMaker,
    private readonly services: WriteServices,
    /** For sources that only their home node can read. */
    private readonly onlyAtHome?: string,
  ) {
    this.name = kind.short;
    this.writes = [{ kind, part: 'status' }] as const;
  }

  start(wake: (key: string) => void): void {
    this.#wake = wake;
  }

  stop(): void {
    for (const { origin } of this.#memories.values()) origin.close({ isDeleted: false });
  }

  syncTimes(): number[] {
    return [...this.#memories.values()].flatMap(({ isSuspended, syncedAt }) => (isSuspended ? [] : syncedAt));
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const source = pass.get(this.kind, key);
    if (!source || !this.#isOurs(source, pass)) return done;
    const memory = this.#memoryOf(key, source);
    const applier = new SourceApplier(source, this.kind, pass, memory, this.services);
    if (source.metadata.deletionTimestamp) return this.#finalize(key, source, applier, pass);
    memory.isSuspended = source.spec.suspend ?? false;

    // A fetch that hangs gives way to a correction of the spec, to a new order and to a deletion. It does not
    // give way to a webhook, which changes only the generation, or frequent pushes would let no fetch end.
    const outdated = new AbortController();
    pass.signal.addEventListener('abort', () => outdated.abort(pass.signal.reason));
    pass.onInputChange(() => {
      if (!sameJson(demandsOf(applier.latest), demandsOf(source)))
        outdated.abort(new Interrupted('the source has changed'));
    });
    const sync = new Sync(source, memory, applier, {
      signal: outdated.signal,
      readSecret: (path) => readData(pass, this.services.vault, path),
    });
    try {
      if (memory.isSuspended) {
        await applier.publish({}, memory.pacer.pace(SUSPENDED, monotonicNow()));
        await applier.publish(await sync.answer());
        return Number.isFinite(memory.answers.dueAt) ? again(memory.answers.dueAt - monotonicNow()) : done;
      }
      await sync.advance();
      const answer = await sync.answer();
      const upkeepAt = monotonicNow();
      await sync.upkeep();
      await this.#report(source, memory, applier, pass, answer);
      return again(nextPassAt(applier.latest, memory, upkeepAt) - monotonicNow());
    } catch (error) {
      if (error instanceof Interrupted && !(error instanceof ShuttingDown)) return again(0);
      throw error;
    }
  }

  async #report(
    source: Source,
    memory: SourceMemory,
    applier: SourceApplier,
    pass: Pass,
    answer: Answer,
  ): Promise<void> {
    const { status } = applier.latest;
    const failure = memory.failure ?? memory.upkeepFailure;
    // While all is well, the time of each uneventful look is not worth a write.
    const isNewFailure = failure && status?.conditions[0]?.reason !== failure.reason;
    const lastSuccessTime = (isNewFailure && memory.lastSuccessTime) || status?.lastSuccessTime;
    const condition = memory.pacer.pace(
      failure
        ? conditionOfFailure(failure, { ...status, lastSuccessTime }, memory.recallFailure)
        : applier.progress(),
      monotonicNow(),
    );
    const id = source.orders?.request?.id;
    const request =
      id === undefined || status?.request?.id === id
        ? status?.request
        : { id, error: memory.failure && condition.message };
    const problems = failure?.problems ?? memory.problems;
    const attemptedRevision = memory.attemptedRevision ?? status?.attemptedRevision;
    await applier.publish({ attemptedRevision, lastSuccessTime, problems, request, ...answer }, condition);
    if (failure && (isNewFailure || attemptedRevision !== status?.attemptedRevision)) {
      pass.record(source, { type: 'Warning', reason: failure.reason, message: condition.message });
    }
  }

  /** Its objects stay, for another source to adopt, unless the deletion was ordered to cascade. */
  async #finalize(key: string, source: Source, applier: SourceApplier, pass: Pass): Promise<Outcome> {
    if (source.orders?.cascade) {
      const doomed = applier.inventory.filter(
        (entry) => entry.uid !== source.metadata.uid && isPrunable(entry, source.spec, applier.lookup),
      );
      await applier.publish({ inventory: doomed.map((entry) => ({ ...entry, leaving: true })) });
      await applier.prune();
      const [first] = applier.inventory;
      if (first) {
        const condition = applier.progress();
        await applier.publish(
          {},
          condition.phase === 'stalled'
            ? condition
            : { ...condition, message: `Deleting its objects, such as ${idOf(first)}.` },
        );
        return done;
      }
    }
    this.#memories.get(key)?.origin.close({ isDeleted: true });
    this.#memories.delete(key);
    await pass.write(withoutFinalizer(applier.latest, SOURCE_FINALIZER));
    return done;
  }

  /** Anyone may finish the deletion of one whose home node has left. */
  #isOurs({ metadata: { homeNode, deletionTimestamp } }: Source, pass: Pass): boolean {
    if (!this.onlyAtHome || !homeNode || homeNode === this.onlyAtHome) return true;
    return deletionTimestamp !== undefined && !pass.get(nodeKind, objectKey({ name: homeNode }));
  }

  #memoryOf(key: string, source: Source): SourceMemory {
    const known = this.#memories.get(key);
    if (known?.uid === source.metadata.uid) return known;
    const onChange = (): void => {
      memory.lookAt = 0;
      this.#wake(key);
    };
    const memory: SourceMemory = new SourceMemory(source, this.makeOrigin(source, onChange));
    this.#memories.set(key, memory);
    return memory;
  }
}
