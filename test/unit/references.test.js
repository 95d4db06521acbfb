import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { splitKeyName } from '../../src/config/language/sections.js';
import { lateLookupFor } from '../../src/config/late.js';
import { evalContextWith, evaluatorFor, load, SEED } from '../support/config.js';

const evalContext = evalContextWith(
  { name: 'prod', dns: '127.0.0.1 192.0.2.53', drpnodes: 'far', env: { zone: 'all', city: 'Lyon' } },
  { service_type: 'PRD', dbopensvc: 'https://collector.invalid', env: { zone: 'own' } },
);
const SPEC = {
  nodes: 'n1 n2',
  app: 'shop',
  env: { devs: '/dev/a /dev/b', mixed: 'hELLO wORLD', six: '::1', chain: '{env.devs}', 'my-key': 'x' },
  resources: { 'app#1': { user: 'www' }, 'fs#1': { type: 'directory', path: '/srv/{rid}' } },
};
const expand = (text, path = 'demo/svc/2.web.example') =>
  evaluatorFor(SPEC, path, evalContext).expand('app#1', text).text;

test.each([
  ['{rid} {rindex} {rgroup}', 'app#1 1 app'],
  ['{nodename} {short_nodename} {#nodes} {nodes[1]}', 'n1 n1 2 n2'],
  ['{namespace} {kind} {name} {path}', 'demo svc 2.web.example demo/svc/2.web.example'],
  ['{short_name} {scaler_name} {scaler_short_name}', '2 web.example web'],
  ['{svcname} {svcpath} {short_svcname}', '2.web.example demo/svc/2.web.example 2'],
  ['{fqdn} {domain}', '2.web.example.demo.svc.prod demo.svc.prod'],
  ['{id} {clustername} {clusterid}', 'the-uid prod cluster-uid'],
  ['{clusternodes}/{clusterdrpnodes}', 'n1 n2 n3.example.org/far'],
  ['{dns} {#dns} {dnsnodes} {dns_janitor_major}', '127.0.0.1 192.0.2.53 2 n1 3'],
  ['{dnsuxsock} {dnsuxsockd}', '/k/var/dns/pdns.sock /k/var/dns'],
  ['{collector_api} {svcmgr} {nodemgr}', 'https://collector.invalid /k/kedge /k/kedge node'],
  ['{etc} {var} {private_var}', '/k/etc /k/var /k/var/namespaces/demo/svc/2.web.example'],
  ['{user} {app} {env} {timeout} {fs#1.path} {DEFAULT.app}', 'www shop PRD 1h /srv/fs#1 shop'],
  ['{env.devs[1]} {env.chain[0]} {#env.devs} {env.devs[#]} {env.devs[{rindex}]}', '/dev/b /dev/a 2 2 /dev/b'],
  ['{upper:env.mixed}|{lower:env.mixed}|{capitalize:env.mixed}', 'HELLO WORLD|hello world|Hello world'],
  [
    '{title:env.mixed}|{swapcase:env.mixed}|{uri_ip:env.six}|{upper:env.devs[0]}',
    'Hello World|Hello World|[::1]|/DEV/A',
  ],
  ['{node.env} {node.env.zone} {node.env.city} {node.labels.rack}', 'PRD own Lyon a'],
  ['${namespace} ${a:-{env.devs[0]}}', '$demo ${a:-/dev/a}'],
])('%s', (text, value) => expect(expand(text)).toBe(value));

test.each([
  '${HOME} $(date) $((1+2)) $(1+2)',
  '{unknown} {env.missing} {app#9.start} {env.devs[2]} {shout:name}',
  '{a,b} {env.my-key} { name } {} {constructor} {env.toString}',
  '{node.cluster.secret} {disk#1.exposed_devs[0]} {safe://db}',
])('%s stays as it is', (text) => expect(expand(text)).toBe(text));

test('in the root namespace, a path is short', () => {
  expect(expand('{path} {fqdn} {initd}', 'web')).toBe('web web.root.svc.prod /k/etc/web.d');
});

test('late references resolve once their value is there', () => {
  const sources = {
    safeKey: (id) => (id === 'db' ? Buffer.from('hunter2 {name}') : undefined),
    observationOf: (rid) =>
      ({ 'disk#1': { status: 'up', info: { exposed_devs: '/dev/x /dev/y' } }, 'disk#2': { status: 'down' } })[
        rid
      ],
  };
  const late = (text, path) => {
    const evaluator = evaluatorFor({ env: { all: '{disk#1.exposed_devs}' } }, path);
    return evaluator.withLate(lateLookupFor(evaluator.object.path, sources)).expand('DEFAULT', text);
  };
  expect(late('{disk#1.exposed_devs[0]} {disk#1.exposed_devs[#]} {env.all[1]} {safe://db}')).toEqual({
    text: '/dev/x 2 /dev/y hunter2 {name}',
  });
  expect(late('{disk#2.exposed_devs[0]}')).toEqual({ text: '{disk#2.exposed_devs[0]}', late: true });
  expect(late('{safe://db}', 'demo/svc/web').late).toBe(true);
  expect(load('[env]\na = {safe://db}', 'namespaces/demo/svc/web.conf').messages).toEqual([
    expect.stringContaining("only for root's objects"),
  ]);
});

describe('scopes and inheritance', () => {
  const value = (spec, name, node = 'n1') => {
    const { section = 'DEFAULT', key } = splitKeyName(name);
    return evaluatorFor(spec).as(node).value(section, key)?.text;
  };

  test('the node wins, then its lists in order, then the plain keyword', () => {
    const env = {
      k: 'plain',
      'k@n1': 'own',
      'k@nodes': 'prod',
      'k@drpnodes': 'drp',
      'k@encapnodes': 'inside',
      'p@flex_primary': 'first',
    };
    const spec = { nodes: 'n1 n2', drpnodes: 'n2 n3.example.org', encapnodes: 'vm', env };
    expect(['n1', 'n2', 'n3.example.org', 'vm', 'other'].map((node) => value(spec, 'env.k', node))).toEqual([
      'own',
      'prod',
      'drp',
      'inside',
      'plain',
    ]);
    expect(['n1', 'n2'].map((node) => value(spec, 'env.p', node))).toEqual(['first', undefined]);
  });

  test('a section beats DEFAULT at any scope, and an empty value counts', () => {
    const spec = {
      'user@n1': 'inherited',
      cwd: '/srv/{rid}',
      group: 'g',
      resources: { 'app#1': { user: 'own', group: '' }, 'app#2': {} },
    };
    expect(['app#1.user', 'app#2.user', 'app#2.cwd', 'app#1.group'].map((name) => value(spec, name))).toEqual(
      ['own', 'inherited', '/srv/app#2', ''],
    );
  });

  test('optional, pg_* and schedule have rules of their own', () => {
    const spec = {
      optional: true,
      pg_mem_limit: '1g',
      run_schedule: '@5',
      resources: { 'task#1': { optional: false } },
    };
    expect(['optional', 'pg_mem_limit', 'schedule'].map((key) => value(spec, `task#1.${key}`))).toEqual([
      'true',
      undefined,
      '@5',
    ]);
  });

  test('older spellings work in both directions', () => {
    const spec = {
      cluster_type: 'flex',
      'service_type@n1': 'DEV',
      resources: { 'task#1': { run_command: 'a', always_on: 'true' } },
    };
    expect(
      ['topology', 'env', 'task#1.command', 'task#1.run_command', 'task#1.standby'].map((name) =>
        value(spec, name),
      ),
    ).toEqual(['flex', 'DEV', 'a', 'a', 'true']);
  });
});

test('a cycle is refused by its members', () => {
  expect(load('[env]\na = {env.b}\nb = x{a}', 'web.conf').messages[0]).toBe(
    'web.conf:2: error: env.a: reference cycle: env.a > env.b > env.a',
  );
});

describe('properties', () => {
  const options = { seed: SEED, numRuns: 1000 };

  test('any graph of references gives what plain substitution does, or names a cycle', () => {
    const pieces = fc.array(fc.oneof(fc.nat(5), fc.constantFrom('x', ' ', '$', '${Y}')), { maxLength: 3 });
    const property = fc.property(fc.array(pieces, { minLength: 6, maxLength: 6 }), (graph) => {
      const env = Object.fromEntries(
        graph.map((parts, index) => [
          `k${index}`,
          parts.map((part) => (typeof part === 'number' ? `{env.k${part}}` : part)).join(''),
        ]),
      );
      const model = (index, trail) =>
        trail.includes(index)
          ? 'CYCLE'
          : graph[index]
              .map((part) => (typeof part === 'number' ? model(part, [...trail, index]) : part))
              .join('');
      const actual = () => evaluatorFor({ env }).value('env', 'k0').text;
      if (model(0, []).includes('CYCLE')) expect(actual).toThrow('reference cycle');
      else expect(actual()).toBe(model(0, []));
    });
    fc.assert(property, options);
  });

  test('text that names nothing passes through', () => {
    const noise = fc.string({ unit: fc.constantFrom(...'{}[]#$():./ Z19') });
    fc.assert(
      fc.property(noise, (text) => expand(text) === text),
      options,
    );
  });
});
