import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { KedgeError } from '../errors.js';
import type { Processes } from '../host/process/processes.js';
import { describeExit } from '../host/process/spawn.js';
import { withDeadline } from '../util/time.js';
import { storeFile } from './lmdb-tables.js';

/**
 * LMDB trusts its file, so one that is cut short or overwritten ends the process that reads it by a signal.
 * This reads all of it in another process. The write that it gives up is the only way to read the free pages' list.
 */
const READ_ALL = `
const { open, ABORT } = require(process.argv[1]);
try {
  const root = open({ path: process.argv[2], overlappingSync: false });
  const tables = ['heads', 'log', 'counters'].map((name) => root.openDB({ name, encoding: 'binary' }));
  for (const table of tables) {
    let found = 0;
    for (const { value } of table.getRange()) found += value ? 1 : 0;
    if (found !== table.getStats().entryCount) throw new Error('some of its records cannot be found');
  }
  root.transactionSync(() => (tables[2].putSync('trial', Buffer.alloc(65536)), ABORT));
} catch (error) {
  console.log(error.message);
  process.exitCode = 3;
}`;
const READ_LIMIT_MS = 300_000;
const FOUND_DAMAGE = 3;
const SIGNS_OF_DAMAGE = ['SIGBUS', 'SIGSEGV', 'SIGABRT', 'SIGFPE'];

export const RESTORE_ADVICE =
  'services keep running; move that file away, start the daemon, and run `kedge restore` with your latest backup';

async function damageOf(file: string, processes: Processes): Promise<string | undefined> {
  const size = statSync(file, { throwIfNoEntry: false })?.size;
  if (!size) return size === 0 ? 'it is empty' : undefined;
  const library = createRequire(import.meta.url).resolve('lmdb');
  const argv = [process.execPath, '--input-type=commonjs', '-e', READ_ALL, library, file];
  const result = await withDeadline(READ_LIMIT_MS, undefined, (signal) =>
    processes.capture({ argv }, signal),
  );
  if (result.code === FOUND_DAMAGE) return result.stdout.trim();
  const hasCrashed = SIGNS_OF_DAMAGE.includes(result.signal ?? '');
  return hasCrashed ? `it is cut short or overwritten, and its reader ${describeExit(result)}` : undefined;
}

/** Refuses an embedded store that cannot be read whole. One that is missing is a new one. */
export async function assertStoreIntact(directory: string, processes: Processes): Promise<void> {
  const file = storeFile(directory);
  const damage = await damageOf(file, processes);
  if (damage)
    throw new KedgeError('precondition', `the store ${file} is damaged (${damage}); ${RESTORE_ADVICE}`);
}
