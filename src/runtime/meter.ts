import type { Controller, Outcome } from './controller.js';
import type { WorkQueue } from './work-queue.js';

/** What the runtime tells of its work, if anyone asks for metrics. */
export interface RuntimeMeter {
  /** Returns what to call when the controller has stopped. */
  started(controller: Controller<never>, queue: WorkQueue): () => void;
  passEnded(controller: Controller<never>, outcome: Outcome, ms: number): void;
}
