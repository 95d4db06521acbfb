import type { Source, SourceStatus } from '../../crds/source.js';
import { Interrupted } from '../../src/errors.js';
import { RevisionReader } from '../../src/sources/revision-reader.js';
import { MissingFolder, type Snapshot } from '../../src/sources/snapshot.js';
import { monotonicNow } from '../../src/util/time.js';
import { type Declared, declaredIn, isAnyLeaving, offersTo, UNREADABLE, wantsOf } from './handover.js';

/** How soon a source that could not answer reads its files again. */
const REREAD_MS = 15_000;

export type Answer = Pick<SourceStatus, 'wants' | 'answered'>;

/** A source's side of the handovers that other sources offer. It reads, and never applies. */
export class Answers {
  /** When to try again the offers that it could not answer. */
  #retryAt = Number.POSITIVE_INFINITY;
  /** When a suspended source, which does not look by itself, sees whether it still wants what is kept for it. */
  #recheckAt = Number.POSITIVE_INFINITY;
  #tried: ReadonlySet<string> = new Set();
  /** The newest files that have been seen, by a sync or for an answer. */
  #newest: { snapshot?: Snapshot; reader: RevisionReader; declared?: Declared } | undefined;

  /** On the monotonic clock. */
  get dueAt(): number {
    return Math.min(this.#retryAt, this.#recheckAt);
  }

  /** Takes what a sync has found, with the reader that has it decoded already. */
  noteLook(snapshot: Snapshot | undefined, reader: RevisionReader): void {
    if (snapshot !== this.#newest?.snapshot) this.#newest = { snapshot, reader };
    if (this.#tried.size > 0) this.#retryAt = 0;
  }

  /** An offer is answered only from files that `look` has found after it was made. */
  async update(
    source: Source,
    others: readonly Source[],
    look: () => Promise<Snapshot>,
    signal: AbortSignal,
  ): Promise<Answer> {
    const offers = offersTo(source, others);
    const isDue = offers.some(({ id }) => !this.#tried.has(id) || monotonicNow() >= this.#retryAt);
    const isRecheckDue = monotonicNow() >= this.#recheckAt;
    if (isDue || isRecheckDue) await this.#lookAnew(look);
    const declared = others.length > 0 ? await this.#declared(source, signal) : UNREADABLE;
    const wanted = wantsOf(source, others, declared);
    const wants = wanted.length > 0 ? wanted : undefined;
    if (!source.spec.suspend || !isAnyLeaving(wanted, others)) this.#recheckAt = Number.POSITIVE_INFINITY;
    else if (isRecheckDue || !Number.isFinite(this.#recheckAt)) this.#recheckAt = monotonicNow() + REREAD_MS;
    if (offers.length === 0) [this.#tried, this.#retryAt] = [new Set(), Number.POSITIVE_INFINITY];
    if (!isDue) return { wants };

    const answerable = offers.filter(({ takesDoubt }) => takesDoubt || declared.isWhole);
    this.#tried = new Set(offers.filter((offer) => !answerable.includes(offer)).map(({ id }) => id));
    this.#retryAt = this.#tried.size > 0 ? monotonicNow() + REREAD_MS : Number.POSITIVE_INFINITY;
    if (answerable.length === 0) return { wants };
    // Answers to offers that have ended are dropped only now, as that is not worth a write of its own.
    const standing = source.status?.answered?.filter((id) =>
      others.some(({ status }) => status?.offer === id),
    );
    return { wants, answered: [...(standing ?? []), ...answerable.map(({ id }) => id)] };
  }

  async #lookAnew(look: () => Promise<Snapshot>): Promise<void> {
    const reader = new RevisionReader();
    try {
      this.#newest = { snapshot: await look(), reader };
    } catch (error) {
      const declared = error instanceof MissingFolder ? { ids: new Set<string>(), isWhole: true } : undefined;
      this.#newest = { reader, declared: declared ?? unlessInterrupted(error) };
    }
  }

  async #declared({ status }: Source, signal: AbortSignal): Promise<Declared> {
    const newest = this.#newest;
    if (!newest?.snapshot) return newest?.declared ?? UNREADABLE;
    const manifestFiles = (): Set<string> => new Set(status?.inventory.map(({ file }) => file));
    newest.declared ??= await newest.reader
      .read(newest.snapshot, manifestFiles(), signal)
      .then(declaredIn, unlessInterrupted);
    return newest.declared ?? UNREADABLE;
  }
}

/** The source's own sync reports why it cannot be read. */
function unlessInterrupted(error: unknown): undefined {
  if (error instanceof Interrupted) throw error;
  return undefined;
}
