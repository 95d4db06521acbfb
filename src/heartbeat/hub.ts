import { randomUUID } from 'node:crypto';
import type { ClusterNode } from '../cluster/cluster-node.js';
import type { BeatHeard } from '../cluster/guard/protocol.js';
import { marginMs } from '../cluster/membership/members.js';
import { KedgeError } from '../errors.js';
import { type RelayRequest, RelayServiceDefinition } from '../gen/kedge/peer/v1/relay_service.js';
import {
  FilterMode,
  type GroupMessage,
  type NodeStatus,
  type SendRequest,
  type SignOnResponse,
  type Unreached,
} from '../gen/kedge/v1/heartbeat_service.js';
import { LIMITS } from '../limits.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { monotonicNow } from '../util/time.js';
import { Backlog, fellBehind } from '../wire/heartbeat/backlog.js';
import { checkContent, checkName, sizeOf } from '../wire/heartbeat/messages.js';
import { BeatSieve } from './beat-sieve.js';
import { Arrivals, Outbox } from './relay.js';
import { SendOrder } from './send-order.js';
import { nodeStatuses, watchStatuses } from './statuses.js';

/** How long a peer has to confirm a batch. */
const RELAY_MS = 5000;

interface Client {
  id: string;
  /** Empty for a casual client. */
  group: string;
  sieve: BeatSieve;
  backlog: Backlog<SignOnResponse>;
  order: SendOrder;
}

const isPromiscuous = ({ sieve }: Client): boolean => sieve.mode !== FilterMode.UNSPECIFIED;

/** The heartbeat clients of one daemon. It listens to the cluster only for what they want. */
export class HeartbeatHub {
  readonly #clients = new Map<string, Client>();
  readonly #outboxes = new Map<string, Outbox>();
  readonly #arrivals = new Arrivals();
  #stopStatuses: (() => void) | undefined;
  #stopBeats: (() => void) | undefined;

  constructor(
    private readonly node: string,
    private readonly cluster: ClusterNode | undefined,
  ) {}

  nodes(): NodeStatus[] {
    return this.cluster ? nodeStatuses(this.cluster) : [{ node: this.node, status: 'up' }];
  }

  checkNode(name: string): void {
    const names = this.#nodeNames();
    if (!names.includes(name))
      throw new KedgeError('not-found', `the cluster has no node ${quoted(name)}${didYouMean(name, names)}`);
  }

  async *signOn(group: string, filter: FilterMode, signal: AbortSignal): AsyncGenerator<SignOnResponse> {
    if (group) checkName('group name', group);
    if (this.#clients.size >= LIMITS.heartbeatClients)
      throw new KedgeError('exhausted', `this node has its limit of ${LIMITS.heartbeatClients} clients`);
    const id = randomUUID();
    const backlog = new Backlog<SignOnResponse>();
    this.#clients.set(id, { id, group, backlog, sieve: new BeatSieve(filter), order: new SendOrder() });
    try {
      this.#adjustListening();
      yield { signedOn: { clientId: id, node: this.node } };
      for (let event = await backlog.next(signal); event; event = await backlog.next(signal)) yield event;
    } finally {
      this.#signOff(id);
    }
  }

  setFilter(clientId: string, filter: FilterMode): void {
    const client = this.#client(clientId);
    if (client.sieve.mode !== filter) client.sieve = new BeatSieve(filter);
    this.#adjustListening();
  }

  async send(request: SendRequest, signal: AbortSignal): Promise<Unreached[]> {
    const { clientId, sequence, node: to, type, fields, data } = request;
    const { group, order } = this.#client(clientId);
    if (!group) throw new KedgeError('precondition', 'a casual client cannot send; sign on to a group');
    // A message is checked in its turn, so that one that is refused leaves no gap.
    return order.inTurn(sequence, async () => {
      signal.throwIfAborted();
      checkContent(request);
      if (to) this.checkNode(to);
      // A copy, as the decoded bytes would keep the whole request alive.
      return this.#spread({ from: this.node, to, group, type, fields, data: Buffer.from(data) });
    });
  }

  /** Takes what another daemon has relayed. */
  receive(request: RelayRequest): void {
    this.#arrivals.admit(request);
    for (const message of request.messages) this.#deliver({ ...message, data: Buffer.from(message.data) });
  }

  #nodeNames(): string[] {
    return this.cluster ? Object.keys(this.cluster.membership.members).sort() : [this.node];
  }

  #client(id: string): Client {
    const client = this.#clients.get(id);
    if (client) return client;
    throw new KedgeError('not-found', `no client ${quoted(id)} is signed on to ${this.node}`);
  }

  #signOff(id: string): void {
    this.#clients.delete(id);
    this.#adjustListening();
  }

  async #spread(message: GroupMessage): Promise<Unreached[]> {
    this.#deliver(message);
    const { cluster } = this;
    if (!cluster) return [];
    const others = (message.to ? [message.to] : this.#nodeNames()).filter((node) => node !== this.node);
    const outcomes = others.map(async (node) => {
      const reason = await this.#outbox(cluster, node).post(message);
      return reason === undefined ? [] : [{ node, reason }];
    });
    return (await Promise.all(outcomes)).flat();
  }

  #outbox({ peers }: ClusterNode, node: string): Outbox {
    const outbox =
      this.#outboxes.get(node) ??
      new Outbox((request) =>
        peers.stubs(node, RelayServiceDefinition).relay(request, { timeoutMs: RELAY_MS }),
      );
    this.#outboxes.set(node, outbox);
    return outbox;
  }

  #deliver(message: GroupMessage): void {
    const isForHere = !message.to || message.to === this.node;
    const isWanted = (client: Client): boolean =>
      isPromiscuous(client) || (isForHere && client.group === message.group);
    this.#tell({ message }, isWanted);
  }

  #onBeat({ membership }: ClusterNode, beat: BeatHeard): void {
    const now = monotonicNow();
    this.#tell({ beat }, ({ sieve }) => sieve.passes(beat, now, marginMs(membership.terms)));
  }

  #tell(event: SignOnResponse, isWanted: (client: Client) => boolean): void {
    const bytes = event.message ? sizeOf(event.message) : 0;
    for (const client of this.#clients.values()) {
      if (!isWanted(client) || client.backlog.add(event, bytes)) continue;
      client.backlog.end(fellBehind());
      this.#signOff(client.id);
    }
  }

  #adjustListening(): void {
    const { cluster } = this;
    if (!cluster) return;
    if (this.#clients.size > 0) {
      this.#stopStatuses ??= watchStatuses(cluster, (event) => this.#tell(event, () => true));
    } else {
      this.#stopStatuses?.();
      this.#stopStatuses = undefined;
    }
    if ([...this.#clients.values()].some(isPromiscuous)) {
      this.#stopBeats ??= cluster.guard.beats.add((beat) => this.#onBeat(cluster, beat));
    } else {
      this.#stopBeats?.();
      this.#stopBeats = undefined;
    }
  }
}
