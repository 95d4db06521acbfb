import { KedgeError } from '../errors.js';
import type { Store } from './store.js';

/** Raise this, and add a migration, whenever an older Kedge would misread what is stored. */
export const STORE_FORMAT = 1;
/** From its first rotation of a key on, so that a Kedge which knows of none keeps off the store. */
export const ROTATED_FORMAT = `${STORE_FORMAT}.1`;
export const FORMAT_KEY = '/kedge/format';

export function assertFormat(found: string): void {
  if (found === String(STORE_FORMAT) || found === ROTATED_FORMAT) return;
  throw new KedgeError(
    'precondition',
    `the store has format ${found}, and this Kedge reads format ${STORE_FORMAT}; upgrade Kedge`,
  );
}

/** Stamps a new store with its format, and refuses, untouched, one that this Kedge cannot read. */
export async function ensureFormat(store: Store): Promise<void> {
  const found = await store.get(FORMAT_KEY);
  if (!found) {
    const operations = [{ key: FORMAT_KEY, value: String(STORE_FORMAT) }];
    const { succeeded } = await store.transact({
      preconditions: [{ key: FORMAT_KEY, revision: 0 }],
      operations,
    });
    return succeeded ? undefined : ensureFormat(store);
  }
  assertFormat(found.value);
}
