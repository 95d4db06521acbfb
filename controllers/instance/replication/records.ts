import { resolve } from 'node:path';
import { LOCAL_TARGET, type Receiving } from '../../../src/drivers/replication.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isStorage } from '../model/declared.js';
import { isSync, targetsOf } from '../model/jobs.js';

/** When each copy that this node now sends to was made. */
export function copyTimesOf(local: LocalInstance): number[] {
  const { ledger, dataLedger, declared } = local;
  const started = local.resources().filter(({ config }) => ledger.started[config.rid]);
  return started.filter(isSync).flatMap((sync) => {
    const targets = declared ? targetsOf(declared, sync) : [];
    return targets.flatMap((target) => dataLedger.state.syncs[sync.config.rid]?.copies[target] ?? []);
  });
}

export function memoOf({ dataLedger }: LocalInstance, key: string): Receiving<unknown>['memo'] {
  return { get: () => dataLedger.state.syncs[key]?.memo, set: (memo) => dataLedger.setSyncMemo(key, memo) };
}

/** All that a driver's receiving half gets, but for the link. */
export function receivingFor(
  local: LocalInstance,
  rid: string,
  from: string,
): Omit<Receiving<unknown>, 'link'> {
  const down = local
    .resources()
    .filter(({ config }) => isStorage(config.rid) && local.observations.of(config.rid).status === 'down');
  return {
    from,
    // A local copy has a history of its own, beside that of its source.
    memo: memoOf(local, from === LOCAL_TARGET ? `${rid} ${from}` : rid),
    unmounted: down.flatMap(({ config }) => (config.texts.mnt ? resolve(config.texts.mnt) : [])),
    async kept(place) {
      const message = `what was here is not an ancestor of what ${from} sends, and is kept in ${place}`;
      local.log(rid, message, 'warning');
      local.record({ type: 'Warning', reason: 'DataDiverged', message: `${rid}: ${message}.` });
      await local.dataLedger.noteKeptData(rid, place);
      local.observations.markStale(rid);
    },
  };
}
