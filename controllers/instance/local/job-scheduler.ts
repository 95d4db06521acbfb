import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import { after } from '../../../src/util/time.js';
import type { Declared } from '../model/declared.js';
import { type Job, scheduledJobsOf } from '../model/jobs.js';
import type { DataLedger } from '../state/data-ledger.js';
import type { Ledger } from '../state/ledger.js';

/** Timers are monotonic and schedules follow the wall clock, so a long wait is checked this often. */
const CLOCK_CHECK_MS = 60_000;
/** A moment that was slept through for longer than this, as in a suspend, is missed. */
const MOST_LATE_MS = 5 * 60_000;

interface Appointment {
  /** The schedule and last run that `at` was worked out from. */
  basis: string;
  at: number | undefined;
}

interface Owner {
  path: ObjectPath;
  declared: Declared | undefined;
  ledger: Pick<Ledger, 'started'>;
  dataLedger: Pick<DataLedger, 'state'>;
}

/** Runs an instance's tasks and syncs by their schedules, for as long as they are started on this node. */
export class JobScheduler {
  readonly #appointments = new Map<string, Appointment>();
  #cancelTimer: (() => void) | undefined;

  constructor(
    private readonly local: Owner,
    private readonly run: (job: Job, plannedAt: number) => Promise<void>,
  ) {}

  nextRunOf(rid: string): number | undefined {
    const job = this.#scheduledJobs().find(({ config }) => config.rid === rid);
    return job && this.#appointmentOf(job).at;
  }

  /** Call whenever what is started or declared may have changed. */
  reschedule(): void {
    this.#cancelTimer?.();
    const scheduled = this.#scheduledJobs();
    for (const rid of this.#appointments.keys()) {
      if (!scheduled.some(({ config }) => config.rid === rid)) this.#appointments.delete(rid);
    }
    const soonest = Math.min(
      ...scheduled.map((job) => this.#appointmentOf(job).at ?? Number.POSITIVE_INFINITY),
    );
    if (Number.isFinite(soonest))
      this.#cancelTimer = after(Math.min(soonest - Date.now(), CLOCK_CHECK_MS), () => this.#tick());
  }

  close(): void {
    this.#cancelTimer?.();
  }

  #scheduledJobs(): Job[] {
    const { declared, ledger } = this.local;
    return scheduledJobsOf(declared).filter((job) => ledger.started[job.config.rid]?.phase === 'started');
  }

  #appointmentOf({ config: { rid, texts }, values }: Job): Appointment {
    const lastRun = this.local.dataLedger.state.lastRuns[rid]?.plannedAt;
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
    for (const job of this.#scheduledJobs()) {
      const { at } = this.#appointmentOf(job);
      if (at === undefined) continue;
      const lateMs = Date.now() - at;
      // A failure is in the log and the events, and nobody waits for this run.
      if (lateMs >= 0 && lateMs < MOST_LATE_MS) this.run(job, at).catch(() => {});
      // A moment that is close is kept, as working it out again could fall just after it.
      else if (Math.abs(lateMs) > CLOCK_CHECK_MS) this.#appointments.delete(job.config.rid);
    }
    this.reschedule();
  }
}
