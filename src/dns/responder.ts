import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import { endpointsOf, networksOf } from '../config/dns-backend.js';
import { Forwarder, type Transport } from './forwarder.js';
import type { DnsRecord } from './records.js';
import {
  FLAG,
  QTYPE,
  type Query,
  RCODE,
  type Reply,
  readQuery,
  TCP_BYTES,
  udpLimitOf,
  writeReply,
} from './wire.js';
import type { ZoneIndex } from './zone-index.js';

/** Fits a TCP message even if every name is as long as a name can be. */
const RECORDS_A_MESSAGE = 100;

/** Decides what the builtin server says to a packet. */
export class Responder {
  readonly #mayTransfer: (client: string) => boolean;
  readonly #mayForward: (client: string) => boolean;
  readonly #forwarder: Forwarder | undefined;
  /** By the first of a set of records, so that the queries for one name do not skew the turns of another. */
  readonly #turns = new WeakMap<DnsRecord, number>();

  constructor(
    private readonly zone: ZoneIndex,
    spec: DnsBackendSpec,
  ) {
    const servers = endpointsOf(spec.forward);
    this.#mayTransfer = networksOf(spec.allow_transfer);
    this.#mayForward = networksOf(spec.allow_forward);
    this.#forwarder = servers.length > 0 ? new Forwarder(servers) : undefined;
  }

  /** The messages to send: none, one, or those of a transfer. Only a forwarded query has to wait. */
  respond(packet: Buffer, client: string, transport: Transport): Iterable<Buffer> | Promise<Buffer[]> {
    const query = readQuery(packet);
    if (!query) return [];
    const limit = transport === 'udp' ? udpLimitOf(query) : TCP_BYTES;
    const forwarder = this.#forwarder && this.#mayForward(client) ? this.#forwarder : undefined;
    // A stub resolver passes over a server that offers no recursion.
    const write = (reply: Reply): Buffer[] => [
      writeReply(query, forwarder ? { ...reply, flags: (reply.flags ?? 0) | FLAG.ra } : reply, limit),
    ];
    if (query.fault) return write({ rcode: query.fault });
    if (query.type === QTYPE.AXFR || query.type === QTYPE.IXFR) {
      const instead = this.#insteadOfTransfer(query, client, transport);
      return instead ? write(instead) : transferOf(query, this.zone.list([query.name]));
    }
    const zone = this.zone.zoneOf(query.name);
    const records = this.zone.lookup(query.name);
    // A reverse zone is shared with whatever else is on that network, which another server may know.
    if (!records && zone !== this.zone.apex && forwarder && query.flags & FLAG.rd) {
      const forwarded = forwarder.forward(query, transport);
      return forwarded.then((reply) => (reply ? [reply] : write({ rcode: RCODE.servFail })));
    }
    return write(zone ? this.#fromZone(query, zone, records) : { rcode: RCODE.refused });
  }

  #fromZone({ type }: Query, zone: string, records: DnsRecord[] | undefined): Reply {
    const answers = records?.filter((record) => type === QTYPE.ANY || type === QTYPE[record.type]) ?? [];
    if (answers.length > 0) return { flags: FLAG.aa, answers: this.#inTurn(answers) };
    return { flags: FLAG.aa, rcode: records ? RCODE.ok : RCODE.nxDomain, authorities: [this.zone.soa(zone)] };
  }

  #inTurn(records: DnsRecord[]): DnsRecord[] {
    const [first] = records;
    if (!first || records.length === 1) return records;
    const turn = (this.#turns.get(first) ?? 0) % records.length;
    this.#turns.set(first, turn + 1);
    return [...records.slice(turn), ...records.slice(0, turn)];
  }

  #insteadOfTransfer({ name, type }: Query, client: string, transport: Transport): Reply | undefined {
    if (!this.#mayTransfer(client)) return { rcode: RCODE.refused };
    if (this.zone.zoneOf(name) !== name) return { rcode: RCODE.notAuth };
    if (transport === 'tcp') return undefined;
    // A lone SOA tells the client of an IXFR to come back over TCP (RFC 1995).
    return type === QTYPE.IXFR
      ? { flags: FLAG.aa, answers: [this.zone.soa(name)] }
      : { rcode: RCODE.formErr };
  }
}

/** The whole zone between two copies of its SOA, which also answers an IXFR. */
function* transferOf(query: Query, zone: readonly DnsRecord[]): Generator<Buffer> {
  const records = [...zone, ...zone.slice(0, 1)];
  for (let start = 0; start < records.length; start += RECORDS_A_MESSAGE) {
    const answers = records.slice(start, start + RECORDS_A_MESSAGE);
    yield writeReply(query, { flags: FLAG.aa, answers }, TCP_BYTES);
  }
}
