import type { ResourceFailure } from '../../crds/instance.js';
import { monotonicNow } from '../../src/util/time.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer } from './observer.js';
import { afterDeath } from './setbacks.js';

/** Brings the ledger in line with what was observed, and returns the resources that have just failed. */
export async function noteDrift(local: LocalInstance, observer: Observer): Promise<ResourceFailure[]> {
  const { started, setbacks } = local.ledger.run;
  const failures: ResourceFailure[] = [];
  for (const [rid, record] of Object.entries(started)) {
    const { status, log } = observer.observation(rid);
    const values = local.running(rid)?.values;
    const previous = setbacks[rid];
    if (record.phase === 'broken' && status === 'up' && previous?.kind !== 'start') {
      Object.assign(record, { phase: 'started', since: monotonicNow() });
      if (previous) previous.failure = undefined;
      local.log(rid, 'is up again');
      local.ledger.isUnsaved = true;
    }
    const isNews = record.phase === 'started' || (record.phase === 'broken' && !previous);
    if (!values || !isNews || (status !== 'down' && status !== 'warn')) continue;

    const message = log?.at(-1)?.message ?? `its status is ${status}`;
    const output = await local.output(rid).tailSince(Number.NEGATIVE_INFINITY);
    const failure = { rid, action: 'stay up', message, output };
    const now = monotonicNow();
    setbacks[rid] = afterDeath({ previous, failure, values, now }, now - (record.since ?? now));
    if (record.phase === 'started') failures.push(failure);
    record.phase = 'broken';
    local.log(rid, `is ${status}: ${message}`);
    local.ledger.isUnsaved = true;
  }
  return failures;
}
