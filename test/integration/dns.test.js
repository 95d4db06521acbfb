import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect } from 'node:net';
import { decode, streamEncode } from 'dns-packet';
import { expect, onTestFinished } from 'vitest';
import { BuiltinBackend } from '../../src/dns/builtin.js';
import { TCP_LIMITS } from '../../src/dns/dns-sockets.js';
import { messagesOf } from '../../src/dns/streams.js';
import { ZoneIndex } from '../../src/dns/zone-index.js';
import { digger, dnsBackend, upInstance } from '../support/dns.js';
import { daemon, freePort, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('dig');
const addresses = (net, count) =>
  Array.from({ length: count }, (_, index) => ({ ipaddr: `10.0.${net}.${index + 1}` }));

/** The builtin server on a loopback port, for a zone with services of so many addresses. */
async function server(apex, services, spec = {}) {
  const zone = new ZoneIndex(() => 7);
  zone.setSettings({ apex, servers: ['127.0.0.1'] });
  for (const [name, infos] of Object.entries(services)) zone.putInstance(name, upInstance(name, 'n1', infos));
  const [port, faults] = [await freePort(), []];
  const backend = new BuiltinBackend(zone, { error: (fault) => faults.push(fault) });
  onTestFinished(() => {
    backend.close();
    expect(faults).toEqual([]);
  });
  const settle = (more) => backend.settle({ type: 'builtin', listen: `127.0.0.1:${port}`, ...more });
  expect(await settle(spec)).toMatchObject({ listening: true, hasFault: undefined });
  return { zone, port, settle, dig: digger('127.0.0.1', port) };
}

async function udpSocket(port = 0) {
  const socket = createSocket('udp4').bind(port, '127.0.0.1');
  await once(socket, 'listening');
  return socket;
}

test('the builtin server answers dig: every type, any case, misses, EDNS, truncation and transfers', async () => {
  const web = [{ ipaddr: '10.0.0.1', expose: '80/tcp' }, { ipaddr: '10.0.0.2' }, { ipaddr: 'fd00::1' }];
  const services = { web, mid: addresses(1, 40), big: addresses(2, 200) };
  const { dig, zone } = await server('c1.', services, { allow_transfer: '127.0.0.2 ::/0' });

  const [first, second] = [await dig('WeB.Root.svc.C1'), await dig('+tcp web.root.svc.c1')];
  expect(first).toMatchObject({ status: 'NOERROR', flags: ['qr', 'aa', 'rd'] });
  expect(first.rows).toEqual(['WeB.Root.svc.C1. 60 IN A 10.0.0.1', 'WeB.Root.svc.C1. 60 IN A 10.0.0.2']);
  expect(second.data).toEqual(['10.0.0.2', '10.0.0.1']);
  const soa = 'dns.c1. hostmaster.c1. 7 7200 3600 432000 86400';
  const answers = {
    'web.root.svc.c1 AAAA': ['fd00::1'],
    '_http._tcp.web.root.svc.c1 SRV': ['0 10 80 web.root.svc.n1.node.c1.'],
    '-x fd00::1': ['3.web.root.svc.c1.', '3.web.root.svc.n1.node.c1.'],
    'c1 ANY': [soa, 'ns1.c1.'],
    'ns1.c1': ['127.0.0.1'],
  };
  for (const [question, data] of Object.entries(answers)) expect((await dig(question)).data).toEqual(data);
  const misses = [
    ['web.root.svc.c1 MX', 'NOERROR', 'c1.'],
    ['svc.c1', 'NOERROR', 'c1.'],
    ['_tcp.web.root.svc.c1 SRV', 'NOERROR', 'c1.'],
    ['no.root.svc.c1', 'NXDOMAIN', 'c1.'],
    ['-x 10.0.0.9', 'NXDOMAIN', '0.0.10.in-addr.arpa.'],
  ];
  for (const [question, status, owner] of misses)
    expect(await dig(question)).toMatchObject({ status, data: [], rows: [`${owner} 60 IN SOA ${soa}`] });
  expect(await dig('xc1')).toMatchObject({ status: 'REFUSED', flags: ['qr', 'rd'] });
  expect((await dig('+edns=1 +noednsnegotiation c1')).status).toBe('BADVERS');

  const isCut = async (question) => (await dig(`+ignore ${question}`)).flags.includes('tc');
  expect(await isCut('+noedns mid.root.svc.c1')).toBe(true);
  expect(await isCut('+bufsize=1232 mid.root.svc.c1')).toBe(false);
  expect(await isCut('+bufsize=4096 big.root.svc.c1')).toBe(true);
  expect((await dig('big.root.svc.c1')).data).toHaveLength(200);

  const records = zone
    .list(['c1.'])
    .map(({ name, ttl, type, content }) => `${name} ${ttl} IN ${type} ${content}`);
  for (const type of ['AXFR', 'IXFR=1'])
    expect((await dig(`-b 127.0.0.2 c1 ${type}`)).rows).toEqual([...records, records[0]]);
  for (const question of ['c1 AXFR', '-b 127.0.0.2 svc.c1 AXFR'])
    expect(await dig(question)).toMatchObject({ rows: [], text: expect.stringContaining('Transfer failed') });
});

test('it forwards only for the listed networks, to the first server that answers', async () => {
  const upstream = await server('other.', { far: [{ ipaddr: '10.0.0.9' }], big: addresses(2, 200) });
  const silent = await udpSocket();
  onTestFinished(() => silent.close());
  const [closed, open] = [await freePort(), upstream.port].map((port) => `127.0.0.1:${port}`);
  const spec = { forward: [closed, open], allow_forward: '127.0.0.2/32' };
  const { dig, settle } = await server('c1.', { web: addresses(0, 1) }, spec);
  const allowed = (question) => dig(`-b 127.0.0.2 ${question}`);

  expect(await allowed('far.root.svc.other')).toMatchObject({
    data: ['10.0.0.9'],
    flags: ['qr', 'rd', 'ra'],
  });
  expect((await allowed('big.root.svc.other')).data).toHaveLength(200);
  expect((await allowed('-x 10.0.0.9')).data).toContain('1.far.root.svc.other.');
  expect(await allowed('no.c1')).toMatchObject({ status: 'NXDOMAIN', flags: ['qr', 'aa', 'rd', 'ra'] });
  expect((await allowed('+norecurse far.root.svc.other')).status).toBe('REFUSED');
  expect((await dig('far.root.svc.other')).status).toBe('REFUSED');

  // A reply to another query is not taken for the answer.
  silent.on('message', (packet, from) =>
    silent.send(
      Buffer.concat([Buffer.from([packet[0] ^ 1, packet[1], 0x80]), packet.subarray(3)]),
      from.port,
      from.address,
    ),
  );
  await settle({ ...spec, forward: `127.0.0.1:${silent.address().port}` });
  expect((await allowed('far.root.svc.other')).status).toBe('SERVFAIL');
});

test('over TCP it takes queries in pieces and in a row, and limits connections and their idle time', async () => {
  const { port, dig } = await server('c1.', { web: addresses(0, 1) });
  const open = async (localAddress) => {
    const socket = connect({ port, host: '127.0.0.1', localAddress }).on('error', () => {});
    onTestFinished(() => socket.destroy());
    await once(socket, 'connect');
    return socket;
  };
  const query = (id) => streamEncode({ id, questions: [{ name: 'web.root.svc.c1', type: 'A' }] });
  const client = await open('127.0.0.1');
  const replies = messagesOf(client);
  client.write(Buffer.concat([query(1), query(2).subarray(0, 5)]));
  expect(decode((await replies.next()).value)).toMatchObject({ id: 1, rcode: 'NOERROR' });
  client.end(Buffer.concat([query(2).subarray(5), Buffer.from([0, 12, 0, 3, ...Array(10).fill(0)])]));
  const rest = [];
  for await (const reply of replies) rest.push(`${decode(reply).id} ${decode(reply).rcode}`);
  expect(rest).toEqual(['2 NOERROR', '3 FORMERR']);

  const held = [];
  for (let index = 0; index < TCP_LIMITS.connectionsOfAClient; index++)
    held.push((await open('127.0.0.3')).resume());
  for (const socket of held) socket.write(Buffer.from([0xff]));
  expect((await dig('-b 127.0.0.3 +tcp web.root.svc.c1')).status).toBeUndefined();
  expect((await dig('+tcp web.root.svc.c1')).data).toEqual(['10.0.0.1']);
  await until(() => held.every((socket) => socket.destroyed));
  expect((await dig('-b 127.0.0.3 +tcp web.root.svc.c1')).data).toEqual(['10.0.0.1']);
});

test('a backend says why it cannot listen, does so once it can, follows its spec, and closes when deleted', async () => {
  const [box, port, otherPort] = [await daemon(), await freePort(), await freePort()];
  const portUser = await udpSocket(port);
  const status = async () => (await box.client.get({ kind: 'DnsBackend', name: 'local' })).status;
  await box.apply(dnsBackend('local', { type: 'builtin', listen: `127.0.0.1:${port}` }));
  await until(status);
  expect((await status()).nodes.n1).toMatchObject({
    listening: false,
    message: `Cannot listen on 127.0.0.1:${port}: something else listens there; stop that, or change \`listen\`.`,
  });
  portUser.close();
  await until(async () => (await status()).message === 'Listening on n1.');
  const [dig, digOther] = [port, otherPort].map((each) => digger('127.0.0.1', each));
  expect((await dig('ns1.default')).data).toEqual(['127.0.0.1']);

  const file = box.write(
    'b.json',
    dnsBackend('local', { type: 'builtin', listen: `127.0.0.1:${otherPort}` }),
  );
  await box.ok('apply', '--wait', '-f', file);
  await box.ok('cluster', 'set', '--kw', 'cluster.name=Renamed.example');
  await until(async () => (await digOther('renamed.example NS')).data[0] === 'ns1.renamed.example.');
  expect([(await dig('default')).status, (await digOther('default')).status]).toEqual([undefined, 'REFUSED']);
  expect(await box.ok('get', 'dnsbackends')).toMatch(/local +True +builtin +n1 /);
  await box.ok('delete', 'dnsbackend', 'local');
  await until(async () => (await digOther('renamed.example')).status === undefined);
});
