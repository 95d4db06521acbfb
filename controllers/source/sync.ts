import { createHash, randomUUID } from 'node:crypto';
import type { KedgeObject } from '../../crds/meta.js';
import type { InventoryEntry, Source } from '../../crds/source.js';
import { describeObject } from '../../src/config/language/object-path.js';
import { Interrupted, messageOf } from '../../src/errors.js';
import type { SourceDocument } from '../../src/manifest/document.js';
import { locateProblems } from '../../src/manifest/load.js';
import { BadRevision, DamagedCopy, type Snapshot } from '../../src/sources/snapshot.js';
import { sameJson } from '../../src/util/records.js';
import { monotonicNow, settlesWithin } from '../../src/util/time.js';
import type { Answer } from './answers.js';
import type { SourceApplier } from './applier.js';
import { failureOf, firstProblems, unreadable } from './condition.js';
import { offerFor } from './handover.js';
import { afterApplying, idOf, type Pruning, planPruning } from './inventory.js';
import type { SourceMemory } from './memory.js';
import type { Looking } from './origins.js';
import {
  assertNoMassDeletion,
  assertRemovedOnPurpose,
  documentsOf,
  isExcluded,
  redirectionBy,
} from './prune-guards.js';

/** How soon to try again what may well work then, and at the latest to fetch again after a failure. */
const RETRY_MS = 2000;
const REFETCH_MS = 15_000;
/** How often changes by hand are put back while a fetch is slow. */
const SLOW_FETCH_MS = 1000;
/** These say when and how to fetch, and nothing about what is applied. */
const FETCH_SETTINGS = ['interval', 'suspend', 'timeout', 'secret', 'known_hosts', 'webhook_secret'];

/** The stages of keeping one source applied: look, check, apply, revert and prune. */
export class Sync {
  /** A digest of all that decides what is read and how it is applied. */
  readonly #settings: string;

  constructor(
    private readonly source: Source,
    private readonly memory: SourceMemory,
    private readonly applier: SourceApplier,
    private readonly looking: Omit<Looking, 'known'>,
  ) {
    const settings = Object.entries(source.spec).filter(([field]) => !FETCH_SETTINGS.includes(field));
    this.#settings = createHash('sha256').update(JSON.stringify(settings.sort())).digest('hex').slice(0, 16);
  }

  /** Looks at the origin if that is due, and applies what it finds if that is new. */
  async advance(): Promise<void> {
    try {
      await this.#advance();
    } catch (error) {
      if (!(error instanceof DamagedCopy)) throw error;
      // Files are read after the look, and another look replaces the copy that failed.
      this.memory.lookAt = 0;
      await this.#advance().catch((again: unknown) => {
        if (!(again instanceof DamagedCopy)) throw again;
        this.#noteUnreadable(again);
      });
    }
  }

  async #advance(): Promise<void> {
    const { memory, source } = this;
    const { generation } = source.metadata;
    const isAsked = generation !== memory.generation;
    if (memory.settings !== this.#settings)
      Object.assign(memory, { settings: this.#settings, snapshot: undefined });
    const before = memory.snapshot;
    if (isAsked || monotonicNow() >= memory.lookAt) await this.#look();
    const { snapshot } = memory;
    const isApplied =
      memory.applied?.revision === snapshot?.revision && memory.applied?.settings === this.#settings;
    if (snapshot && !isApplied && (isAsked || snapshot !== before || monotonicNow() >= memory.retryAt)) {
      await this.#attempt(snapshot);
    }
    memory.generation = generation;
  }

  /** Puts back what was changed by hand, and goes on with deletions, whatever has become of newer revisions. */
  async upkeep(): Promise<void> {
    try {
      await this.#recall();
      await this.#revert();
      await this.applier.prune(() => this.#isRemovalSure());
      this.memory.upkeepFailure = undefined;
    } catch (error) {
      this.memory.upkeepFailure = { ...failureOf(error, '', []), reason: 'ApplyFailed' };
    }
  }

  /** Tells the other sources what this one takes over from them. A suspended source does that too. */
  answer(): Promise<Answer> {
    const { memory, applier, looking } = this;
    return memory.answers.update(
      applier.latest,
      applier.others,
      () => this.#fetch(undefined),
      looking.signal,
    );
  }

  /** A manifest that came back while the others were reading would be seen by nobody, so they are then asked again. */
  async #isRemovalSure(): Promise<boolean> {
    const { memory, applier } = this;
    if (applier.others.length === 0 || memory.origin.changeMark?.(applier.latest) === memory.markAtOffer)
      return true;
    this.#markOffer(applier.latest);
    await applier.publish({ offer: randomUUID() });
    return false;
  }

  #markOffer(source: Source): void {
    const { memory } = this;
    memory.markAtOffer = memory.origin.changeMark?.(source);
    // What has changed between the last look and the mark is found by another.
    if (memory.markAtOffer !== undefined) memory.lookAt = 0;
  }

  async #fetch(known: Snapshot | undefined): Promise<Snapshot> {
    const looked = this.memory.origin.look(
      { ...this.source, status: this.applier.latest.status },
      { ...this.looking, known },
    );
    const ended = looked.catch(() => {});
    // `upkeep` meets the same errors again, and reports them.
    while (!this.source.spec.suspend && !(await settlesWithin(ended, SLOW_FETCH_MS)))
      await this.#revert().catch(() => {});
    return looked;
  }

  async #look(): Promise<void> {
    const { memory, source } = this;
    // Set first, so that a change that is reported during the look is not forgotten.
    memory.lookAt = monotonicNow() + memory.origin.intervalMs(source);
    memory.recallFailure = undefined;
    try {
      const snapshot = await this.#fetch(memory.snapshot);
      // A revision that was refused is checked again, as what it ran into may have changed.
      if (memory.failure) memory.retryAt = 0;
      Object.assign(memory, { snapshot, attemptedRevision: snapshot.revision, failure: undefined });
      if (memory.applied?.revision === snapshot.revision) memory.lastSuccessTime = new Date().toISOString();
    } catch (error) {
      if (error instanceof Interrupted) memory.lookAt = 0;
      if (error instanceof Interrupted) throw error;
      this.#noteUnreadable(error);
    }
    memory.answers.noteLook(memory.snapshot, memory.reader);
  }

  #noteUnreadable(error: unknown): void {
    const { memory, source } = this;
    memory.snapshot = undefined;
    memory.failure = unreadable(source, error);
    if (error instanceof BadRevision) memory.attemptedRevision = error.revision;
    else this.#lookAgainSoon();
  }

  #lookAgainSoon(): void {
    const { memory, source } = this;
    memory.lookAt = monotonicNow() + Math.min(memory.origin.intervalMs(source), REFETCH_MS);
  }

  async #attempt(snapshot: Snapshot): Promise<void> {
    const { memory, applier, source } = this;
    const { revision } = snapshot;
    let documents: SourceDocument[] = [];
    let [declared, doomed]: [ReadonlySet<string>, Pruning['doomed']] = [new Set(), []];
    const guard = (ids: ReadonlySet<string>): void => {
      const looked = applier.inventory.filter((entry) => !isExcluded(snapshot, entry));
      const pruning = planPruning(looked, ids, source.spec, applier.lookup);
      assertRemovedOnPurpose(snapshot, memory.reader, pruning);
      assertNoMassDeletion(source, revision, pruning);
      [declared, doomed] = [ids, pruning.doomed];
    };
    // Until it has ended one way or the other, the attempt stays due.
    memory.retryAt = 0;
    try {
      documents = await this.#documentsOf(snapshot);
      const redirection = redirectionBy(source, revision, documents, memory.redirections);
      const { applied, warnings } = await applier.apply(documents, { revision, guard });
      if (redirection) memory.redirections.add(redirection);
      else memory.redirections.clear();
      const lostKeys = applier.lostKeyWarnings(applied, doomed);
      memory.warnings = firstProblems(locateProblems([...lostKeys, ...warnings], documents, 'warning'));
      await this.#publishApplied(
        revision,
        afterApplying(applier.inventory, declared, doomed),
        doomed.length > 0,
      );
      memory.applied = {
        revision,
        settings: this.#settings,
        documents: new Map(
          applied.map(({ object }, index) => [describeObject(object), documents[index] as SourceDocument]),
        ),
      };
      memory.verified.clear();
      for (const { object } of applied) memory.verified.set(describeObject(object), object.metadata);
      Object.assign(memory, { failure: undefined, recallFailure: undefined });
    } catch (error) {
      if (error instanceof DamagedCopy) throw error;
      memory.failure = failureOf(error, revision, documents);
    }
    const isPassing = memory.failure?.reason === 'Conflict' || memory.failure?.reason === 'ApplyFailed';
    memory.retryAt = isPassing ? monotonicNow() + RETRY_MS : Number.POSITIVE_INFINITY;
  }

  async #publishApplied(revision: string, inventory: InventoryEntry[], isRemoving: boolean): Promise<void> {
    const { memory, applier } = this;
    const { status } = applier.latest;
    memory.lastSuccessTime = new Date().toISOString();
    const news = {
      attemptedRevision: revision,
      appliedRevision: revision,
      appliedWith: this.#settings,
      inventory,
      offer: offerFor(inventory, isRemoving ? randomUUID() : status?.offer),
    };
    if (sameJson({ ...status, ...news }, status)) return;
    if (isRemoving) this.#markOffer({ ...applier.latest, status: status && { ...status, inventory } });
    await applier.publish(
      { ...news, lastSuccessTime: memory.lastSuccessTime, problems: memory.problems },
      memory.pacer.pace(applier.progress(news), monotonicNow()),
    );
  }

  #documentsOf(snapshot: Snapshot): Promise<SourceDocument[]> {
    return documentsOf(
      snapshot,
      this.memory.reader,
      this.applier.inventory,
      this.source.spec,
      this.looking.signal,
    );
  }

  /** A new daemon that finds the newest revision unusable still needs the applied one, to revert to. */
  async #recall(): Promise<void> {
    const { memory, source } = this;
    const { appliedRevision: revision, appliedWith } = source.status ?? {};
    if (memory.applied || !revision || appliedWith !== this.#settings || !memory.origin.recall) return;
    if (memory.recallFailure) return;
    try {
      const snapshot = await memory.origin.recall(source, revision, this.looking.signal);
      const documents = (await this.#documentsOf(snapshot)).map(
        (document) => [describeObject(document.value as KedgeObject), document] as const,
      );
      memory.applied = { revision, settings: '', documents: new Map(documents) };
    } catch (error) {
      if (error instanceof Interrupted) throw error;
      memory.recallFailure = messageOf(error);
      if (error instanceof DamagedCopy) this.#lookAgainSoon();
    }
  }

  async #revert(): Promise<void> {
    const { applied, verified } = this.memory;
    if (!applied) return;
    const suspects = this.applier.inventory.flatMap((entry) => {
      const [now, then] = [this.applier.stored(entry)?.metadata, verified.get(idOf(entry))];
      const isSame =
        now &&
        now.uid === then?.uid &&
        now.generation === then.generation &&
        !now.ownerReferences &&
        sameJson([now.labels, now.annotations], [then.labels, then.annotations]);
      // One that is being deleted is put back once it has gone.
      return isSame || entry.leaving || now?.deletionTimestamp
        ? []
        : (applied.documents.get(idOf(entry)) ?? []);
    });
    if (suspects.length === 0) return;
    const result = await this.applier.apply(suspects, { revision: applied.revision, isRevert: true });
    for (const { object } of result.applied) verified.set(describeObject(object), object.metadata);
  }
}
