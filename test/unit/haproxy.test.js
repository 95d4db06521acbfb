import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { planServers, readyAddresses } from '../../src/drivers/haproxy/backends.js';
import { bundleOf, readCertificate } from '../../src/drivers/haproxy/certificates.js';
import { Folder } from '../../src/drivers/haproxy/folder.js';
import { haproxyKeywords, validateHaproxy } from '../../src/drivers/haproxy/keywords.js';
import { reportOf } from '../../src/drivers/haproxy/report.js';
import { commandOf } from '../../src/host/haproxy/master-cli.js';
import { makeAuthority, makeServerPair } from '../../src/secrets/certificates.js';
import { scratchFolder } from '../support/scratch.js';

const parse = (texts) => parseKeywords(haproxyKeywords, texts);
const endpoint = (port, state = 'ready', more = {}) => ({
  service: 'app',
  node: 'n1',
  address: '192.0.2.1',
  port,
  state,
  ...more,
});
const server = (name, port, state, connections = 0, backend = 'app') => ({
  backend,
  name,
  address: '192.0.2.1',
  port,
  state,
  connections,
});
const APP = { service: 'app' };

test.each([...'#"\'\\${}[]();,%!|&<>?\0é', '\n  LUA-LOAD x', ' if TRUE'])('no keyword takes %j', (odd) => {
  for (const [keyword, text] of [
    ['listen', `192.0.2.1:80${odd}`],
    ['tls_listen', `[::1${odd}]:443`],
    ['service', `a${odd}b`],
    ['port', `80${odd}`],
    ['mode', `http${odd}`],
    ['routes', `a${odd}b.test=app`],
    ['routes', `/a${odd}b=app`],
    ['routes', `/a=a${odd}b`],
    ['routes', `/a=app:80${odd}`],
    ['certificates', `site${odd}`],
    ['certificates', `site/a${odd}`],
    ['server_timeout', `1s${odd}`],
  ])
    expect(() => parse({ [keyword]: text }), text).toThrow(`${keyword}: expected`);
});

test.each([
  ['listen', 'localhost:80', 'an IP address and a port'],
  ['listen', '192.0.2.1', 'an IP address and a port'],
  ['listen', '*:0', 'an IP address and a port'],
  ['listen', 'unix@/tmp/x', 'an IP address and a port'],
  ['service', 'other/svc/app', 'in the same namespace'],
  ['service', '_no_route', 'in the same namespace'],
  ['routes', '-f=app', 'a host'],
  ['routes', 'a.test:80=app', 'a host without a port'],
  ['routes', '=app', 'a host, a path or both'],
  ['routes', 'a.test/x=a A.test/x/=b', 'a.test/x has two routes'],
  ['certificates', 'site/*', 'SECRET/CHAIN+KEY'],
  ['tunnel_timeout', '25d', 'from 1ms to 24d'],
])('%s refuses %j', (keyword, text, why) => {
  expect(() => parse({ [keyword]: text })).toThrow(why);
});

test('listeners have short forms', () => {
  expect(parse({ listen: '80 *:81 [0::0]:82' }).listen).toEqual([
    { address: '0.0.0.0', port: 80 },
    { address: '0.0.0.0', port: 81 },
    { address: '::', port: 82 },
  ]);
});

test.each([
  [{ listen: '192.0.2.10:80', service: 'app', port: '8080' }, []],
  [{}, ['listen', 'service']],
  [{ listen: '80', routes: '/=app', port: '80', mode: 'tcp' }, ['port', 'routes']],
  [{ tls_listen: '443', service: 'app' }, ['certificates']],
  [{ listen: '80', service: 'app', certificates: 'site' }, ['tls_listen']],
])('%j has faults in %j', (texts, keywords) => {
  expect(validateHaproxy(texts).map(({ keyword }) => keyword)).toEqual(keywords);
});

test('what an instance reports reaches HAProxy only as an address and a port', () => {
  const odd = [
    endpoint(80, 'ready', { address: '192.0.2.1; shutdown frontend _clients' }),
    endpoint(80, 'ready', { address: 'fe80::1%x' }),
    endpoint('80\n'),
    endpoint(65_536),
    endpoint(undefined),
  ];
  expect([...readyAddresses([...odd, endpoint(81)], APP).keys()]).toEqual(['192.0.2.1:81']);
  expect(() => commandOf({ backend: 'app; reload', name: 's1', action: 'enable' })).toThrow('cannot be part');
});

test('only what was parsed of a Secret is written, and no error quotes it', async () => {
  const validity = { now: Date.now(), lifetimeMs: 86_400_000 };
  const { certificate, key } = await makeServerPair(
    await makeAuthority(undefined, validity),
    ['a.test'],
    validity,
  );
  const bundle = (data) =>
    bundleOf(readCertificate(parse({ certificates: 'site' }).certificates[0], () => ({ data })));
  const { pem } = bundle({ 'tls.crt': `stray\n${certificate}\nstray\n`, 'tls.key': `${key}\nstray` });
  expect(pem).toMatch(/^(-----BEGIN [A-Z ]+-----\n[\w+/=\n]+-----END [A-Z ]+-----\n){2}$/);
  expect(() => bundle({ 'tls.crt': key, 'tls.key': key })).toThrow(
    /^the key tls.crt of sec\/site is not a chain of certificates in PEM$/,
  );
  expect(() => bundle({ 'tls.crt': certificate, 'tls.key': 'x' })).toThrow(
    'tls.key of sec/site is not a private key',
  );
  expect(() => bundle({ 'tls.crt': certificate })).toThrow('sec/site has no key tls.key');
});

test('servers are enabled before others are disabled, and one with connections keeps its address', () => {
  const servers = [
    server('s1', 1, 'up'),
    server('s2', 2, 'disabled', 1),
    server('s3', 3, 'disabled'),
    server('s4', 4, 'disabled'),
  ];
  const plan = (...ports) =>
    planServers(
      servers,
      readyAddresses([endpoint(1, 'unready'), ...ports.map((port) => endpoint(port))], APP),
    );
  expect(plan(3, 5).changes.map(commandOf)).toEqual([
    'set server app/s3 state ready',
    'set server app/s4 addr 192.0.2.1 port 5',
    'set server app/s4 state ready',
    'set server app/s1 state maint',
  ]);
  expect([plan(3, 5).isFull, plan(3, 5, 6).isFull]).toEqual([false, true]);
});

test.each([
  ['it is still enabled', [server('s1', 1, 'up')], [], false],
  ['it has a connection', [server('s1', 1, 'disabled', 1)], [], false],
  ['it has a connection at its former port', [server('s1', 9, 'disabled', 1)], [], false],
  ['an old worker has a connection', [], [[server('s1', 1, 'up', 1)]], false],
  ['an old worker does not answer', [], [[]], false],
  ['only its neighbour has connections', [server('s1', 1, 'disabled')], [[server('s1', 1, 'up')]], true],
])('a leaving endpoint, when %s', (_, current, old, isDrained) => {
  const endpoints = [endpoint(1, 'leaving', { ticket: 't' }), endpoint(2)];
  const report = reportOf({ current: [...current, server('s2', 2, 'up', 5)], old }, () => endpoints);
  expect(report).toMatchObject({ follows: ['app'], drained: isDrained ? ['t'] : undefined });
});

test('a service whose route has gone is followed while an old worker has a connection to it', () => {
  const endpointsOf = (service) => (service === 'was' ? [endpoint(7, 'leaving', { ticket: 't' })] : []);
  const report = (connections) =>
    reportOf(
      { current: [server('s1', 1, 'up')], old: [[server('s1', 7, 'up', connections, 'was:7')]] },
      endpointsOf,
    );
  expect(report(1)).toMatchObject({ follows: ['app', 'was'], drained: undefined });
  expect(report(0).follows).toEqual(['app']);
});

test('a repair without the store starts with the last known endpoints', () => {
  const host = { paths: { run: scratchFolder() } };
  const settings = { ...parse({ listen: '80' }), fallback: APP, certificateFiles: [] };
  const startWith = (endpoints) => {
    const folder = new Folder({
      host,
      object: { name: 'lb' },
      rid: 'app#1',
      endpoints: { of: () => endpoints },
    });
    folder.clear({ keepsEndpoints: true });
    folder.create();
    folder.writeConfiguration(settings);
    return readFileSync(join(folder.path, 'haproxy.cfg'), 'utf8').match(/192\.0\.2\.1:\d+/g);
  };
  expect(startWith([endpoint(1), endpoint(2, 'unready')])).toEqual(['192.0.2.1:1']);
  expect(startWith(undefined)).toEqual(['192.0.2.1:1']);
  expect(startWith([])).toBeNull();
});
