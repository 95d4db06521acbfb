import { appendFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { InstanceReport, ResourceFailure } from '../../../crds/instance.js';
import type { Request, RequestResult } from '../../../crds/orders.js';
import type { Holding } from '../../../src/cluster/fencing/fence-plans.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { LastRun } from '../../../src/drivers/driver.js';
import type { SyncRecord } from '../../../src/drivers/replication.js';
import { hasCode, KedgeError, messageOf } from '../../../src/errors.js';
import { replaceFile, replaceFileDurably } from '../../../src/host/system/files.js';
import { bootFolder, type Paths } from '../../../src/host/system/paths.js';
import type { ProcessIdentity } from '../../../src/host/system/procfs.js';
import { readState, serializeState } from '../../../src/host/system/state-file.js';
import { isEmpty, mapValues } from '../../../src/util/records.js';
import type { Setback } from '../model/backoff.js';
import type { ResourceConfig } from '../model/declared.js';

const MOST_RUN_FILE_BYTES = 64 * 1024;

const fileOf = ({ namespace, kind, name }: ObjectPath): string => `${namespace}+${kind}+${name}.json`;

/** `starting` and `stopping` are written before the action, so a daemon that dies leaves a trace. */
export type Phase = 'starting' | 'started' | 'broken' | 'stopping';

export interface StartRecord {
  config: ResourceConfig;
  phase: Phase;
  /** When the start completed, on the monotonic clock. */
  since?: number;
  memo?: unknown;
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

interface RunState {
  /** The instance's uid and generation that the setbacks belong to. */
  intent?: string;
  started: Record<string, StartRecord>;
  setbacks: Record<string, Setback>;
  restarts: Record<string, number>;
  /** The runs of tasks that are under way, by an id of their own. */
  runs: Record<string, { rid: string; since: number }>;
  commands?: CommandRecord[];
  /** The latest request that has ended, and the intent that it came with. */
  request?: RequestResult & { action: Request['action']; intent?: string; failure?: ResourceFailure };
  /** The id of the request whose stops are done. */
  stoppedFor?: string;
  monitorActedFor?: string;
  /** The resource for which a monitor action is stopping the instance, until that is done. */
  monitorStopsFor?: string;
  /** The intent for which a spare has tried to provision. */
  provisionedFor?: string;
  /** Of a Volume: the resources of consumers that keep it up here, each as `PATH RID`. */
  heldBy?: string[];
  /** For the guard, while the instance is exclusive and has anything started. */
  holding?: Holding;
  /** On the wall clock. */
  snoozedUntil?: number;
}

export interface DataPlaces {
  provisioned: Record<string, ProvisionRecord>;
  /** By resource, where else its data is: behind links, in what Kedge did not provision, or at a former path. */
  places?: Record<string, string[]>;
}

interface DurableState extends DataPlaces {
  lastRuns: Record<string, LastRun>;
  /** Of a Volume: the turn in which it was last started here. */
  turn?: number;
  /** Of a Volume: the first start that its data here descends from. */
  origin?: string;
  copies?: InstanceReport['copies'];
  syncs?: Record<string, SyncRecord>;
}

/**
 * What this node has done for one object. It is kept on the node and not in the store, so that
 * resources can be repaired and stopped while the store cannot be written.
 *
 * What runs is kept for one boot and need not be flushed. What was provisioned, and when tasks last
 * ran, is flushed and outlives the object, because a deletion keeps data.
 */
export class Ledger {
  readonly run: RunState;
  readonly provisioned: DurableState['provisioned'];
  readonly lastRuns: DurableState['lastRuns'];
  readonly places: Record<string, string[]>;
  turn: number | undefined;
  origin: string | undefined;
  copies: DurableState['copies'];
  readonly syncs: Record<string, SyncRecord>;
  /** The last attempt to save `run` failed. */
  isUnsaved = false;
  readonly #runFile: string;
  readonly #durableFile: string;
  #runFileBytes: number;
  #flushing: Promise<unknown> = Promise.resolve();

  constructor(
    paths: Paths,
    path: ObjectPath,
    private readonly describeHolding: () => Holding | undefined = () => undefined,
  ) {
    const file = fileOf(path);
    this.#runFile = join(bootFolder(paths), file);
    this.#durableFile = join(paths.ledgers, file);
    this.#runFileBytes = statSync(this.#runFile, { throwIfNoEntry: false })?.size ?? 0;
    this.run = { started: {}, setbacks: {}, restarts: {}, runs: {}, ...readState<RunState>(this.#runFile) };
    const durable = readState<DurableState>(this.#durableFile);
    this.provisioned = durable?.provisioned ?? {};
    this.lastRuns = durable?.lastRuns ?? {};
    this.places = durable?.places ?? {};
    this.turn = durable?.turn;
    this.origin = durable?.origin;
    this.copies = durable?.copies;
    this.syncs = durable?.syncs ?? {};
  }

  /**
   * For what must be on record before it is done. Each save appends the whole state as one line, which
   * costs a fraction of replacing the file, and a line that was cut short is passed over when reading.
   */
  save(): void {
    this.isUnsaved = true;
    this.run.holding = this.describeHolding();
    const line = `\n${serializeState(this.run)}`;
    try {
      if (this.#runFileBytes === 0 || this.#runFileBytes + line.length > MOST_RUN_FILE_BYTES) {
        replaceFile(this.#runFile, line);
        this.#runFileBytes = 0;
      } else {
        appendFileSync(this.#runFile, line, { mode: 0o600 });
      }
    } catch (error) {
      throw cannotWrite(this.#runFile, error);
    }
    this.#runFileBytes += line.length;
    this.isUnsaved = false;
  }

  /** For what a later daemon can find out again, and so must not be held up by a full disk. */
  trySave(): void {
    try {
      this.save();
    } catch {
      // `isUnsaved` stays set, and each later pass tries again.
    }
  }

  /** Call before a Volume can be written again. */
  async outdateCopies(): Promise<void> {
    if (!this.copies || !Object.values(this.copies).includes('current')) return;
    this.copies = mapValues(this.copies, () => 'older' as const);
    await this.saveDurable();
  }

  saveDurable(): Promise<void> {
    const saved = this.#flushing.then(async () => {
      const { provisioned, places, lastRuns, syncs, turn, origin, copies } = this;
      if (isEmpty(lastRuns) && !tellsOfData(this)) return rmSync(this.#durableFile, { force: true });
      await replaceFileDurably(
        this.#durableFile,
        serializeState({ provisioned, places, lastRuns, syncs, turn, origin, copies }),
      ).catch((error: unknown) => {
        throw cannotWrite(this.#durableFile, error);
      });
    });
    this.#flushing = saved.catch(() => {});
    return saved;
  }

  forgetRun(): void {
    rmSync(this.#runFile, { force: true });
    this.#runFileBytes = 0;
  }
}

/** The objects that have a ledger in a folder. */
export function ledgersIn(folder: string): ObjectPath[] {
  return readdirSync(folder).flatMap((file) => {
    const [, namespace, kind, name] = /^([^+]+)\+([^+]+)\+([^+]+)\.json$/.exec(file) ?? [];
    return namespace && kind && name ? { namespace, kind, name } : [];
  });
}

export const durableLedgersIn = (paths: Paths): ObjectPath[] => ledgersIn(paths.ledgers);

export const readDurable = (paths: Paths, path: ObjectPath): DurableState | undefined =>
  readState(join(paths.ledgers, fileOf(path)));

function tellsOfData({ provisioned, places, syncs, turn, copies }: DurableState): boolean {
  return !isEmpty(provisioned) || !isEmpty(places) || !isEmpty(syncs) || Boolean(turn || copies);
}

/** Removes the ledger of an object that is long gone, unless it tells of data that is still on the node. */
export function forgetLastRuns(paths: Paths, path: ObjectPath): void {
  const file = join(paths.ledgers, fileOf(path));
  const durable = readState<DurableState>(file);
  if (durable && !tellsOfData(durable)) rmSync(file);
}

function cannotWrite(file: string, cause: unknown): KedgeError {
  const why = hasCode(cause, 'ENOSPC', 'EDQUOT') ? 'no space is left on its disk' : messageOf(cause);
  return new KedgeError('exhausted', `cannot write ${file}: ${why}`, { cause });
}
