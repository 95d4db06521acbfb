import { formatPath } from '../../../src/config/language/object-path.js';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import { after } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import { type BoundResource, takesActions } from '../model/declared.js';
import { isSync } from '../model/sync-targets.js';
import { isTask, type Task, type Tasks } from './tasks.js';

/** Timers are monotonic and schedules follow the wall clock, so a long wait is checked this often. */
const CLOCK_CHECK_MS = 60_000;
/** A moment that was slept through for longer than this, as in a suspend, is missed. */
const MOST_LATE_MS = 5 * 60_000;

interface Appointment {
  /** The schedule and last run that `at` was worked out from. */
  basis: string;
  at: number | undefined;
}

/** A sync has a schedule just as a task does. */
const isJob = (resource: BoundResource): resource is Task => isTask(resource) || isSync(resource);

/** Runs an instance's tasks and syncs by their schedules, for as long as they are started on this node. */
export class TaskScheduler {
  readonly #appointments = new Map<string, Appointment>();
  #cancelTimer: (() => void) | undefined;

  constructor(
    private readonly local: LocalInstance,
    private readonly tasks: Pick<Tasks, 'run'>,
  ) {}

  nextRunOf(rid: string): number | undefined {
    return this.#appointments.get(rid)?.at;
  }

  /** Call whenever what is started or declared may have changed. */
  sync(): void {
    this.#cancelTimer?.();
    const scheduled = this.#scheduledTasks();
    for (const rid of this.#appointments.keys()) {
      if (!scheduled.some(({ config }) => config.rid === rid)) this.#appointments.delete(rid);
    }
    const soonest = Math.min(
      ...scheduled.map((task) => this.#appointmentOf(task).at ?? Number.POSITIVE_INFINITY),
    );
    if (Number.isFinite(soonest))
      this.#cancelTimer = after(Math.min(soonest - Date.now(), CLOCK_CHECK_MS), () => this.#tick());
  }

  close(): void {
    this.#cancelTimer?.();
  }

  #scheduledTasks(): Task[] {
    const { declared, ledger } = this.local;
    if (declared?.object.disable) return [];
    const tasks = [...(declared?.resources.values() ?? [])].filter(takesActions).filter(isJob);
    return tasks.filter(
      ({ config, values }) =>
        values.schedule && !values.confirmation && ledger.run.started[config.rid]?.phase === 'started',
    );
  }

  #appointmentOf({ config: { rid, texts }, values }: Task): Appointment {
    const lastRun = this.local.ledger.lastRuns[rid]?.plannedAt;
    const basis = `${lastRun} ${texts.schedule}`;
    const known = this.#appointments.get(rid);
    if (known?.basis === basis) return known;
    const seed = `${formatPath(this.local.path)} ${rid}`;
    const appointment = {
      basis,
      at: values.schedule && nextRun(values.schedule, { now: Date.now(), lastRun, seed }),
    };
    this.#appointments.set(rid, appointment);
    return appointment;
  }

  #tick(): void {
    for (const task of this.#scheduledTasks()) {
      const { at } = this.#appointmentOf(task);
      if (at === undefined) continue;
      const lateMs = Date.now() - at;
      // A failure is in the log and the events, and nobody waits for this run.
      if (lateMs >= 0 && lateMs < MOST_LATE_MS) this.tasks.run(task, { plannedAt: at }).catch(() => {});
      // A moment that is close is kept, as working it out again could fall just after it.
      else if (Math.abs(lateMs) > CLOCK_CHECK_MS) this.#appointments.delete(task.config.rid);
    }
    this.sync();
  }
}
