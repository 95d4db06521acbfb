import { TaskScheduler } from './jobs/scheduler.js';
import { Tasks } from './jobs/tasks.js';
import type { LocalInstance } from './local/local-instance.js';
import { Observer } from './local/observations.js';
import { isSync, type SyncPeers } from './model/sync-targets.js';
import { Syncs } from './replication/sender.js';

/** Everything that the controller keeps of one instance from pass to pass. */
export class TrackedInstance {
  readonly observer: Observer;
  readonly tasks: Tasks;
  readonly syncs: Syncs;
  readonly scheduler: TaskScheduler;

  constructor(
    readonly local: LocalInstance,
    readonly wake: () => void,
    readonly shutdown: AbortSignal,
    peers: SyncPeers,
  ) {
    this.observer = new Observer(local, wake);
    this.tasks = new Tasks(local, this.observer, shutdown);
    this.syncs = new Syncs(local, this.observer, peers, shutdown);
    this.scheduler = new TaskScheduler(local, {
      run: (job, options) =>
        isSync(job) ? this.syncs.runScheduled(job, options.plannedAt) : this.tasks.run(job, options),
    });
  }

  close(): void {
    this.observer.close();
    this.scheduler.close();
  }
}
