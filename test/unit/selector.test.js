import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatPath } from '../../src/config/language/object-path.js';
import { select } from '../../src/config/selector/match.js';
import { parseSelector } from '../../src/config/selector/parse.js';
import { selectResources } from '../../src/config/selector/resources.js';
import { evaluatorFor, SEED } from '../support/config.js';

const watched = { 'ip#0': { monitor: 'True' }, 'task#1': { command: 'a' } };
const OBJECTS = {
  ha1: { resources: { ...watched, 'app#1': { timeout: '2' } } },
  ha2: {
    monitor_schedule: '@1',
    nodes: 'n1 n2',
    resources: { ...watched, 'app#1': { timeout: '{env.t}' } },
    env: { t: '1m' },
  },
  ha3: { orchestrate: 'ha', resources: { 'app#1': { timeout: '500ms', start: 'nginx -g x' } } },
  pridns: { priority: 10, resources: { 'app#x': { type: 'simple', start: 'pdns' } } },
  'cfg/site': {},
  'ns1/svc/web1': {},
  'ns1/cfg/web1': {},
  'ns1/svc/web2': {},
  'ns2/svc/web2': {},
};
const candidates = Object.entries(OBJECTS).map(([path, spec]) => {
  const evaluator = evaluatorFor(spec, path);
  return { path: evaluator.object.path, evaluator: () => evaluator };
});
const chosen = (text, namespace) =>
  select(parseSelector(text, namespace), candidates).map(({ path }) => formatPath(path));
const SERVICES = 'ha1 ha2 ha3 pridns ns1/svc/web1 ns1/svc/web2 ns2/svc/web2';

test.each([
  ['**', Object.keys(OBJECTS).join(' ')],
  ['*', SERVICES],
  ['*/svc/*', SERVICES],
  ['ha?', 'ha1 ha2 ha3'],
  ['ha[12]', 'ha1 ha2'],
  ['web*', ''],
  ['cfg/*', 'cfg/site'],
  ['ns1/svc/web1', 'ns1/svc/web1'],
  ['ns1/svc/web1,gone,ns1/cfg/web1,ns1/svc/web1', 'ns1/svc/web1 ns1/cfg/web1'],
  ['ns1/*/web1+*/svc/*', 'ns1/svc/web1'],
  ['ns1/svc/*+ns1/*/web1,ns2/svc/web2', 'ns1/svc/web1 ns2/svc/web2'],
  ['ns1/**+!**/web1', 'ns1/svc/web2'],
  ['*dns,ha*+app.timeout>1', 'pridns ha1 ha2'],
  ['ip:+task:', 'ha1 ha2'],
  ['!monitor_schedule+.monitor=true', 'ha1'],
  ['app#x:', 'pridns'],
  ['app.start:', 'ha3 pridns'],
  ['orchestrate:', 'ha3'],
  ['orchestrate=ha', 'ha3'],
  ['orchestrate=HA', ''],
  ['ha*+orchestrate!=ha', 'ha1 ha2'],
  ['app#1.timeout=60', 'ha2'],
  ['app.timeout<=2s', 'ha1 ha3'],
  ['priority<50', 'pridns'],
  ['app.type=forking', 'ha1 ha2 ha3'],
  ['app.start~^ng.*x$', 'ha3'],
  ['nodes~=n2', 'ha2'],
  ['env.t=1m', 'ha2'],
])('%s', (text, expected) => expect(chosen(text).join(' ')).toBe(expected));

test('bare names are looked for in the given namespace', () => {
  expect(chosen('web*', 'ns1')).toEqual(['ns1/svc/web1', 'ns1/svc/web2']);
});

test.each([
  ['a,,b', 'a term is empty'],
  ['a+', 'a term is empty'],
  ['=x', 'a keyword is missing'],
  ['app.timeout>', 'a value is missing'],
  ['a==b', '== is not an operator'],
  ['app.start~(', 'Invalid regular expression'],
  ['web[1', 'never closed'],
  ['(a)', '"(" has no meaning'],
  ['ns1/web', 'for a namespace write ns1/svc/web'],
  ['a'.repeat(5000), 'limit of 4096'],
])('a bad selector is refused, case %#', (text, message) =>
  expect(() => parseSelector(text)).toThrow(message),
);

test('neither a regular expression nor a glob can run away', () => {
  const evaluator = evaluatorFor({ comment: `${'a'.repeat(60)}!` }, 'a'.repeat(60));
  const one = [{ path: evaluator.object.path, evaluator: () => evaluator }];
  expect(() => select(parseSelector('comment~^(a*)*$'), one)).toThrow('takes longer than the limit of 250ms');
  expect(select(parseSelector(`${'*a'.repeat(30)}b`), one)).toEqual([]);
});

test('selectors obey the algebra of sets', () => {
  const term = fc.constantFrom(
    'ha*',
    '*',
    '**/web1',
    'ns1/**',
    'ip:',
    'app.timeout>1',
    'pridns',
    'gone',
    '.monitor=true',
  );
  const signed = fc.tuple(fc.boolean(), term);
  const property = fc.property(
    fc.array(fc.array(signed, { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 3 }),
    (union) => {
      const text = union
        .map((terms) => terms.map(([not, name]) => (not ? `!${name}` : name)).join('+'))
        .join(',');
      const isIn = (path) =>
        union.some((terms) => terms.every(([not, name]) => chosen(name).includes(path) !== not));
      expect(chosen(text).sort()).toEqual(Object.keys(OBJECTS).filter(isIn).sort());
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 300 });
});

test('any text is either a selector or refused as a bad one', () => {
  const property = fc.property(
    fc.string({ unit: fc.constantFrom(...'ab#./*[]!+,:=<>~( _\\'), maxLength: 10 }),
    (text) => {
      try {
        return Array.isArray(chosen(text));
      } catch (error) {
        return error.code === 'invalid' && error.message.startsWith('bad selector');
      }
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 3000 });
});

test.each([
  [{}, undefined],
  [{ rid: 'app#1,fs' }, ['fs#1', 'app#1']],
  [{ rid: 'app#*' }, ['app#1', 'app#2']],
  [{ tags: 'a,c' }, ['fs#1', 'app#1', 'app#2']],
  [{ tags: 'a+b,c' }, ['app#1', 'app#2']],
  [{ subsets: 's1,s2', rid: 'fs' }, ['fs#1', 'app#2']],
])('resources by %j', (filter, rids) => {
  const resources = { 'fs#1': { tags: 'a' }, 'app#1': { tags: 'a b' }, 'app#2': { tags: 'c', subset: 's2' } };
  expect(selectResources(evaluatorFor({ resources }), filter)).toEqual(rids);
});
