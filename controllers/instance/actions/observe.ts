import { monotonicNow } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import { afterDeath, restartLimit } from '../model/backoff.js';
import type { BoundResource } from '../model/declared.js';
import type { StartRecord } from '../state/ledger.js';

/** One slow or odd check is no reason to kill a live process, unless its owner has set a restart policy. */
const WARNINGS_BEFORE_RESTART = 3;

function hasFailed({ config: { rid }, values }: BoundResource, observer: Observer): boolean {
  const { status, isBeyondRestart } = observer.observation(rid);
  if (status !== 'warn') return status === 'down';
  return (
    Number.isFinite(restartLimit(values)) ||
    (!isBeyondRestart && observer.streak(rid) >= WARNINGS_BEFORE_RESTART)
  );
}

function noteRecovery(local: LocalInstance, rid: string, record: StartRecord): void {
  Object.assign(record, { phase: 'started', since: monotonicNow() });
  Object.assign(local.ledger.run.setbacks[rid] ?? {}, { failure: undefined });
  local.log(rid, 'is up again');
}

async function noteDeath(
  local: LocalInstance,
  { config: { rid }, values }: BoundResource,
  record: StartRecord,
  message: string,
): Promise<void> {
  const { setbacks } = local.ledger.run;
  const failure = {
    rid,
    action: 'stay up',
    message,
    output: await local.output(rid).tailSince(Number.NEGATIVE_INFINITY),
  };
  const now = monotonicNow();
  setbacks[rid] = afterDeath({ previous: setbacks[rid], failure, values, now }, now - (record.since ?? now));
  if (record.phase === 'broken') return;
  record.phase = 'broken';
  local.log(rid, `is down: ${message}`, 'warning');
  local.record({ type: 'Warning', reason: 'ResourceDown', message: `${rid} is down: ${message}.` });
}

/** Brings the ledger in line with what was observed of the resources that were started. */
export async function noteDrift(local: LocalInstance, observer: Observer): Promise<void> {
  const { started, setbacks } = local.ledger.run;
  for (const [rid, record] of Object.entries(started)) {
    const resource = local.running(rid);
    // A task that has failed, or a sync that is late, has nothing to restart.
    if (!resource || resource.driver?.run || resource.driver?.replication) continue;
    const { status, log } = observer.observation(rid);
    const hasRecovered = record.phase === 'broken' && status === 'up' && setbacks[rid]?.kind !== 'start';
    // A broken resource has no setback once a new intent has wiped them.
    const isNews = record.phase === 'started' || (record.phase === 'broken' && !setbacks[rid]);
    const hasDied = isNews && hasFailed(resource, observer);
    if (hasRecovered) noteRecovery(local, rid, record);
    if (hasDied) await noteDeath(local, resource, record, log?.at(-1)?.message ?? `its status is ${status}`);
    local.ledger.isUnsaved ||= hasRecovered || hasDied;
  }
}
