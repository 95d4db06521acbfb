import type { ObjectPath } from '../config/object-path.js';

/** Which instances a shutdown stops. `own` spares those that were running before this daemon started. */
export type DrainScope = 'all' | 'own';

export interface ProcessUsage {
  path: ObjectPath;
  pids: number[];
}

/** What the daemon asks of the controller that runs this node's instances, beside the store. */
export interface NodeAgent {
  /** Stops instances and keeps them stopped until the daemon ends. Returns why any would not stop. */
  drain(scope: DrainScope, signal: AbortSignal): Promise<string[]>;
  /** Looks at all of an instance's resources, and resolves once its status is written. */
  refresh(path: ObjectPath, signal: AbortSignal): Promise<void>;
  /** Runs tasks one after another, or all of the instance's. Rejects with the first failure of a required one. */
  runTasks(
    path: ObjectPath,
    options: { rids?: string[]; environment: Record<string, string>; isConfirmed: boolean },
  ): Promise<void>;
  processes(): Promise<ProcessUsage[]>;
}
