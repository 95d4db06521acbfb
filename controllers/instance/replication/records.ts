import { resolve } from 'node:path';
import { LOCAL_TARGET, type Receiving, type SyncRecord } from '../../../src/drivers/replication.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import { isStorage } from '../model/declared.js';
import { isSync, targetsOf } from '../model/sync-targets.js';

const MOST_KEPT_SHOWN = 5;

export function recordOf({ ledger }: LocalInstance, rid: string): SyncRecord {
  ledger.syncs[rid] ??= { copies: {}, faults: {} };
  return ledger.syncs[rid];
}

/** Notes that a target has what the source held at a time. */
export function noteCopy(record: SyncRecord, source: string, target: string, at: number): void {
  if (record.source !== source) Object.assign(record, { source, copies: {} });
  record.copies[target] = at;
  delete record.faults[target];
}

/** When each copy that this node now sends to was made. */
export function copyTimesOf(local: LocalInstance): number[] {
  const { ledger, declared } = local;
  const started = local.resources().filter(({ config }) => ledger.run.started[config.rid]);
  return started.filter(isSync).flatMap((sync) => {
    const targets = declared ? targetsOf(declared, sync) : [];
    return targets.flatMap((target) => ledger.syncs[sync.config.rid]?.copies[target] ?? []);
  });
}

export function memoOf(local: LocalInstance, key: string): Receiving<unknown>['memo'] {
  return {
    get: () => local.ledger.syncs[key]?.memo,
    set(memo) {
      recordOf(local, key).memo = memo;
      return local.ledger.saveDurable();
    },
  };
}

/** All that a driver's receiving half gets, but for the link. */
export function receivingFor(
  { local, observer }: { local: LocalInstance; observer: Observer },
  rid: string,
  from: string,
): Omit<Receiving<unknown>, 'link'> {
  const down = local
    .resources()
    .filter(({ config }) => isStorage(config.rid) && observer.observation(config.rid).status === 'down');
  return {
    from,
    // A local copy has a history of its own, beside that of its source.
    memo: memoOf(local, from === LOCAL_TARGET ? `${rid} ${from}` : rid),
    unmounted: down.flatMap(({ config }) => (config.texts.mnt ? resolve(config.texts.mnt) : [])),
    async kept(place) {
      const record = recordOf(local, rid);
      record.kept = [...(record.kept ?? []), place].slice(-MOST_KEPT_SHOWN);
      const message = `what was here is not an ancestor of what ${from} sends, and is kept in ${place}`;
      local.log(rid, message, 'warning');
      local.record({ type: 'Warning', reason: 'DataDiverged', message: `${rid}: ${message}.` });
      observer.markStale(rid);
      await local.ledger.saveDurable();
    },
  };
}
