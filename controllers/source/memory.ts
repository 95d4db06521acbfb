import type { KedgeObject } from '../../crds/meta.js';
import type { Source } from '../../crds/source.js';
import type { SourceDocument } from '../../src/manifest/document.js';
import { RevisionReader } from '../../src/sources/revision-reader.js';
import type { Snapshot } from '../../src/sources/snapshot.js';
import { Answers } from './answers.js';
import type { Failure } from './condition.js';
import { PATIENCE_MS } from './handover.js';
import type { Origin } from './origins.js';
import { ProgressPacer } from './progress.js';

/** What the controller keeps of one source from pass to pass. A new daemon does without. */
export class SourceMemory {
  readonly reader = new RevisionReader();
  readonly answers = new Answers();
  readonly pacer = new ProgressPacer();
  /** The generation and the digest of the spec that were last looked with. */
  generation = 0;
  settings = '';
  /** On the monotonic clock. */
  lookAt = 0;
  retryAt = Number.POSITIVE_INFINITY;
  snapshot: Snapshot | undefined;
  attemptedRevision: string | undefined;
  failure: Failure | undefined;
  /** Why a revert or a prune has failed. */
  upkeepFailure: Failure | undefined;
  /** Why the applied revision could not be read back. That is tried again after each look. */
  recallFailure: string | undefined;
  warnings: string[] = [];
  lastSuccessTime: string | undefined;
  /** The origin's `changeMark` from before the others could answer the present offer. */
  markAtOffer: string | undefined;
  /** The applied revision's documents by object, which drift is reverted to. */
  applied: { revision: string; settings: string; documents: Map<string, SourceDocument> } | undefined;
  /** Each object as it was when it was last found to match its document. */
  readonly verified = new Map<string, KedgeObject['metadata']>();

  /** The latest steps by which the source has pointed itself elsewhere, to tell a circle. */
  readonly redirections = new Set<string>();

  readonly uid: string;
  isSuspended = false;
  readonly #syncedBefore: string | undefined;
  #offer: { id: string; overdueAt: number } | undefined;

  constructor(
    { metadata, status }: Source,
    readonly origin: Origin,
  ) {
    this.uid = metadata.uid;
    this.#syncedBefore = status?.lastSuccessTime ?? metadata.creationTimestamp;
  }

  /** The applied revision's warnings, as the status holds them. */
  get problems(): string[] | undefined {
    return this.warnings.length > 0 ? this.warnings : undefined;
  }

  /** When the source's offer has stood long enough, counted from when this daemon first saw it. */
  overdueAt({ status }: Source, now: number): number {
    if (status?.offer === undefined) return Number.POSITIVE_INFINITY;
    if (this.#offer?.id !== status.offer) this.#offer = { id: status.offer, overdueAt: now + PATIENCE_MS };
    return this.#offer.overdueAt;
  }

  /** One that has never been read counts from its creation. */
  get syncedAt(): number {
    return Date.parse(this.lastSuccessTime ?? this.#syncedBefore ?? '');
  }
}
