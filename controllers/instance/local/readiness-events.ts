import type { Severity } from '../../../src/host/logs/syslog.js';
import type { EventNote } from '../../../src/runtime/controller.js';
import { monotonicNow } from '../../../src/util/time.js';
import type { ReadinessRecord } from '../model/records.js';

/** How long a resource may take to become ready before that is worth a warning. */
const SLOW_START_MS = 60_000;
/** After a recovery, so that a probe that flaps causes two events in this time and no more. */
const QUIET_MS = 300_000;

export interface Reporter {
  record(note: EventNote): void;
  log(rid: string, message: string, severity?: Severity): void;
}

/** Says once that a resource is not ready, and once that it has recovered. */
export class ReadinessEvents {
  #hasWarned: boolean;
  #quietUntil = 0;

  constructor(
    private readonly rid: string,
    private readonly reporter: Reporter,
    { isReady, hasBeenReady }: ReadinessRecord,
  ) {
    // An earlier daemon has.
    this.#hasWarned = hasBeenReady && !isReady;
  }

  /** Call after each probe, so that a failure that outlasts the quiet time is told in the end. */
  note({ isReady, hasBeenReady, startedAt, failure }: ReadinessRecord, now = monotonicNow()): void {
    const { rid, reporter } = this;
    if (isReady && this.#hasWarned) {
      [this.#hasWarned, this.#quietUntil] = [false, now + QUIET_MS];
      reporter.log(rid, 'is ready');
      reporter.record({ type: 'Normal', reason: 'ResourceReady', message: `${rid} is ready.` });
    }
    if (isReady || this.#hasWarned || now < this.#quietUntil) return;
    if (!hasBeenReady && now - startedAt < SLOW_START_MS) return;
    this.#hasWarned = true;
    const what = `${hasBeenReady ? 'is not ready' : 'has not become ready'}${failure ? `: ${failure}` : ''}`;
    reporter.log(rid, what, 'warning');
    reporter.record({ type: 'Warning', reason: 'ResourceNotReady', message: `${rid} ${what}.` });
  }
}
