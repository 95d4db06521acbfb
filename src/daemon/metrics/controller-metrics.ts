import { Counter, Histogram, type Registry } from 'prom-client';
import type { Controller, Outcome } from '../../runtime/controller.js';
import type { RuntimeMeter } from '../../runtime/meter.js';
import { KEY_PHASES, type WorkQueue } from '../../runtime/work-queue.js';
import { sampledGauge } from './sampled-gauge.js';

const OUTCOMES: Outcome['type'][] = ['done', 'again', 'retry', 'stalled'];
/** A pass that starts or stops a resource lasts as long as that does. */
const BUCKET_SECONDS = [0.001, 0.01, 0.1, 1, 10, 100];

/** Passes, queues and sync ages, by controller. */
export class ControllerMetrics implements RuntimeMeter {
  readonly #running = new Map<Controller, WorkQueue>();
  readonly #passes: Counter<'controller' | 'outcome'>;
  readonly #durations: Histogram<'controller'>;

  constructor(registry: Registry) {
    this.#passes = new Counter({
      name: 'kedge_reconciles_total',
      help: 'Passes of the controllers on this node, by how they ended.',
      labelNames: ['controller', 'outcome'],
      registers: [registry],
    });
    this.#durations = new Histogram({
      name: 'kedge_reconcile_duration_seconds',
      help: 'How long those passes took.',
      labelNames: ['controller'],
      buckets: BUCKET_SECONDS,
      registers: [registry],
    });
    sampledGauge(
      registry,
      'kedge_queue_keys',
      "The keys in each controller's queue, by phase.",
      ['controller', 'phase'],
      (set) => {
        for (const [{ name }, queue] of this.#running)
          for (const phase of KEY_PHASES) set([name, phase], queue.count(phase));
      },
    );
    sampledGauge(
      registry,
      'kedge_sync_age_seconds',
      'The age of the oldest replica that this node sends to, or of the source that it read longest ago.',
      ['controller'],
      (set) => {
        for (const controller of this.#running.keys()) {
          const times = controller.syncTimes?.() ?? [];
          if (times.length > 0)
            set([controller.name], (Date.now() - times.reduce((a, b) => Math.min(a, b))) / 1000);
        }
      },
    );
  }

  started(controller: Controller, queue: WorkQueue): () => void {
    // A series that begins at 1 would hide its first increase.
    for (const outcome of OUTCOMES) this.#passes.inc({ controller: controller.name, outcome }, 0);
    this.#running.set(controller, queue);
    return () => this.#running.delete(controller);
  }

  passEnded({ name: controller }: Controller, { type: outcome }: Outcome, ms: number): void {
    this.#passes.inc({ controller, outcome });
    this.#durations.observe({ controller }, ms / 1000);
  }
}
