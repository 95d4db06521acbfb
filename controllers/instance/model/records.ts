import type { Copy } from '../../../crds/replication.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import type { ProcessIdentity } from '../../../src/host/system/procfs.js';
import type { ResourceConfig } from './resource-config.js';

// What the ledger keeps of each resource and command. These are stored, so their keys never change.

/** `starting` and `stopping` are written before the action, so a daemon that dies leaves a trace. */
export type Phase = 'starting' | 'started' | 'broken' | 'stopping';

export interface StartRecord {
  config: ResourceConfig;
  phase: Phase;
  /** When the start completed, on the monotonic clock. */
  since?: number;
  memo?: unknown;
  /** Absent unless it reads Configs or Secrets at its start. */
  data?: DataRecord;
  /** Absent unless it has a `ready` probe. */
  readiness?: ReadinessRecord;
  /** Of the resource that replicates: what this start of it has been made. */
  role?: RoleRecord;
}

/** From `promoting` on, and until the record goes, the resource may take writes and is fenced. */
export interface RoleRecord {
  term: number;
  phase: 'detached' | 'following' | 'promoting' | 'primary' | 'demoting';
  /** When the phase began, on the monotonic clock. */
  since: number;
  /** What it had when it was detached. */
  copy?: Copy;
}

/** What a `ready` probe last found, for the next daemon to go by until its own has answered. */
export interface ReadinessRecord {
  /** The `since` of the start that this is about. */
  startedAt: number;
  isReady: boolean;
  hasBeenReady: boolean;
  failure?: string;
}

export interface DataRecord {
  /** By path, of what the resource was started with. */
  digests: Record<string, string>;
  /** The instance's `data_digest` when the resource last had no need to restart. Another one is its turn to. */
  turn?: string;
}

/** The deaths of a resource in a row, each of which came soon after its start. */
export interface CrashRecord {
  count: number;
  /** How it last ended. */
  message: string;
}

export interface ProvisionRecord {
  driver: string;
  isComplete: boolean;
  /** Where its data was put. */
  paths?: string[];
  memo?: unknown;
}

/** A trigger or another command that is under way. */
export interface CommandRecord {
  rid: string;
  /** What it is part of. Absent for `pre_monitor_action`. */
  action?: ResourceAction;
  /** Which branch of the resource's commands it is. */
  branch: number;
  /** When its time is up, on the monotonic clock. */
  until?: number;
  /** It must not outlast the node's lease. */
  needsLease?: boolean;
  /** A trigger that is not blocking: the action goes on however it ends. */
  mayFail?: boolean;
  /** Absent while it is about to be launched. */
  process?: ProcessIdentity;
}

/** A run of a task that is under way. */
export interface TaskRunRecord {
  rid: string;
  /** On the monotonic clock. */
  since: number;
  /** How far it has got. The first release noted none. */
  stage?: 'pre' | 'command' | 'post' | 'on_error';
}

export interface DataPlaces {
  provisioned: Readonly<Record<string, ProvisionRecord>>;
  /** By resource, where else its data is: behind links, in what Kedge did not provision, or at a former path. */
  places?: Readonly<Record<string, string[]>>;
}
