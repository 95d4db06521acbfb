import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { nodeNameSchema } from '../../crds/node.js';
import { hasCode, invalid, KedgeError, messageOf } from '../errors.js';
import { tryLock } from '../host/process/lock.js';
import { makePrivateFolder, replaceFileDurably } from '../host/system/files.js';
import { bootFolder, defaultNodeName, type Paths } from '../host/system/paths.js';
import { quoted } from '../util/text.js';
import { sleep } from '../util/time.js';

const LOCK_ATTEMPTS = 5;

/** Creates the root's folders and takes it for this daemon. Returns the way to let it go. */
export async function claimRoot(paths: Paths): Promise<() => void> {
  try {
    mkdirSync(paths.etc, { recursive: true });
    for (const folder of [paths.run, bootFolder(paths), paths.store, paths.ledgers, paths.logs])
      makePrivateFolder(folder);
  } catch (error) {
    throw new KedgeError(
      'precondition',
      `cannot create Kedge's folders (${messageOf(error)}); set KEDGE_ROOT to a writable folder`,
    );
  }
  // A daemon that was just killed may need a moment to let go.
  for (let attempt = 1; attempt <= LOCK_ATTEMPTS; attempt++) {
    const release = await tryLock(join(paths.run, 'daemon.lock'));
    if (release) {
      clearLeftovers(paths);
      return release;
    }
    await sleep(100);
  }
  throw new KedgeError(
    'already-exists',
    `a daemon is already running on ${paths.var}; use it, or set another KEDGE_ROOT`,
  );
}

function clearLeftovers(paths: Paths): void {
  rmSync(paths.socket, { force: true });
  for (const path of readdirSync(paths.run).map((name) => join(paths.run, name))) {
    if (path.startsWith(join(paths.run, 'boot-')) && path !== bootFolder(paths))
      rmSync(path, { recursive: true });
  }
}

/**
 * The name that this root's instances are stored under. It is kept from the first start, as a host
 * that is renamed would otherwise lose sight of what it runs.
 */
export async function settleNodeName(paths: Paths, env: NodeJS.ProcessEnv): Promise<string> {
  const file = join(paths.store, 'node-name');
  const asked = defaultNodeName(env);
  try {
    const kept = readFileSync(file, 'utf8').trim();
    if (!env.KEDGE_NODE || asked === kept) return kept;
    throw invalid(
      `${paths.var} belongs to the node ${kept}, not to ${asked}; unset KEDGE_NODE, or set another KEDGE_ROOT`,
    );
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
  }
  if (!nodeNameSchema.safeParse(asked).success) {
    throw invalid(
      `${quoted(asked)} cannot be a node's name; set KEDGE_NODE to letters, digits, dots and hyphens`,
    );
  }
  await replaceFileDurably(file, `${asked}\n`);
  return asked;
}
