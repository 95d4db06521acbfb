import { isAssignedPrimary } from '../../../crds/replication.js';
import { valueOfKey } from '../../config/language/data.js';
import { sameJson } from '../../util/records.js';
import { sleep } from '../../util/time.js';
import type { Declared } from './configuration.js';
import { memoOf, newSession, type Postgres, remember, replicaSetOf, runtimeOf } from './context.js';
import { outputOf } from './programs.js';
import { keepReplicaAccess } from './replica-access.js';
import { keepLogins, writeCandidate, writeConfiguration } from './run-folder.js';
import { configure, reload, serverArgv } from './server.js';
import { literal } from './session.js';
import { keepSyncSet } from './sync-set.js';

// Keeps a running server in line with its keywords, its Secret and its replicas.

/** The first commits of a new primary come before its checkpoint. */
const CHECKPOINT_DELAY_MS = 1000;

export const declaredBy = ({ values: { settings, hba, clients } }: Postgres): Declared => ({
  settings,
  hba,
  clients,
});

/** So that PostgreSQL is not asked about the same change in every pass. */
const refusals = new WeakMap<object, { declared: Declared; error: unknown }>();

async function takeDeclared(app: Postgres, binDir: string, declared: Declared): Promise<void> {
  const { mode, declared: before } = memoOf(app);
  await outputOf(app, [...serverArgv(app, binDir, writeCandidate(app, declared)), '-C', 'port']);
  // The view reads the file on the disk, which the server has yet to load.
  writeConfiguration(app, declared, mode);
  try {
    const [fault] = await runtimeOf(app).session.query<{ error: string }>(
      'select error from pg_hba_file_rules where error is not null',
      app.signal,
    );
    if (fault) throw new Error(`PostgreSQL refuses a line of hba: ${fault.error}`);
  } catch (error) {
    writeConfiguration(app, before, mode);
    throw error;
  }
  remember(app, { declared });
  reload(app);
  app.log('reloaded its settings');
}

async function keepDeclared(app: Postgres, binDir: string): Promise<void> {
  const [declared, runtime] = [declaredBy(app), runtimeOf(app)];
  if (sameJson(declared, memoOf(app).declared)) return;
  const refusal = refusals.get(runtime);
  if (refusal && sameJson(refusal.declared, declared)) throw refusal.error;
  await takeDeclared(app, binDir, declared).catch((error: unknown) => {
    if (!app.signal.aborted) refusals.set(runtime, { declared, error });
    throw error;
  });
}

export function passwordOf({ values: { password }, data, hasData }: Postgres): string | undefined {
  if (!password) return undefined;
  const { secret, key } = password;
  const spec = hasData('sec', secret) && data('sec', secret);
  if (!spec) throw new Error(`sec/${secret} does not exist in this namespace`);
  const value = valueOfKey(spec, key)?.toString();
  if (!value || value.includes('\0'))
    throw new Error(`sec/${secret} has no key ${key} with a password in it`);
  return value;
}

async function keepPassword(app: Postgres): Promise<void> {
  const [password, runtime] = [passwordOf(app), runtimeOf(app)];
  if (password === undefined || password === runtime.password) return;
  const change = `alter role "${app.values.superuser}" password ${literal(password)}`;
  await runtime.session.query(`set password_encryption = 'scram-sha-256'; ${change}`, app.signal);
  runtime.password = password;
}

/** A former primary can be rewound only after this. */
function checkpointOnce(app: Postgres): void {
  const runtime = runtimeOf(app);
  if (runtime.isCheckpointed) return;
  runtime.isCheckpointed = true;
  const [session, { signal }] = [newSession(app), runtime.ending];
  sleep(CHECKPOINT_DELAY_MS, signal)
    .then(() => session.query('checkpoint', signal, Number.POSITIVE_INFINITY))
    .catch(() => {
      runtime.isCheckpointed = false;
    })
    .finally(() => session.close());
}

/** What a failover rests on comes first, as a fault in the rest must not hold it up. */
export async function keepCurrent(app: Postgres): Promise<undefined> {
  const { server, mode } = memoOf(app);
  const { record, node } = replicaSetOf(app);
  if (!server) {
    remember(app, { declared: declaredBy(app) });
    await keepLogins(app, () => reload(app));
    return;
  }
  const isPrimary = mode.type === 'primary' && mode.term === record.term && isAssignedPrimary(record, node);
  if (isPrimary) keepSyncSet(app);
  else configure(app, mode);
  await keepLogins(app, () => reload(app));
  if (runtimeOf(app).answering !== 'open') return;
  if (isPrimary) checkpointOnce(app);
  await keepReplicaAccess(app, isPrimary);
  if (isPrimary) await keepPassword(app);
  await keepDeclared(app, server.binDir);
}
