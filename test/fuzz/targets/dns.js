// Queries to the builtin DNS server, as text of one byte a character. It has no server to forward to.
import assert from 'node:assert/strict';
import { decode, encode } from 'dns-packet';
import fc from 'fast-check';
import { Responder } from '../../../src/dns/responder.js';
import { FLAG, HEADER_BYTES, RCODE, TCP_BYTES } from '../../../src/dns/wire.js';
import { words } from '../inputs.js';
import { REFUSED } from '../oracle.js';
import { name, zone } from '../zone.js';

const LONGEST_UDP_REPLY = 1232;
const responder = new Responder(zone, { allow_transfer: '192.0.2.0/24' });

const opt = fc.record({
  type: fc.constant('OPT'),
  name: fc.constant('.'),
  udpPayloadSize: fc.nat(65_535),
  ednsVersion: fc.constantFrom(0, 0, 0, 1),
  options: fc.constantFrom(
    [],
    [{ code: 12, length: 4 }],
    [{ code: 8, ip: '10.0.0.0', sourcePrefixLength: 8 }],
  ),
});
const soa = { type: 'SOA', name: 'c1', data: { mname: 'ns.c1', rname: 'root.c1', serial: 1 } };
const grammar = fc
  .record({
    id: fc.nat(65_535),
    flags: fc.oneof(fc.constantFrom(0, FLAG.rd), fc.constant(0), fc.nat(0x7fff)),
    question: fc.record({ name, type: words('A AAAA SRV PTR SOA NS ANY TXT AXFR IXFR') }),
    additionals: fc.array(opt, { maxLength: 1 }),
  })
  .map(({ question, ...query }) =>
    encode({ ...query, questions: [question], authorities: question.type === 'IXFR' ? [soa] : [] }).toString(
      'latin1',
    ),
  );

async function check(input) {
  const packet = Buffer.from(input, 'latin1').subarray(0, TCP_BYTES);
  const isQuery = packet.length >= HEADER_BYTES && !(packet.readUInt16BE(2) & FLAG.reply);
  let isAnswered = false;
  for (const [transport, longest] of Object.entries({ udp: LONGEST_UDP_REPLY, tcp: TCP_BYTES })) {
    const replies = [...(await responder.respond(packet, '192.0.2.1', transport))];
    assert.equal(replies.length > 0, isQuery);
    for (const reply of replies) {
      const { id, type, flags } = decode(reply);
      assert.deepEqual([id, type, decode.bytes], [packet.readUInt16BE(), 'response', reply.length]);
      assert.ok(reply.length <= longest, `a reply of ${reply.length} bytes over ${transport}`);
      isAnswered ||= [RCODE.ok, RCODE.nxDomain].includes(flags & 0xf);
    }
  }
  return isAnswered ? undefined : REFUSED;
}

export const target = { grammar, limit: TCP_BYTES, check };
