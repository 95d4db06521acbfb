import { expect, test } from 'vitest';
import { describeRole, roleInBrief, roleStatusOf } from '../../crds/role-status.js';
import { synchronousLeftWithout } from '../../crds/service.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { objectView } from '../../src/dashboard/views/object.js';
import { instanceRecords } from '../../src/dns/records.js';
import { renderEndpointList } from '../../src/drivers/contents/endpoint-list.js';
import { installKeywords } from '../../src/drivers/contents/keywords.js';
import { leavingOf } from '../../src/drivers/contents/wanted.js';
import { deposedAmong, readyAddresses } from '../../src/drivers/haproxy/backends.js';
import { backendOf, haproxyKeywords, targetOfBackend } from '../../src/drivers/haproxy/keywords.js';
import { reportOf } from '../../src/drivers/haproxy/report.js';
import { endpointOf } from '../../src/endpoints/endpoints.js';
import { resourceStateOf } from '../../src/wire/heartbeat/resource-state.js';
import { upInstance } from '../support/dns.js';

const RECORD = {
  phase: 'serving',
  primary: 'n1',
  syncSet: { members: ['n2'], acks: 1 },
  syncOrder: { members: ['n2'] },
};
const MEMBERSHIP = {
  members: { n1: { firstEpoch: 1, address: '10.0.0.1' }, n2: { firstEpoch: 1, address: '10.0.0.2' } },
};

function instance(node, role, resources = {}, { state = 'ready', record } = {}) {
  const status = {
    role,
    serving: { state },
    resources: { ...resources, 'app#1': { type: 'app.postgres', status: 'up' } },
  };
  return upInstance('pg', node, [], status, { config: {}, replication: { ...RECORD, ...record } });
}

/** The addresses under the names that clients use. */
const sharedNamesOf = (one) =>
  instanceRecords(one, { apex: 'c1.', membership: MEMBERSHIP })
    .filter(({ name }) => /^(primary\.|replica\.)?pg\.root\.svc\.c1\.$/.test(name))
    .map(({ name, ttl, content }) => `${name.replace('.root.svc.c1.', '')} ${ttl} ${content}`);
const ip = (ipaddr, more) => ({ type: 'ip.host', status: 'up', info: { ipaddr }, ...more });

test.each([
  ['no address', {}, {}, '10.0.0.1', '10.0.0.2'],
  [
    "the primary's address",
    { 'ip#1': ip('10.0.0.9', { role: 'primary' }) },
    { 'ip#1': ip('10.0.0.9', { role: 'primary', status: 'n/a' }) },
    '10.0.0.9',
    '10.0.0.2',
  ],
  ['an address each', { 'ip#1': ip('10.1.0.1') }, { 'ip#1': ip('10.1.0.2') }, '10.1.0.1', '10.1.0.2'],
  [
    'a host called replica',
    { 'ip#replica': ip('10.1.0.1') },
    { 'ip#replica': ip('10.1.0.2') },
    '10.1.0.1',
    '10.1.0.2',
  ],
])("with %s, the service's name leads to the primary alone", (_, ofPrimary, ofReplica, first, second) => {
  expect(sharedNamesOf(instance('n1', 'primary', ofPrimary))).toEqual([
    `pg 2 ${first}`,
    `primary.pg 2 ${first}`,
  ]);
  expect(sharedNamesOf(instance('n2', 'replica', ofReplica))).toEqual([`replica.pg 2 ${second}`]);
  expect(sharedNamesOf(instance('n2', 'replica', ofReplica, { state: 'unready' }))).toEqual([]);
  for (const record of [{ phase: 'demoting' }, { primary: 'n2' }])
    expect(sharedNamesOf(instance('n1', 'primary', ofPrimary, { record }))).toEqual([]);
});

test('an instance that reports no role does not pass for the primary', () => {
  expect(endpointOf(instance('n1', undefined), MEMBERSHIP).role).toBe('replica');
});

test('an instance is shown with its role, and a replica with its lag and whether it is synchronous', () => {
  const shown = (node, role, lagBytes, record) => {
    const roleStatus = roleStatusOf(
      { node, replication: { ...RECORD, ...record } },
      { role, replication: { lagBytes } },
    );
    return [describeRole(roleStatus), roleInBrief(roleStatus)];
  };
  expect(shown('n1', 'primary')).toEqual(['primary', 'primary']);
  expect(shown('n1', 'primary', 0, { primary: 'n2' })).toEqual([undefined, undefined]);
  expect(shown('n2', 'replica', 0)).toEqual(['sync replica, lag 0', 'sync']);
  expect(shown('n3', 'replica', 1.5 * 2 ** 30)).toEqual(['async replica, lag 1.5g', 'async,lag=1.5g']);
  expect(shown('n2', 'replica', undefined, { phase: 'electing' })[0]).toBe('async replica, lag unknown');
});

function database(type, primary, states = {}) {
  const report = (node) => ({
    avail: 'up',
    state: states[node] ?? 'idle',
    replication: {},
    resources: { 'ip#1': ip('10.0.0.9', { role: 'primary' }) },
    ...(node === primary
      ? { role: 'primary' }
      : { role: 'replica', lagBytes: 0, isSynchronous: node === 'n2' }),
  });
  const instances = Object.fromEntries(['n1', 'n2', 'n3'].map((node) => [node, report(node)]));
  return {
    kind: 'Service',
    metadata: { name: 'pg', namespace: 'root', generation: 1 },
    spec: {},
    status: {
      observedGeneration: 1,
      conditions: [{ type, status: 'True', reason: 'Started' }],
      primary,
      instances,
    },
  };
}

test('the dashboard is told the roles of instances and of resources', () => {
  const { facts, instances } = objectView(database('Ready', 'n1'));
  expect(facts).toContainEqual(['Primary', 'n1']);
  expect(instances.map(({ roleStatus }) => roleStatus)).toEqual([
    'primary',
    'sync replica, lag 0',
    'async replica, lag 0',
  ]);
  expect(instances[0].resources[0].notes).toContain('role primary');
});

test('for the heartbeat API a replicated service runs where its primary is', () => {
  const states = (service) => ['n1', 'n2'].map((node) => resourceStateOf([service], node));
  expect(states(database('Ready', 'n1'))).toEqual(['all', 'none']);
  expect(states(database('Reconciling', 'n1', { n3: 'following' }))).toEqual(['all', 'none']);
  expect(states(database('Reconciling', undefined))).toEqual(['transition', 'transition']);
  expect(states(database('Stalled', undefined))).toEqual(['none', 'none']);
});

test('a node that leaves takes a synchronous replica away if it is one, or is the primary', () => {
  expect(['n1', 'n2', 'n3'].map((node) => synchronousLeftWithout(database('Ready', 'n1'), node))).toEqual([
    0,
    0,
    undefined,
  ]);
});

const endpoint = (n, role, more) => ({
  service: 'pg',
  node: `n${n}`,
  address: `10.0.0.${n}`,
  port: 5432,
  state: 'ready',
  role,
  ...more,
});
const ENDPOINTS = [endpoint(1, 'primary'), endpoint(2, 'replica')];
const server = (n, backend, state = 'up') => ({
  backend,
  name: `s${n}`,
  address: `10.0.0.${n}`,
  port: 5432,
  state,
  connections: 1,
});

test('a balancer takes a role in its service and its routes, which older nodes would misread', () => {
  const { routes } = parseKeywords(haproxyKeywords, {
    service: 'pg/primary',
    routes: '/r=pg/replica:80 /w=pg',
  });
  expect(routes.map(backendOf)).toEqual(['pg_replica:80', 'pg']);
  expect(targetOfBackend('pg_replica:80')).toEqual({ service: 'pg', role: 'replica', port: 80 });
  expect(() => parseKeywords(haproxyKeywords, { service: 'pg/master' })).toThrow(
    'SERVICE/primary or SERVICE/replica',
  );
  const { service, routes: list } = haproxyKeywords;
  expect(['pg', 'pg/replica'].map(service.type.featureOf)).toEqual([undefined, 'roles']);
  expect(['/a=pg', '/a=pg/replica'].map(list.type.featureOf)).toEqual([undefined, 'roles']);
});

test('a backend has the endpoints of its role, and the primary if it names none', () => {
  const addressesFor = (role) => [...readyAddresses(ENDPOINTS, { service: 'pg', role }).keys()];
  expect([undefined, 'primary', 'replica'].map(addressesFor)).toEqual([
    ['10.0.0.1:5432'],
    ['10.0.0.1:5432'],
    ['10.0.0.2:5432'],
  ]);
});

test('only connections to a deposed primary are closed', () => {
  const servers = [server(1, 'pg', 'disabled'), server(2, 'pg', 'disabled')];
  const closed = (role, endpoints) =>
    deposedAmong(servers, { service: 'pg', role }, endpoints).map(({ name }) => name);
  expect(closed(undefined, ENDPOINTS)).toEqual(['s2']);
  expect(closed(undefined, [endpoint(1, 'primary', { state: 'unready' })])).toEqual(['s2']);
  expect(closed('primary', [])).toEqual(['s1', 's2']);
  expect(closed('replica', ENDPOINTS)).toEqual([]);
  expect(closed(undefined, [endpoint(3, undefined)])).toEqual([]);
});

test('a balancer says what a role lacks, and does not hold up a leaving endpoint of the other role', () => {
  const report = (backend, state, endpoints) =>
    reportOf({ current: [server(1, backend, state)], old: [] }, () => endpoints);
  expect(report('pg_replica', 'disabled', [endpoint(1, undefined)]).lack).toBe(
    'pg has no replica, as its topology is not replicated; name it without a role',
  );
  expect(report('pg', 'disabled', [endpoint(2, 'replica')]).lack).toBe('pg has no ready primary');
  expect(
    report('pg', 'up', [ENDPOINTS[0], endpoint(2, 'replica', { state: 'leaving', ticket: 't' })]).drained,
  ).toEqual(['t']);
});

test('an installed list chooses a role', () => {
  const { parse, featureOf } = installKeywords.install.type;
  const from = (source) => `/list from endpoints/${source}`;
  const rendered = (source, endpoints = ENDPOINTS) =>
    renderEndpointList(parse(from(source))[0].list, endpoints);
  expect(['pg', 'pg/replica'].map((source) => rendered(source))).toEqual([
    '10.0.0.1:5432\n',
    '10.0.0.2:5432\n',
  ]);
  expect(['pg', 'pg/replica'].map(from).map(featureOf)).toEqual(['endpoints', 'roles']);
  expect(() => rendered('pg/replica', [endpoint(1, undefined)])).toThrow('its topology is not replicated');
  expect(() => parse(from('pg/standby'))).toThrow('SERVICE/primary or SERVICE/replica');
  const endpoints = { of: () => [endpoint(2, 'replica', { state: 'leaving', ticket: 't' })] };
  const graceFor = (source) => leavingOf({ values: { install: parse(from(source)) }, endpoints }).get('t');
  expect(['pg', 'pg/replica'].map(graceFor)).toEqual([0, 2000]);
});
