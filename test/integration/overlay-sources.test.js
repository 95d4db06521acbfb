import { expect, test } from 'vitest';
import { featureGate } from '../../src/admission/features.js';
import { Findings } from '../../src/admission/findings.js';
import { checkSource } from '../../src/admission/source-check.js';
import { daemon, until } from '../support/fixtures.js';
import { gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { config, inline, writeFiles } from '../support/overlays.js';

const withGit = testNeeding('git');
const K = 'stages/prod/kustomization.yaml';
const OVERLAY = { namespace: 'prod', resources: ['../../base'], patches: [{ path: 'a.yaml' }] };
const FILES = {
  'base/kustomization.yaml': {
    resources: ['a.yaml', 'b.yaml'],
    configMapGenerator: [{ name: 'pages', files: ['index.html'] }],
  },
  'base/a.yaml': config('a'),
  'base/b.yaml': config('b'),
  'base/index.html': 'first',
  [K]: OVERLAY,
  'stages/prod/a.yaml': config('a', { more: 'patched' }),
};

async function configsOf(box, namespace = 'prod') {
  const { items } = await box.json('get', 'cfg', '-n', namespace);
  return Object.fromEntries(items.map(({ metadata, spec }) => [metadata.name, spec.data]));
}
const APPLIED = { a: { key: 'base', more: 'patched' }, b: { key: 'base' }, pages: { 'index.html': 'first' } };

async function synced(spec) {
  const box = await daemon();
  const repo = new Repository(box);
  await repo.commit(FILES);
  const source = gitSource('prod', repo.path, { path: 'stages/prod', kustomize: true, ...spec });
  await box.apply(source);
  await sourceReaches(box, 'prod', 'ready');
  expect(await configsOf(box)).toEqual(APPLIED);
  return { box, repo, source };
}

withGit(
  'a source follows a base outside its path, puts changes back, and prunes what is unlisted',
  async () => {
    const { box, repo } = await synced();
    await repo.commit({
      'base/index.html': 'second',
      'base/kustomization.yaml': { ...FILES['base/kustomization.yaml'], resources: ['a.yaml'] },
    });
    await box.ok('sync', 'prod', '--wait');
    const wanted = { a: APPLIED.a, pages: { 'index.html': 'second' } };
    await expect.poll(() => configsOf(box), { timeout: 60_000 }).toEqual(wanted);

    // A new daemon builds the applied revision again, though the newest is broken.
    await repo.commit({ 'base/a.yaml': null });
    await box.ok('daemon', 'restart');
    box.client.close();
    await sourceReaches(box, 'prod', 'InvalidRevision');
    await box.apply(config('a', { key: 'by hand' }, { namespace: 'prod' }));
    await expect.poll(() => configsOf(box), { timeout: 60_000 }).toEqual(wanted);
  },
);

withGit('a broken overlay is refused whole, and prunes nothing', async () => {
  const { box, repo, source } = await synced({ role: 'admin', namespaces: ['prod'] });
  const baseOf = (...resources) => ({ 'base/kustomization.yaml': { resources: ['a.yaml', ...resources] } });
  const outside = box.write('outside.yaml', config('b'));
  const secret = 'apiVersion: kedge/v1\nkind: Secret\nmetadata: { name: b }\nspec: { data: { a: *hunter2 } }';
  for (const [files, problem] of [
    [{ [K]: null }, '.: error: this folder has no kustomization.yaml'],
    [{ 'base/kustomization.yaml': '' }, '../../base/kustomization.yaml: error: the file is empty'],
    [{ 'base/kustomization.yaml': 'resources:' }, 'kustomization.yaml:1: error: resources: must be a list'],
    [{ 'base/b.yaml': null }, 'kustomization.yaml:3: error: resources.1: "b.yaml" does not exist'],
    [{ 'base/b.yaml': '' }, '../../base/b.yaml: error: this file holds no object'],
    [{ 'base/b.yaml': { ...config('b'), apiVersion: 'v1' } }, '../../base/b.yaml:1: error: apiVersion'],
    [{ 'base/b.yaml': { linkTo: outside } }, '"b.yaml" leads out of the repository'],
    [{ 'base/b.yaml': { linkTo: '../../outside.yaml' } }, '"b.yaml" leads out of the repository'],
    [{ 'base/b.yaml': secret }, 'b.yaml:4: error: this cannot be read; `kedge validate` says why'],
    [baseOf('../..'), '"../.." leads out of the repository'],
    [baseOf('../stages/prod'), 'the bases form a cycle: . > ../../base > .'],
    [{ 'stages/prod/a.yaml': config('c') }, 'a.yaml:4: error: metadata.name: the patch matches no object'],
    [{ 'stages/prod/a.yaml': config('a', { more: [] }) }, 'a.yaml:7: error: spec.data.more: must be text'],
    [
      { [K]: { ...OVERLAY, namespace: 'other' } },
      'kustomization.yaml:1: error: metadata.namespace: gitsource',
    ],
  ]) {
    const revision = await repo.commit({ ...FILES, ...files });
    expect((await box.run('sync', 'prod', '--wait')).code).toBe(1);
    const status = await sourceReaches(box, 'prod', 'InvalidRevision');
    expect([status.attemptedRevision, status.problems[0]]).toEqual([
      revision,
      expect.stringContaining(problem),
    ]);
    expect(status.inventory.filter(({ leaving }) => !leaving)).toHaveLength(3);
  }

  await repo.commit({ ...FILES, 'stages/prod/a.yaml': config('a', {}, { namespace: 'prod' }) });
  await box.apply({ ...source, spec: { ...source.spec, kustomize: false } });
  expect((await sourceReaches(box, 'prod', 'InvalidRevision')).message).toContain('no longer sets kustomize');
  expect(await configsOf(box)).toEqual(APPLIED);
});

withGit('without the field, a source passes over kustomizations', async () => {
  const box = await daemon();
  const repo = new Repository(box);
  await repo.commit({ ...FILES, 'base/kustomization.yaml': { namespace: 'other', resources: ['a.yaml'] } });
  await box.apply(gitSource('plain', repo.path, { path: 'base' }));
  await sourceReaches(box, 'plain', 'ready');
  expect(await configsOf(box, 'root')).toEqual({ a: { key: 'base' }, b: { key: 'base' } });
});

withGit('a revision and a checkout of an overlay are previewed', async () => {
  const { box, repo } = await synced({ ref: 'main' });
  await repo.git('checkout', '-q', '-b', 'next');
  await repo.commit({
    'base/index.html': { linkTo: 'real.html' },
    'base/real.html': 'second',
    [K]: { ...OVERLAY, patches: [...OVERLAY.patches, inline({ ...config('b'), $patch: 'delete' })] },
  });
  for (const args of [
    ['--revision', 'next'],
    ['-f', repo.path],
  ]) {
    const { stdout, stderr } = await box.run('diff', '--source', 'prod', ...args);
    expect(stdout).toContain('+    index.html: second');
    expect(stderr).toMatch(/prod\/cfg\/b is pruned\n.*would apply 1 object and prune 1/s);
  }
  writeFiles(box, { 'repo/base/b.yaml': { linkTo: box.write('outside.yaml', config('b')) } });
  expect(await box.run('diff', '--source', 'prod', '-f', repo.path)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(
      '../../base/kustomization.yaml:3: error: resources.1: "b.yaml" leads out',
    ),
  });
  expect(await configsOf(box)).toEqual(APPLIED);
});

test('a folder notices a change in its base, which must lie within its top', async () => {
  const box = await daemon();
  writeFiles(box, FILES, 'tree');
  const source = (spec) => ({
    ...gitSource('local'),
    kind: 'FolderSource',
    spec: { path: box.path('tree/stages/prod'), kustomize: true, prune: true, role: 'root', ...spec },
  });
  const reaches = (wanted) => sourceReaches(box, 'local', wanted, 'FolderSource');
  await box.apply(source());
  expect((await reaches('InvalidRevision')).message).toContain(
    "leads out of the source's path; to allow that",
  );
  await expect(box.apply(source({ top: box.path('tree/base') }))).rejects.toThrow('that the path is in');
  await expect(box.apply(source({ exclude: ['a'] }))).rejects.toThrow('no meaning with kustomize');

  await box.apply(source({ top: box.path('tree'), interval: '1h' }));
  await reaches('ready');
  writeFiles(box, { 'base/index.html': 'second' }, 'tree');
  await until(async () => (await configsOf(box)).pages['index.html'] === 'second');

  writeFiles(box, { 'base/b.yaml': null }, 'tree');
  expect((await reaches('InvalidRevision')).message).toContain('"b.yaml" does not exist');
  expect((await configsOf(box)).b).toEqual(APPLIED.b);
  writeFiles(box, { 'base/b.yaml': config('b', { key: 'back' }) }, 'tree');
  await until(async () => (await configsOf(box)).b.key === 'back');

  writeFiles(box, FILES, 'copy');
  expect(await box.ok('diff', '--source', 'local', '-f', 'copy/stages/prod')).toContain('+    key: base');
});

test('overlays and webhooks wait until every node has them', () => {
  const refusedWith = (features) => {
    const findings = new Findings(false);
    const gate = featureGate([{ metadata: { name: 'n2' }, status: { version: '0.1.0', features } }]);
    checkSource(gitSource('prod', '/repo', { kustomize: true, webhook_secret: 'hook' }), findings, gate);
    return findings.errors.map(({ path, message }) => `${path[1]}: ${message}`);
  };
  expect(refusedWith(['probes'])).toEqual([
    expect.stringMatching(/^kustomize: .* n2 would misread it/),
    expect.stringMatching(/^webhook_secret: .* n2 would misread it/),
  ]);
  expect(refusedWith(['overlays'])).toEqual([]);
});
