import type { ServerUnaryCall } from '@grpc/grpc-js';
import { credentialKind, userKind } from '../../crds/user.js';
import { Caller, LOCAL_CALLER } from '../access/caller.js';
import { authenticate, type Proof } from '../access/credentials.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { memberOf } from '../cluster/membership/members.js';
import { CALLER_HEADER } from '../cluster/peers/peers.js';
import { onDistrust, peerNameOf } from '../cluster/pki/peer-tls.js';
import { KedgeError } from '../errors.js';
import type { Mirror } from '../runtime/mirror.js';
import { sameJson } from '../util/records.js';
import { after } from '../util/time.js';

export type IncomingCall = Pick<ServerUnaryCall<unknown, unknown>, 'metadata' | 'getAuthContext'>;

/** Says who is calling, or throws. It aborts the call if that stops being true. */
export type Gate = (call: IncomingCall, aborter: AbortController) => Caller;

export const localGate: Gate = () => LOCAL_CALLER;

/** A member speaks for itself, or for the caller whose call it forwards. Anyone else has no role. */
export function peerGate(cluster: ClusterNode): Gate {
  return (call, aborter) => {
    const node = peerNameOf(call, cluster.identity.ca);
    if (node === undefined || !memberOf(cluster.membership, node)) return new Caller('a stranger', []);
    const distrust = (): void =>
      aborter.abort(new KedgeError('unavailable', "the peers' CA has been replaced; call again"));
    aborter.signal.addEventListener('abort', onDistrust(call, cluster.identity, distrust));
    const [forwarded] = call.metadata.get(CALLER_HEADER);
    const { name = `node/${node}`, grants = ['root'] }: Partial<Caller> = JSON.parse(
      String(forwarded ?? '{}'),
    );
    return new Caller(name, grants);
  };
}

function proofOf(call: IncomingCall): Proof | undefined {
  const [header] = call.metadata.get('authorization');
  if (header !== undefined)
    return { type: 'token', bytes: Buffer.from(String(header).replace(/^Bearer +/i, '')) };
  const bytes = call.getAuthContext().sslPeerCertificate?.raw;
  return bytes && { type: 'certificate', bytes };
}

export function networkGate(mirror: Mirror): Gate {
  const rechecks = new Set<() => void>();
  mirror.subscribe(({ kind }) => {
    if (kind === userKind.name || kind === credentialKind.name)
      for (const recheck of [...rechecks]) recheck();
  });
  return (call, aborter) => {
    const proof = proofOf(call);
    const { caller, expiresAt } = authenticate(mirror, proof, Date.now());
    const recheck = (): void => {
      try {
        const { grants } = authenticate(mirror, proof, Date.now()).caller;
        // A watch that merely resumed would never learn what it may now see, or no longer see.
        if (!sameJson(grants, caller.grants))
          throw new KedgeError('denied', `the grants of ${caller.name} have changed; call again`);
      } catch (error) {
        aborter.abort(error);
      }
    };
    const cancelTimer = after(expiresAt - Date.now(), () =>
      aborter.abort(new KedgeError('unauthenticated', `this ${proof?.type} has expired`)),
    );
    rechecks.add(recheck);
    aborter.signal.addEventListener('abort', () => {
      cancelTimer();
      rechecks.delete(recheck);
    });
    return caller;
  };
}
