import { KEYS_PREFIX, SEAL_KEY } from '../cluster/pki/cluster-keys.js';
import { withNewSealKey } from '../secrets/seal.js';
import { KINDS_WITH_SECRETS, underPresentKey } from '../secrets/secret-fields.js';
import { SEALED_PREFIX, type Vault } from '../secrets/vault.js';
import { readAll } from '../store/listing.js';
import { OBJECTS_PREFIX } from '../store/objects.js';
import { type Operation, type Store, writingThrough } from '../store/store.js';
import { sameJson } from '../util/records.js';
import { readRotation } from './record.js';

// Brings what is sealed in the store under the present key, and keeps it so.

const PREFIXES = [KEYS_PREFIX, ...KINDS_WITH_SECRETS.map((kind) => `${OBJECTS_PREFIX}${kind}/`)];

const isSealed = ({ key, value }: Operation): boolean =>
  PREFIXES.some((prefix) => key.startsWith(prefix)) && value?.includes(SEALED_PREFIX) === true;

/** An object keeps its generation, as what it says is the same. */
function resealed(operation: Operation, vault: Vault): Operation {
  const { key, value = '' } = operation;
  if (!isSealed(operation)) return operation;
  if (key.startsWith(KEYS_PREFIX)) return { key, value: vault.reseal(value, key) };
  const object = JSON.parse(value);
  const next = underPresentKey(object, vault);
  return sameJson(next, object) ? operation : { key, value: JSON.stringify(next) };
}

/** Whoever has the old key could read the key of `kedge seal`. Its successor comes with the resealing, and so just once. */
function renewed(operation: Operation, vault: Vault): Operation {
  const { key, value = '' } = operation;
  if (key !== SEAL_KEY) return operation;
  return {
    key,
    value: vault.seal(JSON.stringify(withNewSealKey(JSON.parse(vault.unseal(value, key)))), key),
  };
}

/** Resolves once a whole reading of the store has found nothing to do. */
export async function resealStore(store: Store, vault: Vault, signal: AbortSignal): Promise<void> {
  for (let isClean = false; !isClean; ) {
    isClean = true;
    for (const prefix of PREFIXES) {
      for (const entry of (await readAll(store, prefix)).entries) {
        signal.throwIfAborted();
        const operation = resealed(entry, vault);
        if (operation.value === entry.value) continue;
        isClean = false;
        const preconditions = [{ key: entry.key, revision: entry.revision }];
        await store.transact({ preconditions, operations: [renewed(operation, vault)] });
      }
    }
  }
}

/**
 * The store, through which nothing under an old key arrives late. A write is sealed as it is sent, and is
 * conditional on the rotation's record, which this node changes after it has changed its key. So the write is
 * either there before the store is resealed, or fails and is sealed again.
 */
export function sealingWrites(store: Store, vault: Vault): Store {
  const transactSealed: Store['transact'] = async ({ preconditions, operations }) => {
    for (let { unchanged } = await readRotation(store); ; ) {
      const result = await store.transact({
        preconditions: [...preconditions, unchanged],
        operations: operations.map((operation) => resealed(operation, vault)),
      });
      const latest = result.succeeded ? unchanged : (await readRotation(store)).unchanged;
      if (latest.revision === unchanged.revision) return result;
      unchanged = latest;
    }
  };
  return writingThrough(store, (transaction) =>
    transaction.operations.some(isSealed) ? transactSealed(transaction) : store.transact(transaction),
  );
}
