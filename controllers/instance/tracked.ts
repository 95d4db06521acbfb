import type { LocalInstance } from './local-instance.js';
import { Observer } from './observer.js';
import { isSync, type SyncPeers } from './sync-facts.js';
import { Syncs } from './syncs.js';
import { TaskScheduler } from './task-scheduler.js';
import { Tasks } from './tasks.js';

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
