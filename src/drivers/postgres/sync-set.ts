import type { SyncOrder } from '../../../crds/replication.js';
import { sleep } from '../../util/time.js';
import { slotOf, standbyNamesOf } from './configuration.js';
import { newSession, type Postgres, replicaSetOf, runtimeOf } from './context.js';
import { parseLsn } from './history.js';
import { configure } from './server.js';
import { literal, type Session } from './session.js';

// Gives a primary the synchronous set that the leader orders, and finds out when that is settled.

async function until(isDone: () => Promise<boolean>, signal: AbortSignal): Promise<void> {
  for (let ms = 20; !(await isDone()); ms = Math.min(ms * 1.5, 1000)) await sleep(ms, signal);
}

/** Resolves once every commit that was ever acknowledged is on `acks` of the members. */
async function settle(
  session: Session,
  order: SyncOrder,
  isRaised: boolean,
  signal: AbortSignal,
): Promise<void> {
  const names = literal(standbyNamesOf({ type: 'primary', term: 0, order }));
  const members = `array[${order.members.map((node) => literal(slotOf(node))).join(', ')}]::text[]`;
  const isTrue = async (condition: string): Promise<boolean> =>
    (await session.one<{ holds: boolean }>(`select ${condition} as holds`, signal)).holds;
  // Each sender says for itself whether it still counts.
  const hasNoOther = `not exists (select from pg_stat_replication where sync_priority > 0 and application_name <> all (${members}))`;
  await until(
    () => isTrue(`current_setting('synchronous_standby_names') = ${names} and ${hasNoOther}`),
    signal,
  );
  // The server takes a new connection only after it has passed the reload on to all its processes.
  session.close();
  // Commits begin to wait only once the checkpointer has reloaded, which it does before any new checkpoint.
  if (isRaised) await session.query('checkpoint', signal, Number.POSITIVE_INFINITY);
  const { lsn } = await session.one<{ lsn: string }>('select pg_current_wal_flush_lsn() as lsn', signal);
  const hasIt = `application_name = any (${members}) and flush_lsn - '0/0' >= ${parseLsn(lsn)}`;
  await until(
    () =>
      isTrue(
        `(select count(distinct application_name) from pg_stat_replication where ${hasIt}) >= ${order.acks}`,
      ),
    signal,
  );
}

/** The settling goes on beside the passes. One that fails is begun again by the next. */
export function keepSyncSet(app: Postgres): void {
  const { term, syncOrder: order, syncSet } = replicaSetOf(app).record;
  const runtime = runtimeOf(app);
  configure(app, { type: 'primary', term, order });
  if (!order || runtime.settling?.serial === order.serial) return;
  runtime.settling?.ending.abort();
  const settling = { serial: order.serial, ending: new AbortController() };
  runtime.settling = settling;
  if (!syncSet || order.members.length < order.acks) return;
  const session = newSession(app);
  settle(session, order, syncSet.acks === 0 && order.acks > 0, settling.ending.signal)
    .then(() => {
      runtime.settledOrder = order.serial;
      runtime.onChange?.();
    })
    .catch(() => {
      if (runtime.settling === settling) runtime.settling = undefined;
    })
    .finally(() => session.close());
}
