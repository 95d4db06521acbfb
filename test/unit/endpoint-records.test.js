import { expect, test } from 'vitest';
import { instanceRecords } from '../../src/dns/records.js';
import { ZoneIndex } from '../../src/dns/zone-index.js';
import { upInstance } from '../support/dns.js';

const members = (address) => ({ members: { n1: { firstEpoch: 1, address } } });
const linesOf = (instance) =>
  instanceRecords(instance, { apex: 'c1.', membership: members('10.0.0.1') }).map(
    ({ name, type, content }) => `${name} ${type} ${content}`,
  );
const app = { type: 'app.simple', status: 'up' };
const onNode = (name, serving, resources = { 'app#1': app }, config = {}) =>
  upInstance(name, 'n1', [], { serving, resources }, { config });

test("a service without an address has its ready endpoints' addresses, and a scaler its slices'", () => {
  const ready = { state: 'ready' };
  const names = (stem, data) => [`${stem}.root.svc.c1. ${data}`, `${stem}.root.svc.n1.node.c1. ${data}`];
  expect(linesOf(onNode('web', ready))).toEqual(names('web', 'A 10.0.0.1'));
  expect(linesOf(onNode('web', { ...ready, address: 'FD00::0:1' }))).toEqual(names('web', 'AAAA fd00::1'));
  expect(linesOf(onNode('2.web', { ...ready, port: 8082 }, undefined, { scaler_slave: true }))).toEqual(
    ['2.web', 'web'].flatMap((stem) => [
      ...names(stem, 'A 10.0.0.1'),
      `_endpoint._tcp.${stem}.root.svc.c1. SRV 0 10 8082 2.web.root.svc.n1.node.c1.`,
    ]),
  );
  const without = [
    onNode('web', { state: 'unready' }),
    onNode('web', { state: 'leaving', ticket: 't' }),
    onNode('web', ready, { 'fs#1': { type: 'fs.flag', status: 'up' } }),
    onNode('web', ready, { 'app#1': app, 'ip#1': { type: 'ip.host', status: 'down', optional: true } }),
  ];
  expect(without.map(linesOf)).toEqual([[], [], [], []]);
});

test('an address keeps only the names of its node while its instance should get no traffic', () => {
  const reachOf = (state, ofApp, status, ofIp) => {
    const ip = { type: 'ip.host', status: 'up', info: { ipaddr: '10.1.2.3', expose: '80/tcp' }, ...ofIp };
    const resources = { 'ip#1': ip, 'app#1': { ...app, ...ofApp } };
    return linesOf(upInstance('web', 'n1', [], { serving: { state }, resources, ...status }));
  };
  const because = (type, reason) => ({ conditions: [{ type, status: 'True', reason }] });
  const all = reachOf('ready');
  const ofNode = [
    'web.root.svc.n1.node.c1. A 10.1.2.3',
    '1.web.root.svc.n1.node.c1. A 10.1.2.3',
    '3.2.1.10.in-addr.arpa. PTR 1.web.root.svc.n1.node.c1.',
  ];
  expect(all).toContain('web.root.svc.c1. A 10.1.2.3');
  const [failing, waits] = [{ ready: false }, { waitsForDns: true }];
  expect(reachOf('unready', failing)).toEqual(ofNode);
  expect(reachOf('unready', { crashLoop: true })).toEqual(ofNode);
  expect(reachOf('leaving')).toEqual(ofNode);
  expect(reachOf('unready', failing, because('Stalled', 'NotReady'), waits)).toEqual(ofNode);
  expect(reachOf('unready', failing, because('Reconciling', 'NotReady'), waits)).toEqual(all);
  expect(reachOf('unready', failing, { avail: 'warn', state: 'starting' }, waits)).toEqual(all);
  expect(reachOf('ready', { ...failing, optional: true })).toEqual(all);
  expect(reachOf('unready', {}, because('Stalled', 'Blocked'))).toEqual(all);
  expect(reachOf('ready', {}, { avail: 'n/a', ...because('Reconciling', 'OnTrial') })).toEqual(all);
  expect(reachOf('unready', { status: 'down' }, { avail: 'warn' })).toEqual([]);
});

test("a node's new address reaches the zone", () => {
  const zone = new ZoneIndex(() => 1);
  zone.setMembership(members('10.0.0.1'));
  zone.putInstance('web', onNode('web', { state: 'ready' }));
  zone.setMembership(members('10.0.0.9'));
  expect(zone.lookup('web.root.svc.default.')).toMatchObject([{ content: '10.0.0.9' }]);
});
