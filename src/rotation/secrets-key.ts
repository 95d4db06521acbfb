import type { ClusterNode } from '../cluster/cluster-node.js';
import { type Keyring, newSecretsKey } from '../secrets/keyring.js';
import type { Vault } from '../secrets/vault.js';
import type { Store } from '../store/store.js';
import type { KeyStep, Procedure } from './procedure.js';
import { resealStore } from './resealing.js';
import { untilServing } from './waits.js';

export function keyringAt(step: KeyStep, keyring: Keyring, newKey: string): Keyring {
  const { secretsKey, rootKey = secretsKey } = keyring;
  if (step === 'drop') return { ...keyring, secretsKey: newKey, spareKey: undefined, rootKey };
  if (secretsKey === newKey) return keyring;
  return step === 'accept'
    ? { ...keyring, spareKey: newKey, rootKey }
    : { ...keyring, secretsKey: newKey, spareKey: secretsKey, rootKey };
}

/**
 * `cluster recover` may go on from any voter's copy of the store. So a voter's keys never get ahead of its own copy,
 * and no node drops the old key while any copy needs it.
 */
async function untilCopiesHave(step: KeyStep, cluster: ClusterNode, signal: AbortSignal): Promise<void> {
  const { identity, membership } = cluster;
  const keepers = membership.terms.voters.filter((node) => membership.etcdNodes.includes(node));
  for (const node of keepers.filter((keeper) => step === 'drop' || keeper === identity.node))
    await untilServing(
      cluster,
      node,
      `the etcd of ${node} does not answer; see var/log/etcd.log there`,
      signal,
    );
}

interface Setting {
  cluster: ClusterNode | undefined;
  store: Store;
  vault: Vault;
  save(keyring: Keyring): Promise<void>;
}

export function secretsKeyProcedure({ cluster, store, vault, save }: Setting): Procedure {
  return {
    newKey: async () => newSecretsKey(),
    async take(step, newKey, _, signal) {
      if (cluster) await untilCopiesHave(step, cluster, signal);
      const keyring = keyringAt(step, vault.keyring, newKey);
      await save(keyring);
      vault.use(keyring);
    },
    cleanStore: (signal) => resealStore(store, vault, signal),
  };
}
