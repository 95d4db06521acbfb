import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { renderEndpointList } from '../../src/drivers/contents/endpoint-list.js';
import { furnish } from '../../src/drivers/contents/furnish.js';
import { installKeywords } from '../../src/drivers/contents/keywords.js';
import { scratchFolder } from '../support/scratch.js';

const { type } = installKeywords.install;
const ENDPOINTS = [
  { service: '0.app', node: 'n1', address: '10.0.0.1', port: 8080, state: 'ready' },
  { service: '1.app', node: 'n1', address: '10.0.0.1', port: 8081, state: 'ready' },
  { service: '2.app', node: 'n2', address: 'fd00::2', state: 'ready' },
  { service: '3.app', node: 'n3', address: '10.0.0.3', state: 'leaving', ticket: 't' },
  { service: '4.app', node: 'n4', address: '10.0.0.4', state: 'unready' },
];
const render = (options, endpoints = ENDPOINTS) =>
  renderEndpointList(type.parse(`/up from endpoints/app ${options}`)[0].list, endpoints);

test('a list has a line for each ready endpoint', () => {
  expect(render('')).toBe('10.0.0.1:8080\n10.0.0.1:8081\n[fd00::2]\n');
  expect(render('line "server {endpoint};" port 80')).toBe('server 10.0.0.1:80;\nserver [fd00::2]:80;\n');
  expect(render('line "{endpoint.service} {endpoint.node} {endpoint.address}"', ENDPOINTS.slice(2))).toBe(
    '2.app n2 fd00::2\n',
  );
  expect([render('empty "# none"', ENDPOINTS.slice(3)), render('', [])]).toEqual(['# none\n', '']);
  expect(() => render('line {endpoint.port}')).toThrow('give 2.app an endpoint_port');
});

test('a bad list is refused by name, and only a list needs the feature', () => {
  const faults = {
    'line {endpoint.host}': '{endpoint.host}',
    'line server': 'a line with {endpoint}',
    'port 70000': '70000',
    'grace soon': 'soon',
    'key k': 'no key',
  };
  for (const [options, fault] of Object.entries(faults)) expect(() => render(options)).toThrow(fault);
  const released = '/a from cfg/site port from cfg/site';
  expect(type.parse(released).map(({ path }) => path)).toEqual(['/a', 'port']);
  expect([released, '/up from endpoints/app'].map(type.featureOf)).toEqual([undefined, 'endpoints']);
});

test('while the store is not read a list stays as it is, and a missing one is empty', async () => {
  const root = join(scratchFolder(), 'lb');
  mkdirSync(root);
  const startWith = async (endpoints) => {
    const values = { install: type.parse('/up from endpoints/app empty none') };
    await furnish({ values, processes: {}, log() {}, endpoints: { of: () => endpoints } }, root, 'start');
    return readFileSync(join(root, 'up'), 'utf8');
  };
  expect(await startWith(undefined)).toBe('none\n');
  expect(await startWith(ENDPOINTS.slice(0, 1))).toBe('10.0.0.1:8080\n');
  expect(await startWith(undefined)).toBe('10.0.0.1:8080\n');
});
