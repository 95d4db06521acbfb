import type { Logger } from 'pino';
import { KedgeError, messageOf } from '../../errors.js';
import type { EtcdAdmin } from '../../store/etcd/admin.js';
import type { Store } from '../../store/store.js';
import { sleep } from '../../util/time.js';
import type { Identity } from './identity.js';
import { etcdUrl, memberOf, withMember } from './members.js';
import { changeMembership } from './store.js';

// A member whose host has another address. Its identity changes first, which needs no store. Its etcd can then
// run again and call the others, so even one of two voters gets back the quorum with which to tell them.

const RETRY_MS = 500;

/** Gives etcd and the membership the address of the node's identity. Each daemon tries until that is done. */
export async function announceAddress(
  { identity, store, etcd, log }: { identity: Identity; store: Store; etcd: EtcdAdmin; log: Logger },
  signal: AbortSignal,
): Promise<void> {
  const { node, address } = identity;
  for (; ; await sleep(RETRY_MS, signal)) {
    try {
      await changeMembership(store, async (membership) => {
        const member = memberOf(membership, node);
        if (!member || member.address === address) return membership;
        if (membership.etcdNodes.includes(node))
          await etcd.movePeer(etcdUrl(member, 'etcdPeers'), etcdUrl(identity, 'etcdPeers'));
        return withMember(membership, node, { address });
      });
      return;
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      log.debug(`cannot tell the cluster of the address ${address} yet: ${messageOf(error)}`);
    }
  }
}
