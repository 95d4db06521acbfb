import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { Interrupted } from '../../errors.js';
import { isWithin, readMountsSync } from '../../host/system/mounts.js';
import { assertNoOtherUser } from '../disk/common.js';
import type { Driver } from '../driver.js';
import {
  accountOf,
  dataFolderOf,
  memoOf,
  type Postgres,
  type PostgresMemo,
  replicaSetOf,
  runtimeOf,
} from './context.js';
import { assertNoOtherServer, removeData } from './data-folder.js';
import { follow } from './follow.js';
import { postgresKeywords } from './keywords.js';
import { observe } from './observe.js';
import { detach } from './position.js';
import { binDirFor } from './programs.js';
import { promote } from './promote.js';
import { createRunFolder, removeRunFolder } from './run-folder.js';
import { ensureRunning, shutDown } from './server.js';
import { declaredBy, keepCurrent, passwordOf } from './upkeep.js';

const POLL_MS = 1000;

async function stop(app: Postgres): Promise<void> {
  await shutDown(app);
  removeRunFolder(app);
}

/** As a replica it would work, and the fault would show only once it was the primary. */
function assertReachable(app: Postgres): void {
  const { address, nodes } = replicaSetOf(app).record;
  const isLoopback = (host: string): boolean => /^(localhost$|127\.|::1$)/.test(host);
  if (nodes.length > 1 && address && !isLoopback(address) && app.values.listen.every(isLoopback))
    throw new Error(
      "listen has no address at which other nodes could reach it; add this node's, or leave listen out",
    );
}

/** Data that is not known to be the service's is not touched, so until then no server runs. */
async function start(app: Postgres): Promise<void> {
  const { record } = replicaSetOf(app);
  assertReachable(app);
  // A start that lost its daemon may have left a server.
  await shutDown(app);
  // A database that nobody can log in to is better not created. One that exists must come up regardless.
  if (record.servedTerm === undefined) passwordOf(app);
  app.memo.set({ account: await accountOf(app), declared: declaredBy(app), mode: { type: 'detached' } });
  try {
    await createRunFolder(app);
    const hasData = record.lineage !== undefined && (await ensureRunning(app));
    if (!hasData) await binDirFor(app, app.values.version);
  } catch (error) {
    if (!(error instanceof Interrupted)) removeRunFolder(app);
    throw error;
  }
}

async function unprovision(app: Postgres): Promise<void> {
  const data = dataFolderOf(app);
  if (existsSync(data) && !app.provisionMemo.get()?.includes(data))
    return app.log(`kept ${data}, which Kedge did not create`);
  assertNoOtherUser(app, [data]);
  assertNoOtherServer(app);
  const mount = readMountsSync().find(({ point }) => isWithin(point, data));
  if (mount) throw new Error(`${mount.point} is a mount point; unmount it first`);
  await removeData(app);
  app.log(`removed ${data}`);
}

export const appPostgres: Driver<typeof postgresKeywords, PostgresMemo, string[]> = {
  id: 'app.postgres',
  summary: 'PostgreSQL 14 or later, as a primary and its replicas. Its service needs `topology: replicated`.',
  keywords: postgresKeywords,
  feature: 'roles',
  replicates: { takesPart: () => true, isOnlyUse: true, canSync: true },
  isFoundation: false,
  isOnBlockDevice: false,
  vetsChanges: true,
  sparesNestedData: true,
  label: ({ desc, data }) => desc ?? data,
  dataPaths: ({ data }) => (data ? [resolve(data)] : []),

  status: observe,
  start,
  stop,
  upkeep: keepCurrent,

  async provision() {
    // Whether this node creates the data or clones it is known only after the election.
  },
  unprovision,

  roles: {
    detach,
    follow,
    clones: true,
    promote,
    async prepareDemotion(app) {
      // It leaves the shutdown little to write.
      if (memoOf(app).server && runtimeOf(app).answering !== 'silent')
        await runtimeOf(app).session.query('checkpoint', app.signal, Number.POSITIVE_INFINITY);
    },
  },

  watch(app, onChange) {
    const main = app.memo.get()?.server?.main;
    if (!main) return () => {};
    runtimeOf(app).onChange = onChange;
    return app.processes.onExit(main, onChange);
  },

  pollMs: () => POLL_MS,
};
