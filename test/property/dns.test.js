import { decode, encode, RECURSION_DESIRED } from 'dns-packet';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { backendStatus } from '../../controllers/dns/status.js';
import { answerPdns } from '../../src/dns/pdns-methods.js';
import { instanceRecords } from '../../src/dns/records.js';
import { Responder } from '../../src/dns/responder.js';
import { resolverAddresses, zoneSettingsOf } from '../../src/dns/servers.js';
import { ZoneIndex } from '../../src/dns/zone-index.js';
import { load, SEED } from '../support/config.js';
import { dnsBackend, upInstance } from '../support/dns.js';

const line = ({ name, type, content }) => `${name} ${type} ${content}`;
const linesOf = (instance, membership) => [
  ...new Set(instanceRecords(instance, { apex: 'c1.', membership }).map(line)),
];

function zoneWith(...instances) {
  const zone = new ZoneIndex(() => 7);
  zone.setSettings({ apex: 'c1.', servers: ['192.0.2.53'] });
  for (const instance of instances) zone.putInstance(instance.metadata.name, instance);
  return zone;
}

test('an address gives its names, pointers and services', () => {
  const infos = [
    { ipaddr: '10.1.2.3', expose: '443/TCP:8443 7000/udp' },
    { ipaddr: 'FD00::0:1', hostname: 'Db.example' },
  ];
  const [name, onNode] = ['web.root.svc.c1.', 'web.root.svc.n1.node.c1.'];
  const reverse = `1.${'0.'.repeat(29)}d.f.ip6.arpa.`;
  expect(linesOf(upInstance('web', 'n1', infos))).toEqual([
    ...[name, onNode, `1.${name}`, `1.${onNode}`].map((owner) => `${owner} A 10.1.2.3`),
    ...[name, onNode].map((target) => `3.2.1.10.in-addr.arpa. PTR 1.${target}`),
    ...['8443', '443', 'https'].map((label) => `_${label}._tcp.${name} SRV 0 10 443 ${onNode}`),
    `_7000._udp.${name} SRV 0 10 7000 ${onNode}`,
    ...[name, onNode, `db.${name}`, `db.${onNode}`].map((owner) => `${owner} AAAA fd00::1`),
    ...[name, onNode].map((target) => `${reverse} PTR db.${target}`),
  ]);
  // What DNS cannot carry is left out, and takes nothing else with it.
  const odd = [{ ipaddr: '10.1.2.3', hostname: 'a b', expose: 'x 99999/tcp' }, { ipaddr: 'none' }, {}];
  expect(linesOf(upInstance('web', 'n'.repeat(64), odd))).toEqual([
    `${name} A 10.1.2.3`,
    `3.2.1.10.in-addr.arpa. PTR ${name}`,
  ]);
});

test('only an instance that is up, on a node that is in, has records; wait_dns brings them forward', () => {
  const info = { ipaddr: '10.1.2.3' };
  const has = (status, spec, member) =>
    linesOf(upInstance('web', 'n1', [info], status, spec), member && { members: member }).length > 0;
  const ip = (more) => ({ resources: { 'ip#1': { type: 'ip.host', status: 'up', info, ...more } } });
  const claimed = { isExclusive: true, claim: { epoch: 3 } };
  const cases = {
    up: has(),
    'claimed and in': has({}, claimed, { n1: { firstEpoch: 3 } }),
    'starting with wait_dns': has({ avail: 'warn', state: 'starting', ...ip({ waitsForDns: true }) }),
    starting: has({ avail: 'warn', state: 'starting' }),
    'failed with wait_dns': has({ avail: 'warn', state: 'start failed', ...ip({ waitsForDns: true }) }),
    'optional address down': has(ip({ status: 'down' })),
    standby: has({ avail: 'stdby up', ...ip({ status: 'stdby up' }) }),
    evicted: has({}, claimed, { n1: { firstEpoch: 3, absence: 'evicted' } }),
    removed: has({}, {}, {}),
    'back with an old claim': has({}, claimed, { n1: { firstEpoch: 4 } }),
    'back with no claim': has({}, { isExclusive: true }, { n1: { firstEpoch: 4 } }),
  };
  expect(Object.keys(cases).filter((name) => cases[name])).toEqual([
    'up',
    'claimed and in',
    'starting with wait_dns',
  ]);
});

test('after any changes, the index holds what the state gives, and has told of each difference', () => {
  const [node, name] = [fc.constantFrom('n1', 'n2'), fc.constantFrom('a', 'b', '1.a')];
  const info = fc.record({
    ipaddr: fc.constantFrom('10.0.0.1', '10.0.0.2', '10.0.1.1', 'fd00::1'),
    hostname: fc.constantFrom(undefined, 'h'),
    expose: fc.constantFrom('', '80/tcp', '80/tcp:81 53/udp'),
  });
  const member = fc.record({
    firstEpoch: fc.constantFrom(1, 2),
    absence: fc.constantFrom(undefined, 'evicted'),
  });
  const put = fc
    .tuple(
      name,
      node,
      fc.array(info, { maxLength: 3 }),
      fc.constantFrom('up', 'up', 'warn'),
      fc.constantFrom(1, 2),
    )
    .map(([svc, at, infos, avail, epoch]) => ({
      put: upInstance(svc, at, infos, { avail }, { claim: { epoch } }),
    }));
  const step = fc.oneof(
    { arbitrary: put, weight: 4 },
    fc.record({ remove: name, node }),
    fc.record({ members: fc.option(fc.dictionary(node, member)) }),
    fc.record({ apex: fc.constantFrom('c1.', 'c2.example.'), servers: fc.subarray(['10.9.9.9']) }),
  );
  const suffixesOf = (owner) => owner.split('.').map((_, index, labels) => labels.slice(index).join('.'));

  function apply(change, zone, state) {
    if (change.put) {
      state.instances.set(change.put.metadata.name, change.put);
      zone.putInstance(change.put.metadata.name, change.put);
    } else if (change.remove) {
      state.instances.delete(`${change.remove}.svc@${change.node}`);
      zone.removeInstance(`${change.remove}.svc@${change.node}`, change.node);
    } else if (change.apex) {
      Object.assign(state, change);
      zone.setSettings(change);
    } else {
      state.membership = change.members ? change : undefined;
      zone.setMembership(state.membership);
    }
  }

  function expected({ instances, membership, apex, servers }) {
    const records = [...instances.values()].flatMap((instance) =>
      instanceRecords(instance, { apex, membership }),
    );
    const pointers = records.filter(({ type }) => type === 'PTR');
    const zones = [apex, ...pointers.map((ptr) => suffixesOf(ptr.name)[ptr.name.includes('ip6') ? 16 : 1])];
    const lines = zones.flatMap((zone) => [
      `${zone} SOA dns.${apex} hostmaster.${apex} 7 7200 3600 432000 86400`,
      `${zone} NS ${servers.length > 0 ? 'ns1' : 'dns'}.${apex}`,
    ]);
    lines.push(...records.map(line), ...servers.map((address) => `ns1.${apex} A ${address}`));
    const names = lines.flatMap((text) => suffixesOf(text.split(' ')[0]));
    const existing = new Set(names.filter((each) => zones.some((zone) => suffixesOf(each).includes(zone))));
    return { lines: [...new Set(lines)].sort(), names, existing };
  }

  const property = fc.property(fc.array(step, { minLength: 10, maxLength: 30 }), (steps) => {
    const zone = zoneWith();
    const state = { instances: new Map(), apex: 'c1.', servers: ['192.0.2.53'] };
    const everNamed = new Set();
    let [before, isTold] = [expected(state).lines, false];
    zone.changes.add(() => {
      isTold = true;
    });
    for (const change of steps) {
      isTold = false;
      apply(change, zone, state);
      const { lines, names, existing } = expected(state);
      for (const each of names) everNamed.add(each);
      expect(zone.list().map(line).sort()).toEqual(lines);
      expect([...everNamed].filter((each) => zone.lookup(each)).sort()).toEqual([...existing].sort());
      expect(isTold).toBe(String(lines) !== String(before));
      before = lines;
    }
  });
  fc.assert(property, { seed: SEED, numRuns: 50 });
});

test('a change to one instance reads no other', () => {
  let reads = 0;
  const watched = (instance) =>
    new Proxy(instance, {
      get(target, key) {
        reads++;
        return target[key];
      },
    });
  const zone = zoneWith(
    ...[1, 2, 3].map((n) => watched(upInstance(`s${n}`, 'n1', [{ ipaddr: `10.0.0.${n}` }]))),
  );
  zone.setMembership({ members: { n1: { firstEpoch: 1 }, n2: { firstEpoch: 2 } } });
  reads = 0;
  zone.putInstance('web', upInstance('web', 'n2', [{ ipaddr: '10.0.0.9' }]));
  expect(zone.lookup('web.root.svc.c1.')).toHaveLength(1);
  zone.setMembership({ members: { n1: { firstEpoch: 1 }, n2: { firstEpoch: 2, absence: 'evicted' } } });
  expect([zone.lookup('web.root.svc.c1.'), reads]).toEqual([undefined, 0]);
});

test('a damaged packet gets a well-formed reply or none, and changes no later answer', () => {
  const responder = new Responder(zoneWith(upInstance('web', 'n1', [{ ipaddr: '10.0.0.1' }])), {
    type: 'builtin',
  });
  const ask = (packet) => Array.from(responder.respond(packet, '127.0.0.1', 'udp'));
  const opt = { type: 'OPT', name: '.', options: [{ code: 10, data: Buffer.alloc(8) }] };
  const question = { name: 'web.root.svc.c1', type: 'A' };
  const query = (more) => encode({ id: 9, flags: RECURSION_DESIRED, questions: [question], ...more });
  const [good] = ask(query());
  expect(decode(good).answers).toMatchObject([{ data: '10.0.0.1' }]);

  const header = query().subarray(0, 12);
  const named = (...bytes) =>
    Buffer.concat([header, ...bytes.map((each) => Buffer.from(each)), Buffer.from([0, 1, 0, 1])]);
  const rcodeOf = (packet) => ask(packet).map((reply) => decode(reply).rcode)[0];
  const cases = [
    [header.subarray(0, 11), undefined],
    [good, undefined],
    [header, 'FORMERR'],
    [named([0xc0, 12]), 'FORMERR'],
    [named(`\x3f${'a'.repeat(63)}`.repeat(4), [0]), 'FORMERR'],
    [query({ questions: [question, question] }), 'FORMERR'],
    [query({ additionals: [opt, opt] }), 'FORMERR'],
    [query({ additionals: [opt] }).subarray(0, -1), 'FORMERR'],
    [Buffer.concat([query(), Buffer.from('x')]), 'FORMERR'],
    [query({ flags: 5 << 11 }), 'NOTIMP'],
    [query({ questions: [{ ...question, class: 'CH' }] }), 'REFUSED'],
    [named('\x08web.root\x03svc\x02c1\0'), 'NXDOMAIN'],
  ];
  expect(cases.map(([packet]) => rcodeOf(packet))).toEqual(cases.map(([, rcode]) => rcode));

  const soa = { type: 'SOA', name: 'c1', data: { mname: 'a', rname: 'b' } };
  const ixfr = query({ questions: [{ name: 'c1', type: 'IXFR' }], authorities: [soa], additionals: [opt] });
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 5 });
  const damaged = fc
    .tuple(
      fc.constantFrom(query(), query({ additionals: [opt] }), ixfr),
      edits,
      fc.option(fc.nat(80), { freq: 2 }),
    )
    .map(([original, changes, length]) => {
      const packet = Buffer.from(original);
      for (const [at, byte] of changes) packet[at % packet.length] = byte;
      return packet.subarray(0, length ?? packet.length);
    });
  const property = fc.property(
    fc.oneof(damaged, damaged, fc.uint8Array({ maxLength: 600 }).map(Buffer.from)),
    (packet) => {
      const replies = ask(packet);
      expect(replies.length).toBe(packet.length >= 12 && packet[2] < 0x80 ? 1 : 0);
      for (const reply of replies) {
        expect(decode(reply)).toMatchObject({ id: packet.readUInt16BE(), type: 'response' });
        expect(decode.bytes).toBe(reply.length);
      }
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 10_000 });
  expect(ask(query())).toEqual([good]);
});

test('the PowerDNS methods answer, and a bad request is told what is wrong', () => {
  const view = { zone: zoneWith(upInstance('web', 'n1', [{ ipaddr: '10.0.0.1' }])), allowTransfer: ['::1'] };
  const call = (method, parameters) => JSON.parse(answerPdns(JSON.stringify({ method, parameters }), view));
  expect(call('lookup', { qname: 'WEB.root.svc.C1', qtype: 'ANY' }).result).toEqual([
    { qname: 'web.root.svc.c1.', qtype: 'A', ttl: 60, content: '10.0.0.1', domain_id: -1 },
  ]);
  expect(call('lookup', { qname: 'web.root.svc.c1.', qtype: 'AAAA' })).toEqual({ result: [] });
  expect(call('getAllDomains').result.map(({ zone }) => zone)).toEqual(['c1.', '0.0.10.in-addr.arpa.']);
  expect(call('getDomainMetadata', { name: 'c1.', kind: 'ALLOW-AXFR-FROM' })).toEqual({ result: ['::1'] });
  expect(call('getDomainMetadata', { name: 'c1.', kind: 'constructor' })).toEqual({ result: [] });
  expect(call('constructor')).toEqual({ result: false });
  expect(call('lookup', { qname: 7 })).toEqual({
    result: false,
    log: ['lookup needs the parameter qname, as text'],
  });
  expect(call('list', { zonename: 'other.' }).log).toEqual(["there is no such zone; the cluster's is c1."]);
  for (const text of ['{', 'null', '[]', '{"method":1}'])
    expect(JSON.parse(answerPdns(text, view))).toEqual({
      result: false,
      log: [expect.stringContaining('a request is')],
    });
});

test.each([
  [{ type: 'bind' }, /type: must be builtin or powerdns/],
  [{ type: 'builtin' }, /listen: is required/],
  [{ type: 'builtin', listen: 'localhost:53' }, /listen: .*IP:PORT/],
  [{ type: 'builtin', listen: '::1', forward: '127.0.0.1' }, /allow_forward: is required with forward/],
  [{ type: 'builtin', listen: '[::1]:53', allow_transfer: ['10.0.0.0/33'] }, /allow_transfer: .*a network/],
  [{ type: 'powerdns', listen: '127.0.0.1' }, /listen: is only for the type builtin/],
  [{ type: 'powerdns', nodes: '{clusternodes}' }, /nodes: takes no reference but/],
])('the backend %j is refused', (spec, message) => {
  expect(load(JSON.stringify(dnsBackend('b', spec)), 'b.json').messages).toEqual([
    expect.stringMatching(message),
  ]);
});

const report = (...endpoints) => ({
  observedGeneration: 1,
  listening: true,
  endpoints,
  advertised: endpoints.map((text) => ({ address: text.split(':')[0], port: Number(text.split(':')[1]) })),
});
const stored = (listen, nodes) => ({
  metadata: { generation: 1 },
  spec: { type: 'builtin', listen },
  status: { nodes },
});

test("containers get cluster.dns, then their node's builtin server and the others, if on port 53 and off loopback", () => {
  const backends = [
    stored('0.0.0.0', { n1: report('10.0.0.1:53'), n2: report('10.0.0.2:53') }),
    stored('127.0.0.1 10.0.0.9:5300', { n2: report('127.0.0.1:53', '10.0.0.9:5300') }),
  ];
  const evalContext = (dns) => ({ nodename: 'n2', setting: (_, key) => ({ dns, name: 'C1' })[key] });
  const reader = { list: ({ name }) => (name === 'DnsBackend' ? backends : []) };
  expect(resolverAddresses(evalContext('10.0.0.53'), reader)).toEqual(['10.0.0.53', '10.0.0.2', '10.0.0.1']);
  expect(zoneSettingsOf(evalContext(''), backends)).toEqual({
    apex: 'c1.',
    servers: ['10.0.0.1', '10.0.0.2', '10.0.0.9'],
  });
});

test('a backend is ready once every node that is there has reported, and each address is served', () => {
  const backend = stored('10.0.0.1 10.0.0.2');
  const messageOf = (reports, membership) =>
    backendStatus(backend, reports, { nodes: ['n1', 'n2'], membership }, new Date()).message;
  const n1 = report('10.0.0.1:53');
  expect(messageOf({ n1 })).toBe('Waiting for n2 to report.');
  expect(messageOf({ n1, n2: { ...report(), listening: false } })).toMatch(
    /^None of its nodes holds 10.0.0.2;/,
  );
  expect(messageOf({ n1, n2: report('10.0.0.2:53') })).toBe('Listening on n1, n2.');
  expect(
    messageOf({ n1, n2: report('10.0.0.2:53') }, { members: { n1: {}, n2: { absence: 'evicted' } } }),
  ).toBe('Listening on n1.');
});
