import { createHash } from 'node:crypto';
import { Vault } from '../../secrets/vault.js';
import type { Identity } from '../membership/identity.js';

export type FenceVault = Pick<Vault, 'seal' | 'unseal'>;

/**
 * Seals the commands that the daemon leaves for the guard. A fence must not depend on how far a rotation has got
 * in either process, so once there has been one, they are under the node's own key, which no other node ever had.
 */
export function fenceVaultOf(identity: Identity): FenceVault {
  const vault = (): Vault => {
    const ownKey = createHash('sha256').update(`kedge fence ${identity.key}`).digest('base64');
    const { secretsKey, rootKey } = identity;
    return new Vault(
      rootKey ? { secretsKey: ownKey, spareKey: rootKey } : { secretsKey, spareKey: ownKey },
      'identity.json',
    );
  };
  return {
    seal: (text, place) => vault().seal(text, place),
    unseal: (sealed, place) => vault().unseal(sealed, place),
  };
}
