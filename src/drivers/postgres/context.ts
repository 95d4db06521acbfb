import { realpathSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join, resolve } from 'node:path';
import { shortDigest } from '../../config/data-uses.js';
import type { Account } from '../../host/process/accounts.js';
import type { Command } from '../../host/process/spawn.js';
import type { ProcessIdentity } from '../../host/system/procfs.js';
import { getOrAdd } from '../../util/records.js';
import type { Observation, ReplicaSet, Resource } from '../driver.js';
import { commandFor } from '../process-keywords.js';
import type { Declared, ServerMode } from './configuration.js';
import type { postgresKeywords } from './keywords.js';
import { OWN_OPTIONS, Session } from './session.js';

// What every part of the driver works with.

export interface PostgresMemo {
  account: Account;
  declared: Declared;
  mode: ServerMode;
  /** Absent while no server is meant to run: before there is data, and during a rewind. */
  server?: {
    main: ProcessIdentity;
    binDir: string;
    lineage: string;
    /** It runs with higher limits than are declared, because the primary has them. */
    isRaised?: boolean;
  };
}

/** The data folders that Kedge has created or cloned. No other is ever removed. */
export type Postgres = Resource<typeof postgresKeywords, PostgresMemo, string[]>;

export const isRoot = (): boolean => process.getuid?.() === 0;

export function memoOf(app: Postgres): PostgresMemo {
  const memo = app.memo.get();
  if (!memo) throw new Error('it is not started');
  return memo;
}

export const remember = (app: Postgres, change: Partial<PostgresMemo>): void =>
  app.memo.set({ ...memoOf(app), ...change });

export function replicaSetOf({ replicaSet }: Postgres): ReplicaSet {
  if (!replicaSet) throw new Error('app.postgres needs topology = replicated');
  return replicaSet;
}

export function dataFolderOf({ values }: Pick<Postgres, 'values'>): string {
  try {
    return realpathSync(values.data);
  } catch {
    return resolve(values.data);
  }
}

/** For the configuration, the keys and the socket. Under root it is in memory, so a full disk holds up no failover. */
export function runFolderOf({ host: { paths }, object, rid }: Postgres): string {
  const name = `${object.name.slice(0, 20)}-${shortDigest([paths.var, object.namespace, object.name, rid]).slice(0, 8)}`;
  return join((isRoot() && paths.runtime) || paths.var, 'postgres', name);
}

export const socketFolderOf = (app: Postgres): string => join(runFolderOf(app), 'socket');

export async function accountOf({ host, values, signal }: Postgres): Promise<Account> {
  const { uid, gid, username } = userInfo();
  const account = await host.accounts.user(values.user ?? (isRoot() ? 'postgres' : username), signal);
  if (account.uid === 0) throw new Error('PostgreSQL does not run as root; set user to another');
  if (!account.name) throw new Error(`PostgreSQL needs a user with a name, and ${values.user} has none`);
  if (!isRoot() && account.uid !== uid)
    throw new Error(`only a daemon that runs as root can run it as ${values.user}`);
  return isRoot() ? account : { ...account, gid };
}

/** One of PostgreSQL's programs, as its user. */
export async function commandOf(
  app: Postgres,
  argv: readonly string[],
  env: Command['env'] = {},
): Promise<Command> {
  const { uid, gid, name } = memoOf(app).account;
  const command = await commandFor({ ...app, values: { ...app.values, user: undefined } }, argv);
  return {
    ...command,
    env: { ...command.env, ...env },
    runAs: isRoot() ? { uid, gid, user: name } : undefined,
  };
}

export const newSession = (app: Postgres): Session =>
  new Session({
    host: socketFolderOf(app),
    port: app.values.port,
    user: app.values.superuser,
    options: OWN_OPTIONS,
  });

/** What this daemon keeps of one running server. */
export interface Runtime {
  session: Session;
  /** Ends the work that goes on beside the passes. */
  ending: AbortController;
  /** The order that is being settled, and the last that has been. */
  settling?: { serial: number; ending: AbortController };
  settledOrder?: number;
  onChange?: () => void;
  isCheckpointed?: boolean;
  /** The password that this daemon has last set. */
  password?: string;
  /** How it took the last question for its status. A primary is `slow` for one miss, and then `silent`. */
  answering?: 'open' | 'recovering' | 'slow' | 'silent';
  /** What it last said of its replicas or its primary. */
  replication?: Observation['replication'];
  /** The end of the log on the disk, and since when more has been waiting to get there. */
  waitingLog?: { flushed: string; since: number };
  /** For what, and when, the replicas' slots and role were last seen to. */
  access?: { wanted: string; checkedAt: number };
}

/** By the resource's processes, which are the same object in every call. */
const runtimes = new WeakMap<object, Runtime>();

export const runtimeOf = (app: Postgres): Runtime =>
  getOrAdd(runtimes, app.processes, () => ({ session: newSession(app), ending: new AbortController() }));

export function endRuntime(app: Postgres): void {
  const runtime = runtimes.get(app.processes);
  runtimes.delete(app.processes);
  runtime?.ending.abort();
  runtime?.settling?.ending.abort();
  runtime?.session.close();
}
