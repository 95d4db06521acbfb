import type { LocalInstance } from './local-instance.js';
import { Observer } from './observer.js';
import { TaskScheduler } from './task-scheduler.js';
import { Tasks } from './tasks.js';

/** Everything that the controller keeps of one instance from pass to pass. */
export class TrackedInstance {
  readonly observer: Observer;
  readonly tasks: Tasks;
  readonly scheduler: TaskScheduler;

  constructor(
    readonly local: LocalInstance,
    wake: () => void,
    shutdown: AbortSignal,
  ) {
    this.observer = new Observer(local, wake);
    this.tasks = new Tasks(local, this.observer, shutdown);
    this.scheduler = new TaskScheduler(local, this.tasks);
  }

  close(): void {
    this.observer.close();
    this.scheduler.close();
  }
}
