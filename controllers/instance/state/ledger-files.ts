import { appendFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { InstanceReport, ResourceFailure } from '../../../crds/instance.js';
import type { Request, RequestResult } from '../../../crds/orders.js';
import type { ReplicationRecord } from '../../../crds/replication.js';
import type { FencePlan } from '../../../src/cluster/fencing/fence-plans.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { LastRun } from '../../../src/drivers/driver.js';
import type { SyncRecord } from '../../../src/drivers/replication.js';
import { hasCode, KedgeError, messageOf } from '../../../src/errors.js';
import { replaceFile, replaceFileDurably } from '../../../src/host/system/files.js';
import { bootFolder, type Paths } from '../../../src/host/system/paths.js';
import { readState, serializeState } from '../../../src/host/system/state-file.js';
import { isEmpty } from '../../../src/util/records.js';
import type { Backoff } from '../model/backoff.js';
import type {
  CommandRecord,
  CrashRecord,
  ProvisionRecord,
  StartRecord,
  TaskRunRecord,
} from '../model/records.js';
import type { ResourceConfig } from '../model/resource-config.js';

// The two files of a ledger. Their keys are a released format, and never change.

/** The file starts anew at this size, unless it holds fewer states than this. Replacing it makes ext4 flush it. */
const [MOST_RUN_FILE_BYTES, FEWEST_RUN_FILE_STATES] = [64 * 1024, 8];

const fileOf = ({ namespace, kind, name }: ObjectPath): string => `${namespace}+${kind}+${name}.json`;

/** What runs. It is kept for one boot, and so need not be flushed. */
export interface RunState {
  /** The instance's `UID/GENERATION`, to which the backoffs belong. */
  intent?: string;
  started: Record<string, StartRecord>;
  setbacks: Record<string, Backoff>;
  restarts: Record<string, number>;
  crashes?: Record<string, CrashRecord>;
  /** The runs of tasks that are under way, by an id of their own. */
  runs: Record<string, TaskRunRecord>;
  commands?: CommandRecord[];
  /** The latest request that has ended, and the generation that it came with. */
  request?: RequestResult & { action: Request['action']; intent?: string; failure?: ResourceFailure };
  /** The id of the request whose stops are done. */
  stoppedFor?: string;
  /** The generation in which a monitor action was last taken. */
  monitorActedFor?: string;
  /** The resource for which a monitor action is stopping the instance, until that is done. */
  monitorStopsFor?: string;
  /** The generation in which a spare has tried to provision. */
  provisionedFor?: string;
  /** Of a Volume: the resources of consumers that keep it up here, each as `PATH RID`. */
  heldBy?: string[];
  /** For the guard, while the instance is exclusive and has anything started. */
  holding?: FencePlan;
  /** The newest record that this node has acted on, for a daemon that starts without the store. */
  replication?: ReplicationRecord;
  /** The term in which this node was last promoted, and whether it has since given the role up in good order. */
  promotion?: { term: number; isGivenUp?: boolean };
  /** On the wall clock. */
  snoozedUntil?: number;
}

/** What is on the disks, and when jobs last ran. It is flushed, and outlives the object, as a deletion keeps data. */
export interface DurableState {
  provisioned: Record<string, ProvisionRecord>;
  places: Record<string, string[]>;
  lastRuns: Record<string, LastRun>;
  syncs: Record<string, SyncRecord>;
  /** Of a Volume: the turn in which it was last started here. */
  turn?: number;
  /** Of a Volume: the first start that its data here descends from. */
  origin?: string;
  copies?: InstanceReport['copies'];
  /** By resource, the SCSI reservations that a stop has left on their disks. */
  leftReservations?: Record<string, { config: ResourceConfig; memo: unknown }>;
}

export class RunFile {
  readonly #file: string;
  #bytes: number;

  constructor(paths: Paths, path: ObjectPath) {
    this.#file = join(bootFolder(paths), fileOf(path));
    this.#bytes = statSync(this.#file, { throwIfNoEntry: false })?.size ?? 0;
  }

  read(): RunState {
    return { started: {}, setbacks: {}, restarts: {}, runs: {}, ...readState<RunState>(this.#file) };
  }

  /** Appends the whole state as one line, which costs a fraction of replacing the file. A reader skips a torn line. */
  write(state: RunState): void {
    const line = `\n${serializeState(state)}`;
    const mostBytes = Math.max(MOST_RUN_FILE_BYTES, FEWEST_RUN_FILE_STATES * line.length);
    const startsAnew = this.#bytes === 0 || this.#bytes + line.length > mostBytes;
    try {
      if (startsAnew) replaceFile(this.#file, line);
      else appendFileSync(this.#file, line, { mode: 0o600 });
    } catch (error) {
      throw cannotWrite(this.#file, error);
    }
    this.#bytes = (startsAnew ? 0 : this.#bytes) + line.length;
  }

  remove(): void {
    rmSync(this.#file, { force: true });
    this.#bytes = 0;
  }
}

export function readDurable(paths: Paths, path: ObjectPath): DurableState {
  const stored = readState<DurableState>(join(paths.ledgers, fileOf(path)));
  return { provisioned: {}, places: {}, lastRuns: {}, syncs: {}, ...stored };
}

export async function writeDurable(paths: Paths, path: ObjectPath, state: DurableState): Promise<void> {
  const file = join(paths.ledgers, fileOf(path));
  const isBlank = isEmpty(state.lastRuns) && !state.leftReservations && !tellsOfData(state);
  if (isBlank) return rmSync(file, { force: true });
  await replaceFileDurably(file, serializeState(state)).catch((error: unknown) => {
    throw cannotWrite(file, error);
  });
}

function ledgersIn(folder: string): ObjectPath[] {
  return readdirSync(folder).flatMap((file) => {
    const [, namespace, kind, name] = /^([^+]+)\+([^+]+)\+([^+]+)\.json$/.exec(file) ?? [];
    return namespace && kind && name ? { namespace, kind, name } : [];
  });
}

export const runLedgersIn = (paths: Paths): ObjectPath[] => ledgersIn(bootFolder(paths));
export const durableLedgersIn = (paths: Paths): ObjectPath[] => ledgersIn(paths.ledgers);

function tellsOfData({ provisioned, places, syncs, turn, copies }: DurableState): boolean {
  return !isEmpty(provisioned) || !isEmpty(places) || !isEmpty(syncs) || Boolean(turn || copies);
}

/** Removes the ledger of an object that is long gone, unless it tells of data that is still on the node. */
export function forgetLastRuns(paths: Paths, path: ObjectPath): void {
  if (!tellsOfData(readDurable(paths, path))) rmSync(join(paths.ledgers, fileOf(path)), { force: true });
}

function cannotWrite(file: string, cause: unknown): KedgeError {
  const why = hasCode(cause, 'ENOSPC', 'EDQUOT') ? 'no space is left on its disk' : messageOf(cause);
  return new KedgeError('exhausted', `cannot write ${file}: ${why}`, { cause });
}
