import { type Client, Metadata } from '@grpc/grpc-js';
import type { Endpoint, MembershipSpec } from '../../../crds/membership.js';
import type { Caller } from '../../access/caller.js';
import { KedgeError } from '../../errors.js';
import type { ServiceDefinition } from '../../wire/definition.js';
import { lastErrorIn } from '../../wire/errors.js';
import { type Stubs, stubsFor, type Transport } from '../../wire/stubs.js';
import { hostAndPort, memberOf } from '../membership/members.js';
import { tlsDigestOf } from '../pki/bundle.js';
import { type PeerKeys, peerChannel } from '../pki/peer-tls.js';

/** On whose behalf a peer calls. The receiver trusts it, as every node is root on all. */
export const CALLER_HEADER = 'kedge-caller-bin';
/** Ends a call to a peer that has died under it. */
const KEEPALIVE = { 'grpc.keepalive_time_ms': 5000, 'grpc.keepalive_timeout_ms': 5000 };

/** A connection to one daemon's peer port, which is opened anew after each loss. */
export class PeerConnection {
  #channel: Client | undefined;

  constructor(
    private readonly keys: PeerKeys,
    private readonly node: string | undefined,
    readonly at: Endpoint,
  ) {}

  stubs<S extends ServiceDefinition>(service: S, caller?: Caller): Stubs<S> {
    const transport: Transport = {
      channel: () => {
        this.#channel ??= peerChannel(this.keys, this.node, this.at, KEEPALIVE);
        return this.#channel;
      },
      metadata() {
        const metadata = new Metadata();
        if (caller) metadata.set(CALLER_HEADER, Buffer.from(JSON.stringify(caller)));
        return metadata;
      },
      lost: (channel, cause) => {
        if (channel === this.#channel) this.close();
        return new KedgeError(
          'precondition',
          `cannot reach the daemon of ${this.node ?? hostAndPort(this.at)}: ${lastErrorIn(cause)}`,
        );
      },
    };
    return stubsFor(service, transport);
  }

  close(): void {
    this.#channel?.close();
    this.#channel = undefined;
  }
}

/** The daemons of the other nodes. */
export class Peers {
  readonly #connections = new Map<string, { life: string; connection: PeerConnection }>();

  constructor(
    private readonly keys: PeerKeys,
    private readonly membership: () => MembershipSpec,
  ) {}

  stubs<S extends ServiceDefinition>(node: string, service: S, caller?: Caller): Stubs<S> {
    const member = memberOf(this.membership(), node);
    if (!member) throw new KedgeError('not-found', `the cluster has no node ${node}`);
    if (member.absence)
      throw new KedgeError('precondition', `${node} cannot be asked, as it is ${member.absence}`);
    // A node that has lost power closed nothing, so a connection from before its new epoch may be dead.
    // Nor may one outlive the certificates that it was opened with.
    const life = `${hostAndPort(member)} ${member.epoch} ${tlsDigestOf(this.keys)}`;
    const known = this.#connections.get(node);
    if (known?.life === life) return known.connection.stubs(service, caller);
    known?.connection.close();
    const connection = new PeerConnection(this.keys, node, member);
    this.#connections.set(node, { life, connection });
    return connection.stubs(service, caller);
  }

  close(): void {
    for (const { connection } of this.#connections.values()) connection.close();
  }
}
