import { type ActiveCondition, conditionsFor } from '../../crds/conditions.js';
import { definitionKind } from '../../crds/definition.js';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import {
  type InventoryEntry,
  SOURCE_KINDS,
  type Source,
  type SourceStatus,
  shortRevision,
} from '../../crds/source.js';
import { describeUsers } from '../../src/config/in-use.js';
import { describeObject } from '../../src/config/language/object-path.js';
import { hasCode, type IndexedProblem } from '../../src/errors.js';
import { ApplyMode } from '../../src/gen/kedge/v1/object_service.js';
import { kindIn } from '../../src/kinds/defined-kinds.js';
import type { SourceDocument } from '../../src/manifest/document.js';
import { catchUp, type WriteContext, type WriteServices } from '../../src/operations/context.js';
import { type Applied, applyAll } from '../../src/operations/objects/apply.js';
import { DataUsers, isData, lostKeyWarnings } from '../../src/operations/objects/data-users.js';
import { beginDeletion } from '../../src/operations/objects/delete.js';
import type { Pass } from '../../src/runtime/controller.js';
import { objectKey } from '../../src/store/objects.js';
import { monotonicNow } from '../../src/util/time.js';
import { writeContextOf } from './caller.js';
import { conflictOver, type Fate, fatesOf, offerFor } from './handover.js';
import { idOf, isFrozen, isPrunable, type Lookup, withEntries } from './inventory.js';
import type { SourceMemory } from './memory.js';
import { type Progress, progressOf } from './progress.js';

/** One pass's writes for a source. Objects pass the same gate as an API call's, with the source's role. */
export class SourceApplier {
  readonly #api: WriteContext;

  constructor(
    private readonly source: Source,
    private readonly kind: Kind<Source>,
    private readonly pass: Pass,
    private readonly memory: SourceMemory,
    services: WriteServices,
  ) {
    this.#api = writeContextOf(source, services);
  }

  get latest(): Source {
    const latest = this.pass.get(this.kind, objectKey(this.source.metadata));
    return latest?.metadata.uid === this.source.metadata.uid ? latest : this.source;
  }

  get inventory(): InventoryEntry[] {
    return this.latest.status?.inventory ?? [];
  }

  get others(): Source[] {
    return SOURCE_KINDS.flatMap((kind) => this.pass.list(kind)).filter(
      ({ metadata }) => metadata.uid !== this.source.metadata.uid,
    );
  }

  /** Of the stored status, with any news that is about to be published. */
  progress(news: Partial<SourceStatus> = {}): Progress {
    const { latest } = this;
    const status = latest.status && { ...latest.status, ...news };
    const fateOf = this.#fates({ ...latest, status });
    const versionOf = (namespace: string | undefined, path: string): string | undefined => {
      const [kind = '', name = ''] = path.split('/');
      return this.stored({ kind, namespace, name })?.metadata.resourceVersion;
    };
    return progressOf(status?.inventory ?? [], status?.appliedRevision, {
      lookup: this.lookup,
      hasStatus: (kind) => kindIn(this.pass, kind)?.hasStatus ?? false,
      fateOf,
      versionOf,
    });
  }

  stored({
    kind,
    namespace,
    name,
  }: Pick<InventoryEntry, 'kind' | 'namespace' | 'name'>): KedgeObject | undefined {
    const known = kindIn(this.pass, kind);
    return known && this.pass.get(known, objectKey({ namespace, name }));
  }

  readonly lookup: Lookup = (entry) => {
    const object = this.stored(entry);
    return object?.metadata.uid === entry.uid ? object : undefined;
  };

  async publish(fields: Partial<SourceStatus>, condition?: ActiveCondition): Promise<void> {
    const { latest } = this;
    const { observedGeneration = 0, conditions = [], message = '', inventory = [] } = latest.status ?? {};
    const summary = condition && {
      observedGeneration: this.source.metadata.generation,
      conditions: conditionsFor(condition, conditions, new Date()),
      message: condition.message,
    };
    await this.pass.writeStatus(latest, {
      ...latest.status,
      observedGeneration,
      conditions,
      message,
      inventory,
      ...summary,
      ...fields,
    });
  }

  /** `guard` sees what the documents declare once they are known to be valid, and may refuse them. */
  async apply(
    documents: readonly SourceDocument[],
    {
      revision,
      isRevert = false,
      guard,
    }: { revision: string; isRevert?: boolean; guard?(declared: ReadonlySet<string>): void },
  ): Promise<{ applied: Applied[]; warnings: IndexedProblem[] }> {
    const beforeCommit = async (planned: readonly Applied[]): Promise<void> => {
      const entries = planned.map(({ object: { kind, metadata }, previous }, index): InventoryEntry => {
        const { namespace, name, uid } = metadata;
        return { kind, namespace, name, uid, file: documents[index]?.file ?? '', adopted: previous && true };
      });
      const declared = new Set(entries.map(idOf));
      const conflict = conflictOver(declared, this.others);
      if (conflict && !isRevert) await this.#yieldWanted(declared);
      if (conflict) throw conflict;
      guard?.(declared);
      // On record before it exists, so that no crash leaves an object that nobody knows to prune.
      await this.publish({ inventory: withEntries(this.inventory, entries) });
    };
    const from = shortRevision(revision);
    const note = isRevert
      ? ({
          type: 'Warning',
          reason: 'Reverted',
          message: `It was changed or deleted by hand, and is put back as in ${from}.`,
        } as const)
      : undefined;
    const result = await applyAll(this.#api, documents, {
      mode: ApplyMode.UNSPECIFIED,
      signal: this.pass.signal,
      beforeCommit,
      note,
      isRevert,
      disowns: true,
      origin: from,
    });
    await catchUp(this.#api, this.pass.signal);
    return result;
  }

  /** Begins to delete what is leaving and unwanted, and drops from the inventory what has gone or been taken. */
  async prune(isSure = async (): Promise<boolean> => true): Promise<void> {
    const leaving = this.inventory.filter((entry) => entry.leaving);
    if (leaving.length === 0) return;
    const { spec, orders } = this.source;
    const waiting = leaving.filter(
      (entry) => this.lookup(entry) && !this.lookup(entry)?.metadata.deletionTimestamp,
    );
    // The settings may have changed since these left. What is no longer the source's to delete is let go.
    const isDue = (entry: InventoryEntry): boolean =>
      Boolean(spec.prune || orders?.cascade) &&
      isPrunable(entry, spec, this.lookup) &&
      this.#api.caller.has('admin', entry.namespace);
    const fateOf = this.#fates(this.latest);
    const released = new Set(
      waiting.filter((entry) => !isDue(entry) || fateOf(entry).type === 'taken').map(idOf),
    );
    const due = waiting.filter(
      (entry) =>
        isDue(entry) &&
        fateOf(entry).type === 'unwanted' &&
        (orders?.cascade || !isFrozen(this.lookup(entry))),
    );
    if (due.length > 0 && !(await isSure())) return;
    const pruned = due.flatMap((entry) => this.lookup(entry) ?? []);
    // A definition is refused while it has objects.
    const isDefinition = ({ kind }: InventoryEntry): boolean => kind === definitionKind.name;
    for (const some of [due.filter((entry) => !isDefinition(entry)), due.filter(isDefinition)])
      await Promise.all(some.map((entry) => this.#delete(entry)));
    await catchUp(this.#api, this.pass.signal);
    this.#warnOfUsers(pruned);
    const inventory = this.inventory.filter(
      (entry) => !entry.leaving || (this.lookup(entry) && !released.has(idOf(entry))),
    );
    await this.publish({ inventory, offer: offerFor(inventory, this.latest.status?.offer) });
  }

  /** Of keys that an apply has removed, and that something which is not about to be pruned uses. */
  lostKeyWarnings(applied: readonly Applied[], doomed: readonly InventoryEntry[]): IndexedProblem[] {
    return lostKeyWarnings(
      this.#api,
      applied,
      doomed.flatMap((entry) => this.lookup(entry) ?? []),
    );
  }

  #warnOfUsers(pruned: readonly KedgeObject[]): void {
    const users = new DataUsers(this.#api.mirror, this.#api.evalContext(), this.#api.catalog);
    for (const object of pruned.filter(isData)) {
      const left = users.of(object);
      if (left.length === 0) continue;
      const message = `${describeObject(object)} is pruned, but ${describeUsers(left)}.`;
      this.pass.record(this.source, { type: 'Warning', reason: 'PrunedInUse', message });
    }
  }

  #fates(source: Source): (entry: InventoryEntry) => Fate {
    let fates: ReturnType<typeof fatesOf> | undefined;
    // Most passes have nothing that is leaving, and need not index the other inventories.
    return (entry) => {
      const now = monotonicNow();
      fates ??= fatesOf(source, this.others, now >= this.memory.overdueAt(source, now));
      return fates(entry);
    };
  }

  async #delete({ kind, namespace = '', name, uid }: InventoryEntry): Promise<void> {
    await beginDeletion(this.#api, { ref: { kind, namespace, name }, uid }, this.pass.signal).catch(
      (error: unknown) => {
        if (!hasCode(error, 'not-found')) throw error;
      },
    );
  }

  /** Two sources that exchange objects would each wait for the other. So one that waits lets go, deleting nothing. */
  async #yieldWanted(declared: ReadonlySet<string>): Promise<void> {
    const wanted = new Set(this.others.flatMap(({ status }) => status?.wants ?? []));
    const inventory = this.inventory.filter(
      (entry) => entry.leaving || declared.has(idOf(entry)) || !wanted.has(idOf(entry)),
    );
    if (inventory.length === this.inventory.length) return;
    // If the applied revision becomes the newest again, it must take them back.
    if (this.memory.applied) this.memory.applied.settings = '';
    await this.publish({ inventory });
  }
}
