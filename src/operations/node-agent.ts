import type { RunOutput, RunRecord } from '../../crds/task-run.js';
import type { ObjectPath } from '../config/language/object-path.js';
import type { TargetGroup } from '../drivers/replication.js';
import type { Link } from '../drivers/sync-link.js';

/** Which instances a shutdown stops. `own` spares those that were running before this daemon started. */
export type DrainScope = 'all' | 'own';

export interface ProcessUsage {
  path: ObjectPath;
  pids: number[];
}

export interface SyncRequest {
  rids?: string[];
  /** Absent for every declared target. */
  groups?: TargetGroup[];
  isFull: boolean;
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
  /** The runs of tasks that this node keeps, oldest first. */
  runHistory(path: ObjectPath): {
    runs: readonly RunRecord[];
    outputOf(id: string): Promise<RunOutput | undefined>;
  };
  /** Runs syncs one after another, or all of the instance's. Rejects if a target was missed. */
  runSyncs(path: ObjectPath, request: SyncRequest): Promise<void>;
  /** Takes a transfer from another member, or rejects with why not. */
  receiveSync(from: string, link: Link): Promise<void>;
  processes(): Promise<ProcessUsage[]>;
}
