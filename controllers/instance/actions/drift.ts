import { CRASHES_IN_A_LOOP } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observations } from '../local/observations.js';
import { restartLimit } from '../model/backoff.js';
import type { BoundResource } from '../model/declared.js';
import { holdsRole } from '../model/role.js';

/** One slow or odd check is no reason to kill a live process, unless its owner has set a restart policy. */
const WARNINGS_BEFORE_RESTART = 3;

function hasFailed({ config: { rid }, values }: BoundResource, observations: Observations): boolean {
  const { status, isBeyondRestart } = observations.of(rid);
  if (status !== 'warn') return status === 'down';
  return (
    Number.isFinite(restartLimit(values)) ||
    (!isBeyondRestart && observations.streak(rid) >= WARNINGS_BEFORE_RESTART)
  );
}

/** Someone else has promoted or demoted it. A restart makes it a replica. */
function strayRoleOf({ ledger, observations }: LocalInstance, rid: string): string | undefined {
  const [seen, held] = [observations.of(rid).replication?.role, ledger.started[rid]?.role];
  if (seen === 'primary' && !holdsRole(held)) return 'it has been promoted, and not by Kedge';
  return seen === 'replica' && held?.phase === 'primary' ? 'it is no longer a primary' : undefined;
}

async function noteDeath(local: LocalInstance, resource: BoundResource): Promise<void> {
  const { rid } = resource.config;
  const { status, log } = local.observations.of(rid);
  const message = strayRoleOf(local, rid) ?? log?.at(-1)?.message ?? `its status is ${status}`;
  const output = await local.output(rid).tailSince();
  const wasKnown = local.ledger.started[rid]?.phase === 'broken';
  local.ledger.noteDeath(resource, { rid, action: 'stay up', message, output });
  if (wasKnown) return;
  local.log(rid, `is down: ${message}`, 'warning');
  local.record({ type: 'Warning', reason: 'ResourceDown', message: `${rid} is down: ${message}.` });
  if (local.ledger.crashes[rid]?.count === CRASHES_IN_A_LOOP)
    local.record({ type: 'Warning', reason: 'CrashLoop', message: `${rid} is in a crash loop: ${message}.` });
}

/** Brings the ledger in line with what was observed of the resources that were started. */
export async function noteDrift(local: LocalInstance): Promise<void> {
  const { ledger, observations } = local;
  for (const [rid, { phase }] of Object.entries(ledger.started)) {
    const resource = local.running(rid);
    // A task that has failed, or a sync that is late, has nothing to restart.
    if (!resource || resource.driver?.run || resource.driver?.replication) continue;
    const backoff = ledger.backoffs[rid];
    const isAstray = resource.config.inReplicaSet === 'replicates' && strayRoleOf(local, rid) !== undefined;
    if (
      phase === 'broken' &&
      observations.of(rid).status === 'up' &&
      backoff?.kind !== 'start' &&
      !isAstray
    ) {
      ledger.completeStart(rid);
      local.log(rid, 'is up again');
    }
    // A broken resource has no backoff once a new generation has reset them.
    const isNews = phase === 'started' || (phase === 'broken' && !backoff);
    if (isNews && (isAstray || hasFailed(resource, observations))) await noteDeath(local, resource);
  }
}
