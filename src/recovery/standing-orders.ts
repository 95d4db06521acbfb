import type { KedgeObject } from '../../crds/meta.js';
import type { Orders } from '../../crds/orders.js';
import { isEmpty } from '../util/records.js';

/** Orders from the past, less those that are carried out once: they may have been, and one may be a purge. */
export function standingOrders(orders: KedgeObject['orders']): Orders | undefined {
  const {
    request: _r,
    forceDelete: _f,
    cascade: _c,
    ...standing
  }: Orders & { cascade?: boolean } = orders ?? {};
  return isEmpty(standing) ? undefined : standing;
}
