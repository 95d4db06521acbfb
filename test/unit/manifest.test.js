import { readFileSync } from 'node:fs';
import Ajv from 'ajv';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { load } from '../support/config.js';

const HEAD = 'apiVersion: kedge/v1\nkind: Service\nmetadata: { name: web }\n';
const withApp = (lines) => `${HEAD}spec:\n  resources:\n    app#1:\n      ${lines.join('\n      ')}\n`;
const withEnv = (lines) => `${HEAD}spec:\n  env:\n    ${lines.join('\n    ')}\n`;
const INI = '[app#1]\ntype = simple\nstart = echo é\n';
const YAML = withApp(['type: simple', 'start: echo é']);

describe.each([
  ['web.yaml', YAML],
  ['web.json', JSON.stringify(parse(YAML), null, '\t')],
  ['web.conf', INI],
])('%s reads the same', (file, text) => {
  test.each([
    ['as it is', text],
    ['with a byte-order mark', `\uFEFF${text}`],
    ['with CRLF', text.replaceAll('\n', '\r\n')],
    ['with CR', text.replaceAll('\n', '\r')],
    ['in UTF-16 LE', Buffer.from(`\uFEFF${text}`, 'utf16le')],
    ['in UTF-16 BE', Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
    ['in UTF-16 without a mark', Buffer.from(text, 'utf16le')],
  ])('%s', (_, content) => {
    const { spec, messages } = load(content, file);
    expect(messages).toEqual([]);
    expect(spec).toEqual({ resources: { 'app#1': { type: 'simple', start: 'echo é' } } });
  });
});

test('a legacy code page is refused at its line, not guessed', () => {
  expect(load(Buffer.from(INI, 'latin1'), 'web.conf').messages).toEqual([
    expect.stringMatching(/^web.conf:3: .*save the file as UTF-8/),
  ]);
});

test('empty documents are passed over, and lists are opened', () => {
  const other = YAML.replace('web', 'api');
  const names = (text, file) => load(text, file).manifests.map(({ metadata }) => metadata.name);
  expect(names(`---\n# nothing\n---\n${YAML}---\n---\n${other}...\n---\n`)).toEqual(['web', 'api']);
  expect(names(JSON.stringify({ items: [parse(YAML), parse(other)] }), 'all.json')).toEqual(['web', 'api']);
  expect(names(JSON.stringify([parse(other)]), 'all.json')).toEqual(['api']);
});

test('numbers and booleans keep their spelling', () => {
  const spelled = [
    '0640',
    '1.10',
    '1e3',
    '0x10',
    '+1',
    'True',
    'no',
    '12345678901234567890',
    '.inf',
    '-0',
    '2026-01-02',
  ];
  const { spec } = load(
    withEnv([
      ...spelled.map((text, index) => `k${index}: ${text}`),
      'port: 8080',
      'on: true',
      '1.50: key',
      'none:',
    ]),
  );
  expect(spec.env).toEqual({
    ...Object.fromEntries(spelled.map((text, index) => [`k${index}`, text])),
    port: 8080,
    on: true,
    '1.50': 'key',
    none: '',
  });
  expect(
    load(HEAD.replace('web }', 'web, labels: { v: 1.10, n: 2 } }')).manifests[0].metadata.labels,
  ).toEqual({ v: '1.10', n: '2' });
});

test('anchors and merge keys work', () => {
  const text = `${HEAD}spec:\n  resources:\n    app#1: &app { type: simple, start: a }\n    app#2: { <<: *app, start: b }\n`;
  expect(load(text).spec.resources['app#2']).toEqual({ type: 'simple', start: 'b' });
});

test.each([
  ['start: {name}'],
  ['start: {env.bin} --flag'],
  ['start: {volume#1.mnt}/run'],
  ['start: {#nodes}'],
  ['start: [echo, {name}]'],
  ['start: {env.list[0]}'],
  ['{ start: echo {name} }'],
])('an unquoted reference gets a hint: %s', (line) => {
  const { messages, isValid } = load(withApp([line]));
  expect(isValid).toBe(false);
  expect(messages).toEqual([expect.stringMatching(/^web.yaml:[78]: error: .*quote/)]);
});

test('every error of every document is listed, with file, line and key', () => {
  const text = `${withApp(['type: simple', 'strat: a', 'timeout: soon', 'cwd: { a: b }'])}---\n${HEAD.replace('web', 'Bad_Name')}sepc: {}\n---\nkind: Servise\n---\na: [\n`;
  expect(load(text).messages).toEqual([
    'web.yaml:8: error: spec.resources.app#1.strat: unknown keyword; did you mean "start"?',
    'web.yaml:9: error: spec.resources.app#1.timeout: expected a duration such as 500ms, 10s or 1h30m, not "soon"',
    'web.yaml:10: error: spec.resources.app#1.cwd: must be text, a number, a boolean or a list of those',
    expect.stringMatching(/^web.yaml:14: error: metadata.name: must be 1 to 63 lower-case/),
    'web.yaml:15: error: sepc: unknown field; did you mean "spec"?',
    'web.yaml:17: error: kind: kind "Servise" is not supported; did you mean "Service"?',
    expect.stringMatching(/^web.yaml:(19|20): error: /),
  ]);
});

test.each([
  [withApp(['type: simpel']), 'driver app.simpel is not supported; did you mean "simple"?'],
  [withApp(['type: simple']), 'start: is required by app.simple'],
  [withApp(['scsireserv: true']), 'scsireserv: this keyword is not supported'],
  [withApp(['type@n1: simple']), 'type cannot be scoped'],
  [withApp(['timeout@n2: soon']), 'timeout@n2: expected a duration'],
  [withApp(['start: a', 'start: b']), 'the key "start" appears twice'],
  [withApp(['start_requires: fs#9']), 'there is no resource fs#9'],
  [withApp(['start: "a\\0b"']), 'NUL'],
  [withApp(['__proto__: x']), 'cannot be named __proto__'],
  [`${HEAD}spec: { resources: { fs#1: { type: directory } } }`, 'fs#1.path: is required by fs.directory'],
  [`${HEAD}spec: { resources: { fs#1: { type: directory, path: /a, directories: ../b } } }`, 'stays inside'],
  [`${HEAD}spec: { resources: { fs#1: {} } }`, 'needs a type: one of bind, directory, flag'],
  [`${HEAD}spec: { resources: { app#../../x: {} } }`, 'a resource id has'],
  [`${HEAD}spec: { resources: { app: {} } }`, 'write app#1'],
  [`${HEAD}spec: { state: runing }`, 'expected one of started, stopped'],
  [HEAD.replace('web', '../web'), 'metadata.name: must be'],
  [HEAD.replace('web', 'svc'), '"svc" is reserved'],
  [HEAD.replace('web', '123'), 'must hold a letter'],
  [HEAD.replace('kedge/v1', 'v1'), 'apiVersion: must be kedge/v1'],
  [HEAD.replace('Service', 'Instance'), 'written by Kedge'],
  [`${HEAD}---\n${HEAD}`, 'svc/web is declared twice'],
  ['just text', 'a manifest is a mapping'],
])('is refused, case %#', (text, message) => {
  const { messages, isValid } = load(text);
  expect(messages).toEqual([expect.stringContaining(message)]);
  expect(isValid).toBe(false);
});

test('in INI, what is unknown is a warning and a bad value is an error', () => {
  const lenient = load('[app#1]\nstrat = a\n[ip#1]\ntype = nosuch\n[what]\n', 'web.conf');
  expect(lenient.isValid).toBe(true);
  expect(lenient.messages).toEqual([
    'web.conf:2: warning: app#1.strat: unknown keyword; did you mean "start"?',
    expect.stringContaining('web.conf:4: warning: ip#1.type: driver ip.nosuch is not supported'),
    expect.stringContaining('web.conf:5: warning: what: unknown section'),
  ]);
  expect(load('\ntopology = ring', 'web.conf').messages).toEqual([
    expect.stringMatching(/^web.conf:2: error: DEFAULT.topology: expected one of/),
  ]);
});

test.each([
  ['start: echo hi > /tmp/x', '">" is passed as an argument'],
  ['start: echo {env.prot}', 'env has no key "prot"'],
  ['start: true', 'calls `script`, which is not set'],
])('a likely slip is a warning: %s', (line, message) => {
  expect(load(withApp([line]))).toMatchObject({
    isValid: true,
    messages: [expect.stringContaining(message)],
  });
});

describe('limits', () => {
  const doubling = (count) =>
    Array.from({ length: count }, (_, index) => `k${index + 1}: "{env.k${index}}{env.k${index}}"`);
  const aliasBomb = Array.from(
    { length: 12 },
    (_, index) => `k${index + 1}: &k${index + 1} [${`*k${index},`.repeat(9)}]`,
  );
  test.each([
    ['an object', withEnv([`big: ${'x'.repeat(1_100_000)}`]), 'larger than the limit of 1 MiB'],
    ['a huge document', withEnv([`big: [${'x,'.repeat(5_000_000)}]`]), 'larger than the limit of 1 MiB'],
    ['nesting', `a: ${'['.repeat(500_000)}`, 'nests deeper than the limit of 32'],
    [
      'an alias bomb',
      withEnv(['k0: &k0 lol', ...aliasBomb]),
      'aliases make the object larger than the limit',
    ],
    ['aliases', withEnv(['a: &a x', `b: [${'*a,'.repeat(1001)}]`]), 'more aliases than the limit of 1000'],
    ['expansion', withEnv(['k0: lol', ...doubling(30)]), 'references expand to more than the limit of 4 MiB'],
    [
      'reference depth',
      withEnv(Array.from({ length: 50 }, (_, index) => `k${index}: "{env.k${index + 1}}"`)),
      'limit of 32',
    ],
  ])('%s', (_, text, message) => {
    const errors = load(text).messages.filter((line) => line.includes('error'));
    expect(errors).toEqual([expect.stringContaining(message)]);
  });
});

describe('the JSON Schema', () => {
  const schema = (name) => JSON.parse(readFileSync(new URL(`../../crds/json/${name}.json`, import.meta.url)));
  const accepts = new Ajv({ strict: false }).compile(schema('service'));

  test('accepts the quickstart, scoped keywords and references', () => {
    expect(
      accepts(parse(readFileSync(new URL('../../manifests/quickstart/web.yaml', import.meta.url), 'utf8'))),
    ).toBe(true);
    expect(accepts(parse(withApp(['start@n1: a', 'optional: "{env.x}"', 'timeout: 5'])))).toBe(true);
  });

  test("knows each driver's own keywords", () => {
    expect(accepts(parse(withApp(['type: simple', 'min_uptime: 1s'])))).toBe(true);
    expect(accepts(parse(withApp(['min_uptime: 1s'])))).toBe(false);
    expect(accepts(parse(`${HEAD}spec: { topology: ring }`))).toBe(false);
  });
});

test('a required keyword may be left blank in an INI template, and not in YAML', () => {
  const template = load('[ip#0]\nname = 192.0.2.1\ndev =\n', 'vip.conf');
  expect([template.isValid, template.messages]).toEqual([
    true,
    [expect.stringContaining('ip#0.dev: needs a value')],
  ]);
  expect(load(`${HEAD}spec: { resources: { ip#0: { name: 192.0.2.1, dev: '' } } }`, 'vip.yaml').isValid).toBe(
    false,
  );
});

test.each([
  ['web.yaml', `${HEAD}spec: { orchestrate: HA }`, 'did you mean "ha"?'],
  ['web.yaml', YAML.replace('kind', 'Kind'), ':2: error: Kind: unknown field; did you mean "kind"?'],
  ['web.yaml', YAML.replace('type: ', 'type:'), 'put a space after the colon'],
  ['web.yaml', YAML.replace('type:', 'type ='), 'YAML has "key: value"'],
  ['web.yaml', YAML.replace('app#1', 'app #1'), 'a resource id has no space'],
  ['web.yaml', `\`\`\`yaml\n${YAML}\`\`\`\n`, 'remove the ``` lines'],
  ['web.yaml', YAML.replaceAll('  ', '\u00a0\u00a0'), ':5: error: the line is indented with no-break spaces'],
  ['web.yaml', YAML.replace('simple', 'simple\u200b'), 'app.simple<U+200B> is not supported'],
  [
    'web.yaml',
    YAML.replace('echo ', 'echo\u00a0'),
    'warning: spec.resources.app#1.start: "<U+00A0>" is no space',
  ],
  ['web.yaml', YAML.replace('é', '–n “é”'), '"–" is no space, quote or hyphen'],
  ['web.yaml', YAML.replace('é', '{ env.port }'), 'a reference has no spaces, as in {env.port}'],
  ['web.json', `// ours\n${JSON.stringify(parse(YAML))}`, 'a comment starts with #'],
  ['web.json', `${JSON.stringify(parse(YAML))}\n`.repeat(2), 'put several objects in a list'],
  ['web.conf', `[default]\nnodes = n1\n${INI}`, 'skipped; did you mean "DEFAULT"?'],
  ['web.conf', `[ENV]\nport = 1\n${INI}`, 'skipped; did you mean "env"?'],
  ['web.conf', INI.replace('app', 'APP'), 'skipped; did you mean "app"?'],
  ['web.conf', INI.replace('start', 'START'), 'did you mean "start"?'],
  ['web.conf', `${INI} optional = true\n`, 'the line that sets optional is part of this value'],
])('a slip of the hand or of the clipboard in %s is named: %#', (file, text, advice) => {
  expect(load(text, file).messages.join('\n')).toContain(advice);
});

test('what only looks like a slip gets no warning', () => {
  const script = `sh -c 'echo “quoted” – on purpose'\n  total = 1`;
  expect(load(`[app#1]\ntype = simple\nstart = ${script}\n`, 'web.conf').messages).toEqual([]);
});
