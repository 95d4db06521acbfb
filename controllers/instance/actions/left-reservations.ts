import { driverView, type Signals } from '../local/driver-view.js';
import type { LocalInstance } from '../local/local-instance.js';
import { whyReservationStays } from '../local/reservations.js';
import { bind } from '../model/declared.js';

/**
 * Clears the SCSI reservations that a stop had to leave, once their reason has gone. One that stayed would keep an
 * unprovision from writing, and a node that no longer has `scsireserv` from starting.
 */
export async function clearLeftReservations(local: LocalInstance, { shutdown }: Signals): Promise<void> {
  // Without the store, it is not known whether a node is still lost.
  if (!local.link?.isStoreRead || !local.spec?.owner.uid) return;
  for (const [rid, { config, memo }] of Object.entries(local.dataLedger.state.leftReservations ?? {})) {
    const resource = bind(config, local.node.catalog);
    if (whyReservationStays(local, resource)) continue;
    if (!local.ledger.started[rid]) {
      const view = driverView(local, resource, { signal: shutdown, shutdown });
      await resource.driver?.stop({ ...view, memo: { get: () => memo, set() {} } });
    }
    await local.dataLedger.noteLeftReservation(rid, undefined);
  }
}
