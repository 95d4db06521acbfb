import { join } from 'node:path';
import { signalProcess } from '../../host/system/procfs.js';
import { dataFolderOf, memoOf, type Postgres, replicaSetOf, runtimeOf } from './context.js';
import { historyOf, identify, markTimeline, replaceData, signalInFolder } from './data-folder.js';
import { binDirFor, runProgram } from './programs.js';
import { keepReplicationRole, keepSlots } from './replica-access.js';
import { availabilityOf, configure, ensureRunning, launch, pause, shutDown } from './server.js';

async function initialise(app: Postgres): Promise<void> {
  const { version, superuser, initdb_options } = app.values;
  const initdb = join(await binDirFor(app, version), 'initdb');
  app.log(`creating a new database in ${dataFolderOf(app)}`);
  // Its own pg_hba.conf counts only if it is ever run without Kedge.
  const options = [
    '--username',
    superuser,
    '--auth-local=peer',
    '--auth-host=scram-sha-256',
    '--no-instructions',
  ];
  await replaceData(app, (draft) => runProgram(app, [initdb, ...initdb_options, ...options, '-D', draft]));
}

async function isPromoted(app: Postgres): Promise<boolean> {
  if ((await availabilityOf(app)) !== 'open') return false;
  const { session } = runtimeOf(app);
  return (await session.one<{ is: boolean }>('select not pg_is_in_recovery() as is', app.signal)).is;
}

async function endRecovery(app: Postgres, assertLease: () => void): Promise<void> {
  if (await isPromoted(app)) return;
  signalInFolder(app, 'promote');
  assertLease();
  const main = memoOf(app).server?.main;
  if (main) signalProcess(main, 'SIGUSR1');
  for (let ms = 5; !(await isPromoted(app)); ms = Math.min(ms * 1.2, 200)) await pause(app, ms);
}

/** Limits can be lowered only by a server that starts as a primary. */
async function restartWithOwnLimits(app: Postgres, assertLease: () => void): Promise<void> {
  await shutDown(app);
  const identity = await identify(app);
  if (!identity) throw new Error(`${dataFolderOf(app)} has been emptied`);
  assertLease();
  await launch(app, identity, { type: 'detached' }, { asPrimary: true });
  while (!(await isPromoted(app))) await pause(app, 50);
}

/** No commit is acknowledged, and no replica let in, before the last line. */
export async function promote(app: Postgres, assertLease: () => void): Promise<void> {
  const { record } = replicaSetOf(app);
  if (!(await ensureRunning(app))) {
    if (!record.initialises) throw new Error(`${dataFolderOf(app)} has been emptied`);
    await initialise(app);
    await ensureRunning(app);
  }
  const isResumed = record.phase === 'serving';
  if (isResumed && !historyOf(app).some(({ term }) => term === record.term))
    throw new Error(`${dataFolderOf(app)} is not the data that it served a moment ago`);
  await endRecovery(app, assertLease);
  if (memoOf(app).server?.isRaised) await restartWithOwnLimits(app, assertLease);
  markTimeline(app, record.term);
  await keepReplicationRole(app);
  await keepSlots(app);
  assertLease();
  configure(app, { type: 'primary', term: record.term, order: record.syncOrder });
}
