import { conditionsFor } from '../../../crds/conditions.js';
import { type Instance, instanceKind } from '../../../crds/instance.js';
import { hasCode } from '../../../src/errors.js';
import type { Pass } from '../../../src/runtime/controller.js';
import { objectKey } from '../../../src/store/objects.js';
import { monotonicNow } from '../../../src/util/time.js';
import type { StatusInput } from './condition.js';
import { reportOf } from './report.js';

/** Work that ends sooner than this is reported only by its result, which saves two writes a start. */
const PROGRESS_DELAY_MS = 40;
/** Among many passes, work is slow for want of the processor, which reports of progress would take more of. */
const DELAY_FOR_EACH_PASS_MS = 10;
/** A report lists every resource, so a large instance reports less often. */
const DELAY_FOR_EACH_RESOURCE_MS = 2;
const LONGEST_DELAY_MS = 3000;
/** How long the store may still hold a pass up once the next has work waiting. */
const HURRIED_MS = 200;

/** Writes one pass's statuses in order, without ever making the work wait for the store. */
export class StatusPublisher {
  #timer: NodeJS.Timeout | undefined;
  #dueAt = 0;
  #writing: Promise<unknown> = Promise.resolve();
  #hurry = (): void => {};
  readonly #hurried = new Promise<false>((resolve) => {
    this.#hurry = () => setTimeout(resolve, HURRIED_MS, false).unref();
  });

  constructor(
    private readonly pass: Pass,
    private readonly instance: Instance,
    private readonly resourceCount: () => number = () => 0,
  ) {}

  /**
   * `describe` is called at the time of writing. A failure to write is left for `finish` to meet.
   * `otherPasses` is how many more are under way on this node.
   */
  progress(describe: () => StatusInput, otherPasses = 0): void {
    const ownMs = Math.max(PROGRESS_DELAY_MS, DELAY_FOR_EACH_RESOURCE_MS * this.resourceCount());
    const usualMs = Math.min(ownMs + DELAY_FOR_EACH_PASS_MS * otherPasses, LONGEST_DELAY_MS);
    const delayMs = this.#isAwaited ? 0 : usualMs;
    if (this.#timer && this.#dueAt <= monotonicNow() + delayMs) return;
    clearTimeout(this.#timer);
    this.#dueAt = monotonicNow() + delayMs;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      const report = reportOf(describe());
      this.#writing = this.#writing.then(() => this.#write(report)).catch(() => {});
    }, delayMs);
  }

  /** Writes at once. The pass may not have acted on its generation yet, so this does not say that it has. */
  interject(input: StatusInput): void {
    const report = reportOf(input);
    this.#writing = this.#writing.then(() => this.#write(report, { isInterjected: true })).catch(() => {});
  }

  hurry(): void {
    this.#hurry();
  }

  /**
   * Drops progress that is not written yet, and writes the input if one is given. Returns false if
   * it was hurried, and did not see the write end.
   */
  async finish(input?: StatusInput): Promise<boolean> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const written = this.#writing.then(() => input && this.#write(reportOf(input)));
    this.#writing = written.catch(() => {});
    return Promise.race([written.then(() => true), this.#hurried]);
  }

  /** No node takes writes until the leader has heard that the old primary is down, and the new one up. */
  get #isAwaited(): boolean {
    const { replication, node } = this.instance.spec;
    return (
      replication?.primary === node && (replication.phase === 'demoting' || replication.phase === 'promoting')
    );
  }

  async #write(
    { report, condition }: ReturnType<typeof reportOf>,
    { isInterjected = false } = {},
  ): Promise<void> {
    const { uid, generation } = this.instance.metadata;
    // The first reading of the store causes another pass.
    if (!this.pass.isStoreRead) return;
    const latest = this.pass.get(instanceKind, objectKey(this.instance.metadata));
    if (latest?.metadata.uid !== uid) return;
    const observedGeneration = (isInterjected && latest.status?.observedGeneration) || generation;
    const conditions = conditionsFor(condition, latest.status?.conditions, new Date());
    await this.pass
      .writeStatus(latest, { observedGeneration, conditions, ...report })
      .catch((error: unknown) => {
        // Whoever won the race changed the spec, and so has caused another pass.
        if (!hasCode(error, 'conflict')) throw error;
      });
  }
}
