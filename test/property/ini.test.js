import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatPath, parsePath } from '../../src/config/language/object-path.js';
import { pathOfIniFile, readIni, writeIni } from '../../src/manifest/ini-object.js';
import { parseIni } from '../../src/manifest/ini-reader.js';
import { toYaml } from '../../src/manifest/write.js';
import { readYaml } from '../../src/manifest/yaml-reader.js';
import { load, SEED } from '../support/config.js';

function read(text) {
  const { sections, faults } = parseIni(text);
  expect(faults).toEqual([]);
  const values = ({ entries }) => Object.fromEntries([...entries].map(([key, { value }]) => [key, value]));
  return Object.fromEntries([...sections].map(([name, section]) => [name, values(section)]));
}

describe('values', () => {
  test.each([
    ['k = v', 'v'],
    ['k: v = w', 'v = w'],
    ['k\t=\tv\t', 'v'],
    ['k =', ''],
    ['k = container#0', 'container#0'],
    ['k = {disk#0.x} a; b', '{disk#0.x} a; b'],
    ['k = #fff', '#fff'],
    ['k = v # note', 'v'],
    ['k = v\t# note', 'v'],
    ['k = v ; note', 'v'],
    ['k = a ; b # note', 'a ; b'],
    ["k = sh -c 'a ; b # c' # note", "sh -c 'a ; b # c'"],
    ['k = echo "a \\" ; b"', 'echo "a \\" ; b"'],
    ['k = "quoted"', 'quoted'],
    ["k = ' padded '", ' padded '],
    ['k = "a" "b"', '"a" "b"'],
    ['k = """raw # "x" ; y"""', 'raw # "x" ; y'],
    ['k = `one\n\n[two]`', 'one\n\n[two]'],
    ['k = a\n  b\n\t# c\n  d = e', 'a\n  b\n\t# c\n  d = e'],
    ['k =\n\t/dev/a\n\t/dev/b', '\n\t/dev/a\n\t/dev/b'],
    ['k = a \\\n    b\\\nc', 'a bc'],
    ['k = %(x)s', '%(x)s'],
  ])('%j', (text, value) => expect(read(text)).toEqual({ DEFAULT: { k: value } }));
});

test('an empty line ends a continuation', () => {
  expect(read('k = a\n  b\n\n  j = c').DEFAULT).toEqual({ k: 'a\n  b', j: 'c' });
});

test('keys that are all indented alike are keys', () => {
  expect(read('[app#1]\n\ttype = simple\n\tstart = a\n\t\tb\n')).toEqual({
    'app#1': { type: 'simple', start: 'a\n\tb' },
  });
});

test('headers may hold # : and . and be followed by a comment; keys may be quoted', () => {
  expect(read('[subset#app:a.b] # [note]\n"a=b" = c\nKey = 1\nkey = 2')).toEqual({
    'subset#app:a.b': { 'a=b': 'c', Key: '1', key: '2' },
  });
});

test('the last duplicate wins in the first position, and repeated sections merge', () => {
  expect(Object.entries(read('[s]\na = 1\nb = 2\n[t]\n[s]\na = 3').s)).toEqual([
    ['a', '3'],
    ['b', '2'],
  ]);
});

test('every faulty line is reported by its number', () => {
  const { faults } = parseIni('[ok]\njust words\n[open\n= v\n[s] k = v\nk = """never closed\n');
  expect(faults.map(({ line }) => line)).toEqual([2, 3, 4, 5, 6]);
});

test.each([
  ['etc/web.conf', 'web'],
  ['etc/vol/data.conf', 'vol/data'],
  ['etc/namespaces/demo/svc/web.conf', 'demo/svc/web'],
  ['demo/svc/web.ini', 'web'],
])('%s holds %s', (file, path) => expect(formatPath(pathOfIniFile(file))).toBe(path));

test('sections map to the fields of a manifest', () => {
  const text =
    'env = PRD\n[metadata]\nname = other\n[labels]\ntier = front\n[env]\nport = 80\n[fs#1]\ntype = flag\n[sync#i0]\ndisable = true';
  const { manifests, messages } = load(text, 'web.conf');
  expect(messages).toEqual([]);
  expect(manifests[0].metadata).toEqual({ name: 'web', namespace: 'root', labels: { tier: 'front' } });
  expect(manifests[0].spec).toEqual({
    service_type: 'PRD',
    env: { port: '80' },
    resources: { 'fs#1': { type: 'flag' }, 'sync#i0': { disable: 'true' } },
  });
});

test('a rewrite keeps comments and order', () => {
  const text =
    '# top\n[DEFAULT]\nenv = PRD\n\n; why\n[fs#2]\n# what\ntype = flag\n\n[fs#1]\ntype = flag\n\n# end\n';
  expect(writeIni(load(text, 'web.conf').manifests[0])).toBe(text);
});

describe('properties', () => {
  const options = { seed: SEED, numRuns: 2000 };
  const awkward = [
    '#',
    ';',
    ' ',
    '\t',
    '\n',
    '"',
    "'",
    '\\',
    '=',
    ':',
    '[',
    ']',
    '{a}',
    '"""',
    'é',
    '0',
    '1.10',
    'no',
    'null',
    '- ',
    'x',
  ];
  const text = (pieces) =>
    fc.array(fc.constantFrom(...pieces), { maxLength: 12 }).map((parts) => parts.join(''));
  const key = fc.stringMatching(/^[a-z][a-z0-9_.:=]{0,6}(@n[12])?$/);
  const section = fc.dictionary(key, text(awkward), { minKeys: 1, maxKeys: 4, noNullPrototype: true });

  test('the reader takes any text, and gives each key a line that exists', () => {
    const property = fc.property(text([...awkward, '`', 'k=', '[s]']), (input) => {
      const { sections, faults } = parseIni(input);
      const lines = [...faults, ...[...sections.values()].flatMap(({ entries }) => [...entries.values()])];
      return lines.every(({ line }) => line >= 1 && line <= input.split('\n').length);
    });
    fc.assert(property, options);
  });

  test('blanks, comments and the choice of delimiter change nothing', () => {
    const blank = text([' ', '\t']);
    const entry = fc.record({
      key: fc.stringMatching(/^[a-z]{1,5}$/),
      value: fc.stringMatching(/^[a-z][a-z#{}./=:]{0,8}$/),
      around: fc.tuple(blank, fc.constantFrom('=', ':'), blank, blank),
      noise: fc.constantFrom('', ' # note', ' ; note', '\n\n', '\n# k = v', '\n; [s]'),
    });
    const property = fc.property(fc.array(entry, { minLength: 1 }), (entries) => {
      const lines = entries.map(
        ({ key, value, around: [a, delimiter, b, c], noise }) =>
          `${key}${a}${delimiter}${b}${value}${c}${noise}`,
      );
      expect(read(`[s]\n${lines.join('\n')}`).s).toEqual(
        Object.fromEntries(entries.map(({ key, value }) => [key, value])),
      );
    });
    fc.assert(property, options);
  });

  test('a spec survives INI to YAML to INI', () => {
    const resources = fc.dictionary(fc.stringMatching(/^app#[a-z0-9:.]{1,4}$/), section, {
      minKeys: 1,
      maxKeys: 3,
      noNullPrototype: true,
    });
    const property = fc.property(
      fc.record({ comment: text(awkward), env: section, resources }, { noNullPrototype: true }),
      (spec) => {
        const ini = writeIni({ apiVersion: 'kedge/v1', kind: 'Service', metadata: { name: 'web' }, spec });
        const fromIni = readIni(ini, 'web.conf', parsePath('web')).documents[0].value;
        expect(fromIni.spec).toEqual(spec);
        const fromYaml = readYaml(toYaml(fromIni), 'web.yaml').documents[0].value;
        expect(fromYaml.spec).toEqual(spec);
        expect(writeIni(fromYaml)).toBe(ini);
      },
    );
    fc.assert(property, options);
  });
});
