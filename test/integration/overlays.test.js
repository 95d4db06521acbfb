import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { buildOverlay } from '../../src/overlays/build.js';
import { DiskTree } from '../../src/overlays/disk-tree.js';
import { daemon, sandbox, service } from '../support/fixtures.js';
import { flag } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { config, documents, inline, writeFiles } from '../support/overlays.js';
import { PROJECT, succeed } from '../support/sandbox.js';

const KUSTOMIZE = '/usr/local/lib/kedge-test/kustomize/bin/kustomize';
const K = 'prod/kustomization.yaml';

const named = (name, more, metadata) => ({
  apiVersion: 'kedge/v1',
  kind: 'Service',
  metadata: { name, ...metadata },
  ...more,
});
const add = (path, value) => ({ op: 'add', path, value });

const BASE = {
  'base/kustomization.yaml': {
    resources: ['web.yaml', 'more/two.yaml'],
    configMapGenerator: [{ name: 'site', literals: ['a=1', 'b=2'], options: { labels: { made: 'here' } } }],
  },
  'base/web.yaml': `apiVersion: kedge/v1
kind: Service
metadata: { name: web, labels: { tier: front } }
spec:
  nodes: [n1, n2]
  env: { port: 80, mode: plain }
  resources:
    fs#1: &flag { type: flag }
    fs#2: *flag
    app#1:
      type: simple
      start: sleep 1000
`,
  'base/more/two.yaml': documents(
    flag('db', { env: { port: 5432 } }, { namespace: 'data', annotations: { owner: 'dba' } }),
    config('plain'),
  ),
};

function withOverlay(fields, files = {}, box = sandbox()) {
  const kustomization = typeof fields === 'string' ? fields : { resources: ['../base'], ...fields };
  writeFiles(box, { '.git/HEAD': '', ...BASE, [K]: kustomization, ...files });
  return box;
}

/** Undoes the differences that docs/overlays.md lists. */
function asKedge({ apiVersion, kind, metadata, data, binaryData, spec }) {
  const isGenerated = kind === 'ConfigMap';
  return {
    apiVersion: isGenerated ? 'kedge/v1' : apiVersion,
    kind: isGenerated ? 'Config' : kind,
    metadata: {
      namespace: 'root',
      ...metadata,
      name: isGenerated ? metadata.name.replace(/-\w{10}$/, '') : metadata.name,
    },
    spec: isGenerated ? { data, binaryData } : spec,
  };
}

async function expectSameAsKustomize(box, folder) {
  const idOf = ({ kind, metadata }) => `${kind} ${metadata.namespace} ${metadata.name}`;
  const sorted = (objects) => objects.sort((a, b) => idOf(a).localeCompare(idOf(b)));
  const parsed = (text) => parseAllDocuments(text).map((document) => document.toJS());
  const theirs = parsed(await succeed([KUSTOMIZE, 'build', box.path(folder)])).map(asKedge);
  expect(theirs.length).toBeGreaterThan(1);
  expect(sorted(parsed(await box.ok('convert', '-k', folder)))).toEqual(sorted(theirs));
}

describe('kustomize gives the same objects', () => {
  const CASES = {
    'with a namespace and labels': [
      {
        namespace: 'prod',
        labels: [{ pairs: { stage: 'prod', tier: 'any' } }, { pairs: { stage: 'last' } }],
      },
    ],
    'with merge patches, which replace lists and remove what is null': [
      {
        patches: [
          inline(named('web', { spec: { nodes: ['n3'], env: { mode: null, more: 'yes please' } } })),
          { path: 'both.yaml' },
        ],
      },
      {
        'prod/both.yaml': documents(
          named('db', { spec: { env: { port: 1 } } }, { namespace: 'data', labels: { big: 'very' } }),
          config('plain', { other: 'x' }),
        ),
      },
    ],
    'with fields that have no value': [
      'resources: [../base]\npatches:\n#- path: p.yaml\nlabels:\nnamespace:\n',
    ],
    'with patches that are commented out': [
      { patches: [{ path: 'p.yaml' }, { path: 'p.yaml', target: { name: 'web' } }, { patch: '# later' }] },
      { 'prod/p.yaml': '# later\n' },
    ],
    'without the objects that are marked as local': [
      {
        resources: ['../base', '../local'],
        patches: [inline([{ op: 'remove', path: '/metadata/annotations' }], { name: 'freed' })],
      },
      {
        'local/kustomization.yaml': { resources: ['all.yaml'] },
        'local/all.yaml': documents(
          ...Object.entries({ left: 'true', odd: 'other', kept: 'false', freed: 'true' }).map(
            ([name, mark]) =>
              config(name, undefined, { annotations: { 'config.kubernetes.io/local-config': mark } }),
          ),
        ),
      },
    ],
    'with directives': [
      {
        patches: [
          inline(
            named('web', {
              spec: { env: { $patch: 'replace', only: 1 }, resources: { 'app#1': { $patch: 'delete' } } },
            }),
          ),
          inline(named('db', { $patch: 'delete' }, { namespace: 'data' })),
        ],
      },
    ],
    'with each sort of target': [
      {
        patches: [
          { kind: 'Service' },
          { name: 'w.b|d' },
          { kind: 'Serv.*', namespace: 'data' },
          { group: 'kedge', version: 'v1', labelSelector: 'tier in (front)' },
          { annotationSelector: 'owner=dba' },
        ].map((target, index) => inline(named('any', { spec: { env: { [`hit${index}`]: 1 } } }), target)),
      },
    ],
    'with each operation of JSON Patch, and an alias that it must leave alone': [
      {
        namespace: 'prod',
        labels: [{ pairs: { tier: 'wins' } }],
        patches: [
          { path: 'ops.json', target: { name: 'web' } },
          inline(named('web', { spec: { comment: 'found by its first name' } })),
        ],
      },
      {
        'prod/ops.json': JSON.stringify([
          { op: 'test', path: '/spec/env/port', value: 80 },
          add('/spec/nodes/-', 'n3'),
          add('/spec/resources/fs#1/optional', true),
          { op: 'remove', path: '/spec/nodes/0' },
          { op: 'copy', from: '/spec/env/port', path: '/spec/env/again' },
          { op: 'move', from: '/spec/env/mode', path: '/spec/env/manner' },
          { op: 'replace', path: '/metadata/name', value: 'www' },
          add('/metadata/labels/tier', 'loses'),
          add('/metadata/labels/a~1b', 'c'),
        ]),
      },
    ],
    'with generators': [
      {
        configMapGenerator: [
          { name: 'site', behavior: 'merge', literals: ['b=3'], options: { annotations: { a: 'b' } } },
          {
            name: 'all',
            namespace: 'other',
            literals: ['quoted="a b"', 'sum=x=y', 'empty='],
            files: ['pages/index.html', 'logo=logo.bin'],
            envs: ['.env'],
            options: { disableNameSuffixHash: true },
          },
        ],
      },
      {
        'prod/pages/index.html': '<h1>é</h1>\r\n',
        'prod/logo.bin': Buffer.from([0xff, 0xfe, 1]),
        'prod/.env': '\ufeff# a comment\n  A=1 \r\nB="x"\n\nC\n',
      },
    ],
    'with a base that is used twice, through a link and a second level': [
      {
        resources: ['../blue', '../green'],
        configMapGenerator: [{ name: 'site', namespace: 'blue', behavior: 'replace', literals: ['z=9'] }],
        patches: [inline(named('web', { spec: { comment: 'green' } }, { namespace: 'green' }))],
      },
      {
        'blue/kustomization.yml': { namespace: 'blue', resources: ['../base'] },
        'deep/down/Kustomization': { namespace: 'green', resources: ['../../base'] },
        green: { linkTo: 'deep/down' },
      },
    ],
  };
  for (const [name, [fields, files]] of Object.entries(CASES))
    testNeeding(KUSTOMIZE)(name, () => expectSameAsKustomize(withOverlay(fields, files), 'prod'));

  testNeeding(KUSTOMIZE)('for the example', async () => {
    const box = sandbox();
    cpSync(join(PROJECT, 'manifests/gitops/repo'), box.path('repo'), { recursive: true });
    for (const stage of ['staging', 'production']) await expectSameAsKustomize(box, `repo/${stage}`);
  });
});

describe('an error names the file and line at fault', () => {
  const FROM_BASE = 'resources: [../base]\n';
  const jsonPatch = (...operations) =>
    `${FROM_BASE}patches:\n- target: { name: web }\n  patch: |\n${operations.map((one) => `    - ${one}\n`).join('')}`;
  const byPath = `${FROM_BASE}patches: [{ path: p.yaml }]`;
  const patchFile = (text) => ({
    'prod/p.yaml': `apiVersion: kedge/v1\nkind: Service\nmetadata: { name: web }\n${text}`,
  });
  const generator = (fields) => `${FROM_BASE}configMapGenerator:\n- ${fields}`;

  test.for([
    [`${K}:2: error: namePrefix: this field is not supported; Kedge reads`, `${FROM_BASE}namePrefix: a-`],
    [`${K}:2: error: commonLabels: this field is not supported; use labels`, `${FROM_BASE}commonLabels: {}`],
    [
      `${K}:3: error: labels.0.includeSelectors: only false`,
      `${FROM_BASE}labels:\n- { pairs: {}, includeSelectors: true }`,
    ],
    [`${K}:1: error: kind: must be Kustomization`, `kind: Component\n${FROM_BASE}`],
    [`${K}:3: error: resources.1: remote bases`, 'resources:\n- ../base\n- https://git.invalid/a//b?ref=v1'],
    [`${K}:1: error: resources.0: remote bases`, 'resources: ["git@git.invalid:a/b"]'],
    [`${K}:1: error: resources.0: "gone.yaml" does not exist`, 'resources: [gone.yaml]'],
    [`${K}:1: error: resources.0: this folder has no kustomization.yaml`, 'resources: [../base/more]'],
    [`${K}:1: error: resources.0: "../.." leads out of the repository`, 'resources: [../..]'],
    [
      `${K}:1: error: resources.0: "up" leads out of the repository`,
      'resources: [up]',
      { 'prod/up': { linkTo: '../..' } },
    ],
    [`${K}:1: error: resources.0: "/a.yaml" is not a relative path`, 'resources: [/a.yaml]'],
    [`${K}:1: error: resources.0: "../base/web.yaml" is a file outside`, 'resources: [../base/web.yaml]'],
    [
      `${K}:1: error: resources.1: the Service web in the namespace root is declared twice; the first is at base/web.yaml:1`,
      'resources: [../base, ../base]',
    ],
    [`${K}:1: error: it has neither resources nor`, 'namespace: prod'],
    [`${K}: error: the file is empty`, ''],
    [`${K}:1: error: resources:`, 'resources:\nconfigMapGenerator: [{ name: c }]'],
    [
      'base/kustomization.yaml:1: error: resources.0: the bases form a cycle: prod > base > prod',
      FROM_BASE,
      { 'base/kustomization.yaml': 'resources: [../prod]' },
    ],
    ['base/web.yaml: error: this file holds no object', FROM_BASE, { 'base/web.yaml': '# later\n' }],
    [
      'prod/p.yaml:3: error: metadata.name: the patch matches no object, as it is for the Service db in the namespace root; there is the Service db in the namespace data',
      byPath,
      { 'prod/p.yaml': patchFile('')['prod/p.yaml'].replace('web', 'db') },
    ],
    [
      `${K}:3: error: patches.0.target: the patch matches no object`,
      jsonPatch('{ op: remove, path: /spec }').replace('web', 'we'),
    ],
    [`${K}:3: error: patches.0.target.name: error parsing regexp`, jsonPatch('{}').replace('web', '"("')],
    [`${K}:2: error: patches.0: a JSON Patch needs a target`, byPath, { 'prod/p.yaml': '- {}' }],
    [`${K}:2: error: patches.0: the patch is empty`, byPath, { 'prod/p.yaml': '' }],
    [
      `${K}:6: error: for the Service web in the namespace root, operation 2 cannot remove /spec/no`,
      jsonPatch('{ op: remove, path: /spec/env }', '{ op: remove, path: /spec/no }'),
    ],
    [
      `${K}:5: error: the patch leaves the Service web in the namespace root without`,
      jsonPatch('{ op: remove, path: /metadata }'),
    ],
    [
      'prod/p.yaml:5: error: spec.$retainKeys: this directive is not supported',
      byPath,
      patchFile('spec:\n  $retainKeys: [env]'),
    ],
    [
      `${K}:3: error: configMapGenerator.0.name: the Config site in the namespace root exists already`,
      generator('name: site'),
    ],
    [
      `${K}:3: error: configMapGenerator.0.behavior: no resource declares the Config new`,
      generator('{ name: new, behavior: merge }'),
    ],
    [
      'prod/e:2: error: the key "A" is given twice',
      generator('{ name: new, envs: [e] }'),
      { 'prod/e': 'A=1\nA=2' },
    ],
    // From here on, admission refuses the object that was built.
    [
      'base/web.yaml:13: error: spec.resources.app#1.restart:',
      byPath,
      {
        ...patchFile('spec: { resources: { "app#1": { start: sleep 1 } } }'),
        'base/web.yaml': `${BASE['base/web.yaml']}      restart: often\n`,
      },
    ],
    [
      'prod/p.yaml:7: error: spec.resources.app#1.restart:',
      byPath,
      patchFile('spec:\n  resources:\n    app#1:\n      restart: often'),
    ],
    [
      `${K}:5: error: spec.topology:`,
      jsonPatch(
        '{ op: add, path: /spec/topology, value: ring }',
        '{ op: add, path: /spec/comment, value: a }',
      ),
    ],
    [
      `${K}:3: error: configMapGenerator.0.files.1: this makes the Config larger`,
      generator('{ name: new, files: [a=big, b=big] }'),
      { 'prod/big': 'x'.repeat(600_000) },
    ],
    [
      `${K}:2: error: metadata.namespace: must be`,
      `${FROM_BASE}namespace: Prod`,
      { 'base/kustomization.yaml': 'resources: [web.yaml]' },
    ],
    [`${K}:4: error: metadata.labels.a b:`, `${FROM_BASE}labels:\n- pairs:\n    a b: c`],
    [`${K}:6: error: spec.data.../up:`, generator('name: new\n  literals:\n  - a=1\n  - ../up=1')],
  ])('%s', async ([wanted, kustomization, files]) => {
    const { code, stderr } = await withOverlay(kustomization, files).run('validate', '-k', 'prod');
    expect(stderr).toContain(wanted);
    expect(code).toBe(1);
  });

  test('and so does a warning of a field that a new section lacks', async () => {
    const box = withOverlay(byPath, patchFile('spec:\n  resources:\n    ip#1: { dev: lo }'));
    const { stdout, stderr } = await box.run('validate', '-k', 'prod');
    expect(stderr).toContain('prod/p.yaml:6: warning: spec.resources.ip#1.name: is unset');
    expect(stdout).toContain('svc/web is valid, with warnings\ndata/svc/db is valid\n');
  });
});

test('a few small files cannot ask for endless work', async () => {
  const levels = Array.from({ length: 30 }, (_, level) => [
    `l${level}/kustomization.yaml`,
    { resources: level === 29 ? [] : Array(4).fill(`../l${level + 1}`) },
  ]);
  const doubling = (level) =>
    inline([{ op: 'copy', from: '/spec', path: `/spec/c${level}` }], { name: 'web' });
  for (const [fields, limit] of [
    [{ resources: ['../l0'] }, 'more than the limit of 128 MiB'],
    [{ patches: levels.map((_, level) => doubling(level)) }, 'larger than the limit of 1 MiB'],
  ]) {
    const { stderr } = await withOverlay(fields, Object.fromEntries(levels)).run('validate', '-k', 'prod');
    expect(stderr).toContain(limit);
  }
});

test('cluster-scoped kinds get no namespace, and unknown kinds are taken to have one', async () => {
  const object = (apiVersion, kind) => ({ apiVersion, kind, metadata: { name: 'one' } });
  const box = withOverlay(
    {
      namespace: 'prod',
      resources: ['all.yaml', 'cfg/old.conf'],
      patches: [inline({ ...object('example.org/v1', 'Node'), spec: { data: '', size: 3 } })],
    },
    {
      'prod/all.yaml': documents(
        object('kedge/v1', 'Node'),
        object('apiextensions.k8s.io/v1', 'CustomResourceDefinition'),
        object('example.org/v1', 'Node'),
      ),
      'prod/cfg/old.conf': '[data]\nkey = value\n',
    },
  );
  const built = await buildOverlay(new DiskTree(box.path('prod'), { folder: box.folder, name: 'the box' }));
  const values = built.documents.map(({ value }) => value);
  expect(values.map(({ kind, metadata }) => [kind, metadata.namespace])).toEqual([
    ['Node', undefined],
    ['CustomResourceDefinition', undefined],
    ['Node', 'prod'],
    ['Config', 'prod'],
  ]);
  expect([values[0].spec, values[2].spec]).toEqual([undefined, { data: '', size: 3 }]);
});

test('a patch keeps the spelling of its values, as a manifest does', async () => {
  const box = withOverlay(`resources: [../base]
patches:
- target: { name: web }
  patch: '{ metadata: { labels: { major: 2 } }, spec: { env: { version: 1.10, perm: 0640 } } }'`);
  const [web] = (await box.json('convert', '-k', 'prod')).items;
  expect(web).toMatchObject({
    metadata: { labels: { major: '2' } },
    spec: { env: { version: '1.10', perm: '0640' } },
  });
});

test('apply, diff and delete take an overlay', async () => {
  const box = await daemon();
  const overlay = (comment) => ({
    'base/kustomization.yaml': { resources: ['web.yaml'] },
    'base/web.yaml': service('web', { 'fs#1': { type: 'flag' } }),
    [K]: {
      namespace: 'prod',
      resources: ['../base'],
      patches: [inline(named('web', { spec: { comment } }))],
    },
  });
  writeFiles(box, overlay('one'));
  expect(await box.ok('apply', '--wait', '-k', 'prod')).toContain('prod/svc/web created');
  expect(await box.ok('diff', '--exit-code', '-k', 'prod')).toBe('');
  writeFiles(box, overlay('two'));
  expect(await box.ok('diff', '-k', 'prod')).toContain('-  comment: one\n+  comment: two');
  expect(await box.ok('delete', '--wait', '-k', 'prod')).toContain('prod/svc/web deleted');
  expect((await box.json('get', 'svc', '-A')).items).toEqual([]);

  for (const [args, code, message] of [
    [[], 2, '-f PATH, or an overlay with -k FOLDER'],
    [['-k', 'prod', '-f', 'base'], 2, 'cannot be used with'],
    [['-k', 'prod', '-k', 'base'], 2, 'expected one folder'],
    [['-k', K], 1, 'name the folder that holds'],
    [['-k', '.'], 1, 'this folder has no kustomization.yaml'],
  ])
    expect(await box.run('apply', ...args)).toMatchObject({ code, stderr: expect.stringContaining(message) });
});

test('-f on an overlay suggests -k', async () => {
  const box = withOverlay({}, {}, await daemon());
  for (const words of [
    ['validate', '-f', 'prod'],
    ['apply', '-f', 'prod'],
    ['validate', '-f', K],
  ])
    expect(await box.run(...words)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('use -k prod\n'),
    });
  expect((await box.run('validate', '-f', 'base/web.yaml')).stderr).not.toContain('-k');
});
