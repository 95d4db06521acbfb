import { type Keyring, newSecretsKey } from '../secrets/keyring.js';
import type { Vault } from '../secrets/vault.js';
import type { Store } from '../store/store.js';
import type { KeyStep, Procedure } from './procedure.js';
import { resealStore } from './resealing.js';

export function keyringAt(step: KeyStep, keyring: Keyring, newKey: string): Keyring {
  const { secretsKey, rootKey = secretsKey } = keyring;
  if (step === 'drop') return { ...keyring, secretsKey: newKey, spareKey: undefined, rootKey };
  if (secretsKey === newKey) return keyring;
  return step === 'accept'
    ? { ...keyring, spareKey: newKey, rootKey }
    : { ...keyring, secretsKey: newKey, spareKey: secretsKey, rootKey };
}

interface Setting {
  store: Store;
  vault: Vault;
  save(keyring: Keyring): Promise<void>;
}

export function secretsKeyProcedure({ store, vault, save }: Setting): Procedure {
  return {
    newKey: async () => newSecretsKey(),
    async take(step, newKey) {
      const keyring = keyringAt(step, vault.keyring, newKey);
      await save(keyring);
      vault.use(keyring);
    },
    cleanStore: (signal) => resealStore(store, vault, signal),
  };
}
