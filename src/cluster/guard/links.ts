import { type Client, type ClientDuplexStream, Server, type ServerDuplexStream } from '@grpc/grpc-js';
import type { Logger } from 'pino';
import type { Endpoint, MembershipSpec } from '../../../crds/membership.js';
import {
  type ExchangeResponse as Answer,
  type ExchangeRequest as Beat,
  BeatServiceDefinition,
} from '../../gen/kedge/peer/v1/beat_service.js';
import { mapValues, own } from '../../util/records.js';
import { monotonicNow } from '../../util/time.js';
import { CHANNEL_OPTIONS, methodPath, serializer } from '../../wire/definition.js';
import type { Identity } from '../membership/identity.js';
import { hostAndPort, linksOf, marginMs, memberOf } from '../membership/members.js';
import { tlsDigestOf } from '../pki/bundle.js';
import { onDistrust, peerChannel, peerNameOf, peerServerTls } from '../pki/peer-tls.js';
import type { LinkState } from './protocol.js';

const EXCHANGE = BeatServiceDefinition.methods.exchange;
const PATH = methodPath(BeatServiceDefinition, EXCHANGE);
const REBIND_MS = 1000;
/** Ends the connections of peers that have gone without a word. */
const SERVER_OPTIONS = {
  ...CHANNEL_OPTIONS,
  'grpc.keepalive_time_ms': 10_000,
  'grpc.keepalive_timeout_ms': 10_000,
};

interface LinkListener {
  onBeat(node: string, link: string, beat: Beat): boolean;
  onAnswer(node: string, answer: Answer): void;
}

interface Dial {
  channel: Client;
  stream: ClientDuplexStream<Beat, Answer>;
  /** Beats since the last answer. Counting beats, and not time, blames no link for a pause of this process. */
  unanswered: number;
  isBroken: boolean;
}

/** The streams of beats to and from every peer, one each way on every link that both ends have. */
export class Links {
  readonly #servers = new Map<string, { server: Server; retryAt?: number }>();
  readonly #dials = new Map<string, Dial>();
  /** By `rx NODE LINK` and `tx NODE LINK`. */
  readonly #heardAt = new Map<string, number>();

  constructor(
    private readonly identity: Identity,
    private readonly listener: LinkListener,
    private readonly log: Logger,
  ) {}

  /** Sends a beat on every link, first opening and closing what the membership asks for. */
  send(membership: MembershipSpec, beat: Beat): void {
    this.#listen(this.#ownLinks(membership));
    // After a loss TCP backs off for longer and longer, so a new connection is quicker.
    const patience = marginMs(membership.terms) / membership.keepaliveMs;
    // A stream is opened anew under new certificates, before the other end ceases to trust the old.
    const tls = tlsDigestOf(this.identity);
    const wanted = new Map(
      this.#routes(membership).map((route) => [
        `${route.node} ${route.link} ${hostAndPort(route.at)} ${tls}`,
        route,
      ]),
    );
    for (const [id, dial] of this.#dials) {
      if (wanted.has(id) && !dial.isBroken && dial.unanswered <= patience) continue;
      dial.stream.cancel();
      dial.channel.close();
      this.#dials.delete(id);
    }
    for (const [id, { node, link, at }] of wanted) {
      const dial = this.#dials.get(id) ?? this.#dial(node, link, at);
      this.#dials.set(id, dial);
      dial.unanswered += 1;
      dial.stream.write(beat);
    }
  }

  /** A link counts as down after the margin, which is before anything is made of it. */
  states(membership: MembershipSpec, now: number): Record<string, Record<string, LinkState>> {
    const isLive = (id: string): boolean =>
      now - (this.#heardAt.get(id) ?? Number.NEGATIVE_INFINITY) < marginMs(membership.terms);
    const { [this.identity.node]: _, ...peers } = membership.members;
    const ours = this.#ownLinks(membership);
    return mapValues(peers, (member, node) => {
      const shared = Object.keys(linksOf(member)).filter((link) => own(ours, link));
      return Object.fromEntries(
        shared.map((link) => [link, { rx: isLive(`rx ${node} ${link}`), tx: isLive(`tx ${node} ${link}`) }]),
      );
    });
  }

  #ownLinks(membership: MembershipSpec): Record<string, Endpoint> {
    const member = memberOf(membership, this.identity.node);
    return member ? linksOf(member) : {};
  }

  #routes(membership: MembershipSpec): { node: string; link: string; at: Endpoint }[] {
    const ours = this.#ownLinks(membership);
    return Object.entries(membership.members)
      .filter(([node]) => node !== this.identity.node)
      .flatMap(([node, member]) => Object.entries(linksOf(member)).map(([link, at]) => ({ node, link, at })))
      .filter(({ link }) => own(ours, link));
  }

  #dial(node: string, link: string, at: Endpoint): Dial {
    const channel = peerChannel(this.identity, node, at);
    const stream = channel.makeBidiStreamRequest<Beat, Answer>(
      PATH,
      serializer(EXCHANGE.requestType),
      (bytes) => EXCHANGE.responseType.decode(bytes),
    );
    const dial: Dial = { channel, stream, unanswered: 0, isBroken: false };
    stream.on('data', (answer: Answer) => {
      dial.unanswered = 0;
      this.#heardAt.set(`tx ${node} ${link}`, monotonicNow());
      this.listener.onAnswer(node, answer);
    });
    stream.on('error', () => {}).on('status', () => Object.assign(dial, { isBroken: true }));
    return dial;
  }

  #listen(links: Record<string, Endpoint>): void {
    const wanted = new Map(
      Object.entries(links).map(([link, at]) => [`${link} ${hostAndPort(at)}`, { link, at }]),
    );
    const failed = new Set<string>();
    for (const [id, { server, retryAt = Number.POSITIVE_INFINITY }] of this.#servers) {
      if (wanted.has(id) && retryAt > monotonicNow()) continue;
      server.forceShutdown();
      this.#servers.delete(id);
      failed.add(id);
    }
    for (const [id, { link, at }] of wanted) {
      if (this.#servers.has(id)) continue;
      const open: { server: Server; retryAt?: number } = { server: this.#server(link) };
      this.#servers.set(id, open);
      open.server.bindAsync(hostAndPort(at), peerServerTls(this.identity), (error) => {
        if (error) open.retryAt = monotonicNow() + REBIND_MS;
        if (error && !failed.has(id)) this.log.warn(`cannot take beats on ${id}: ${error.message}`);
      });
    }
  }

  #server(link: string): Server {
    const server = new Server(SERVER_OPTIONS);
    const exchange = (call: ServerDuplexStream<Beat, Answer>): void => {
      const node = peerNameOf(
        call.on('error', () => {}),
        this.identity.ca,
      );
      if (node === undefined) return void call.end();
      call.on('end', () => call.end());
      call.on(
        'close',
        onDistrust(call, this.identity, () => call.end()),
      );
      call.on('data', (beat: Beat) => {
        if (call.writableEnded) return;
        this.#heardAt.set(`rx ${node} ${link}`, monotonicNow());
        call.write({ epoch: beat.epoch, sentAt: beat.sentAt, isAck: this.listener.onBeat(node, link, beat) });
      });
    };
    server.register(
      PATH,
      exchange,
      serializer(EXCHANGE.responseType),
      (bytes) => EXCHANGE.requestType.decode(bytes),
      'bidi',
    );
    return server;
  }
}
