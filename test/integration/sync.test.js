import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { filesOf, flag, gitSource, Repository, sourceReaches } from '../support/git.js';

const sleeper = (name, seconds = 1000, metadata = {}) =>
  service(name, { 'app#1': simple(`sleep ${seconds}`) }, {}, metadata);
const names = async (box, kind = 'svc') =>
  (await box.client.list({ kind })).map(({ metadata }) => metadata.name);
const statusOf = async (box) => (await box.client.get({ kind: 'GitSource', name: 'prod' })).status;
const sync = (box, ...options) => box.run('sync', 'prod', '--wait', ...options);

async function synced(files, spec) {
  const box = await daemon();
  const repo = new Repository(box);
  const first = await repo.commit(files);
  await box.ok('apply', '--wait', '-f', box.write('source.json', gitSource('prod', repo.path, spec)));
  return { box, repo, first };
}

test('an empty commit, one that drops 8 of 10 and one with a YAML error delete and stop nothing', async () => {
  const ten = filesOf(...Array.from({ length: 10 }, (_, index) => sleeper(`s${index}`)));
  const without = (count) => ({
    ...ten,
    ...Object.fromEntries(
      Object.keys(ten)
        .slice(0, count)
        .map((file) => [file, null]),
    ),
  });
  const { box, repo, first } = await synced(ten);
  const pids = box.processes('sleep 1000');
  expect(pids).toHaveLength(10);

  const cases = [
    [without(10), /would delete 10 of 10/],
    [{ ...without(1), 's1.yaml': sleeper('s1', 5), 's2.yaml': 'kind: [' }, /s2\.yaml:\d/],
    [without(8), /would delete 8 of 10/],
  ];
  let commit;
  for (const [files, why] of cases) {
    commit = await repo.commit(files);
    expect(await sync(box)).toMatchObject({ code: 1, stderr: expect.stringMatching(why) });
    expect(await statusOf(box)).toMatchObject({ attemptedRevision: commit, appliedRevision: first });
    expect(box.processes('sleep 1000')).toEqual(pids);
  }

  // A confirmation is for one commit, and not for the one that follows it.
  const later = await repo.commit({ README: 'hello' });
  expect(await box.run('sync', 'prod', '--confirm', commit)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is not the newest revision'),
  });
  expect(await names(box)).toHaveLength(10);
  expect((await sync(box, '--confirm', later.slice(0, 12))).code).toBe(0);
  expect([await names(box), box.processes('sleep 1000').length]).toEqual([['s8', 's9'], 2]);
});

test('an empty or missing path deletes nothing, with an exempt object and a child present', async () => {
  const exempt = flag('kept', {}, { annotations: { 'kedge/prune': 'false' } });
  const { box, repo } = await synced(
    { 'apps/a.yaml': flag('a'), 'apps/kept.yaml': exempt, 'empty/README': '' },
    { path: 'apps' },
  );
  expect(await names(box, 'instance')).toHaveLength(2);
  for (const [path, reason] of [
    ['empty', 'MassDeletion'],
    ['missing', 'InvalidRevision'],
  ]) {
    await box.apply(gitSource('prod', repo.path, { path }));
    await sourceReaches(box, 'prod', reason);
    expect(await names(box)).toEqual(['a', 'kept']);
  }
  await repo.commit({ 'apps/kept.yaml': null });
  await box.apply(gitSource('prod', repo.path, { path: 'apps' }));
  expect((await sourceReaches(box, 'prod', 'ready')).inventory).toHaveLength(1);
  expect(await names(box)).toEqual(['a', 'kept']);
});

test('prune goes by the inventory, keeps data, and takes a moved file for no change', async () => {
  const metadata = { labels: { tier: 'front' }, annotations: { owner: 'git' } };
  const { box, repo } = await synced(filesOf(sleeper('web', 1000, metadata)));
  await repo.commit(
    filesOf(service('db', { 'fs#1': { type: 'directory', path: box.path('data') } }, {}, metadata)),
  );
  await sync(box);
  box.write('data/rows', 'precious');
  const { labels, annotations } = (await box.get('db')).metadata;
  await box.applyReady(flag('lookalike', {}, { labels, annotations }));
  const pid = await box.pid('web');
  await repo.commit({ 'db.yaml': null, 'web.yaml': null, 'moved/site.yml': sleeper('web', 1000, metadata) });
  expect((await sync(box)).code).toBe(0);
  expect([await names(box), box.read('data/rows'), await box.pid('web')]).toEqual([
    ['lookalike', 'web'],
    'precious',
    pid,
  ]);
});

test('without prune, what leaves the repository is let go', async () => {
  const { box, repo } = await synced(filesOf(flag('a'), flag('b')), { prune: false });
  await repo.commit({ 'b.yaml': null });
  await sync(box);
  expect([await names(box), (await statusOf(box)).inventory.length]).toEqual([['a', 'b'], 1]);
});

test('a renamed source adopts without a restart, and only a cascade deletes', async () => {
  const { box, repo } = await synced(filesOf(sleeper('web')));
  const pid = await box.pid('web');
  await box.apply(gitSource('renamed', repo.path));
  expect((await sourceReaches(box, 'renamed', 'Conflict')).message).toContain('belongs to gitsource/prod');
  await box.ok('delete', 'gitsource', 'prod', '--wait');
  await sourceReaches(box, 'renamed', 'ready');
  expect(await box.pid('web')).toBe(pid);
  expect(box.exists('root/var/git/prod')).toBe(false);
  await box.ok('delete', 'gitsource', 'renamed', '--cascade', '--wait');
  expect([await names(box), box.processes('sleep 1000')]).toEqual([[], []]);
});

test('changes by hand are reverted and recorded, also by a new daemon under a bad commit, and orders stand', async () => {
  const { box, repo } = await synced(filesOf(sleeper('web'), flag('other')));
  await box.ok('web', 'stop', '--wait');
  await repo.commit(filesOf(sleeper('web', 1001)));
  expect((await sync(box)).code).toBe(0);
  await repo.commit({ 'other.yaml': 'kind: [' });
  await box.killDaemon();
  await box.start();

  const { uid } = (await box.get('other')).metadata;
  const warned = { code: 0, stderr: expect.stringContaining('gitsource/prod applies this object') };
  expect(await box.run('apply', '-f', box.write('web.json', sleeper('web', 4)))).toMatchObject(warned);
  expect(await box.run('web', 'set', '--kw', 'app#1.start=sleep 5')).toMatchObject(warned);
  await box.ok('delete', 'svc', 'other');
  await until(async () => (await box.get('web')).spec.resources['app#1'].start === 'sleep 1001');
  await until(async () => (await box.get('other')).metadata.uid !== uid);
  expect((await box.reaches('web', 'StoppedByOrder')).status.avail).toBe('down');
  expect(await box.ok('events', 'svc', 'web')).toMatch(/Warning.*Reverted +gitsource\/prod/);
});

test('a suspended source neither applies nor reverts, and one with an interval needs no order', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  await box.apply(gitSource('prod', repo.path, { suspend: true, interval: '100ms' }));
  await sourceReaches(box, 'prod', 'Suspended');
  await repo.commit(filesOf(flag('b')));
  expect(await box.run('a', 'set', '--kw', 'comment=mine')).toMatchObject({ code: 0, stderr: '' });
  expect((await sync(box)).stderr).toContain('is suspended');
  expect([await names(box), (await box.get('a')).spec.comment]).toEqual([['a'], 'mine']);
  await box.apply(gitSource('prod', repo.path, { interval: '100ms' }));
  await box.reaches('b', 'ready');
  expect((await box.get('a')).spec.comment).toBeUndefined();
  await repo.commit(filesOf(flag('c')));
  await box.reaches('c', 'ready');
});

test('a source is Ready only when what it applied is, and a sync that finds nothing new touches no object', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  const commit = await repo.commit(filesOf(service('bad', { 'app#1': simple('exit 3') })));
  expect(await sync(box)).toMatchObject({ code: 1, stderr: expect.stringContaining('svc/bad is stalled') });
  expect((await statusOf(box)).appliedRevision).toBe(commit);
  await repo.commit({ 'bad.yaml': null });
  expect((await sync(box)).code).toBe(0);
  const before = await box.get('a');
  await sync(box);
  expect(await box.get('a')).toEqual(before);
});

test('a branch, a tag and a commit are followed, through a forced push too', async () => {
  const { box, repo, first } = await synced(filesOf(flag('a')));
  const second = await repo.commit(filesOf(flag('a', { comment: 'two' })));
  await repo.git('tag', '-a', 'v2', '-m', 'two');
  const third = await repo.commit(filesOf(flag('a', { comment: 'three' })));
  for (const [ref, commit] of [
    ['v2', second],
    [first, first],
    [second.slice(0, 10), second],
    ['main', third],
  ]) {
    await box.apply(gitSource('prod', repo.path, { ref }));
    expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(commit);
  }
  await repo.git('reset', '-q', '--hard', first);
  await sync(box);
  expect((await statusOf(box)).appliedRevision).toBe(first);
  await box.apply(gitSource('prod', repo.path, { ref: 'mian' }));
  expect((await sourceReaches(box, 'prod', 'FetchFailed')).message).toContain('mian');
});

test('files that are not manifests are passed over, and a manifest with a slip is not', async () => {
  const { box, repo } = await synced(
    {
      'README.md': '# prod',
      '.github/workflows/ci.yml': 'on: push',
      'compose.yaml': 'services: { web: { image: nginx } }',
      'k8s/service.yaml': 'apiVersion: v1\nkind: Service\nmetadata: { name: theirs }',
      'chart/deploy.yaml': 'name: {{ .Values.name }}\n{{- end }}',
      'package.json': '{ "name": "x" }',
      'nginx.conf': 'server { listen 80; }',
      'drafts/next.yaml': flag('draft'),
      'a.yaml': flag('a'),
      'namespaces/demo/svc/b.conf': '[fs#1]\ntype = flag\n',
    },
    { exclude: ['drafts'] },
  );
  expect(await box.ok('*', 'ls')).toBe('a\ndemo/svc/b\n');
  for (const straySpace of [{ apiVersion: 'kegde/v1' }, { kind: 'Servce' }, { apiVersion: undefined }]) {
    await repo.commit({ 'a.yaml': { ...flag('a'), ...straySpace } });
    expect(await sync(box)).toMatchObject({ code: 1, stderr: expect.stringContaining('a.yaml') });
  }
  expect(await names(box)).toContain('a');
});

test('a link is followed inside the repository, and never out of it', async () => {
  const { box, repo } = await synced(
    { 'common/a.yaml': flag('a'), 'prod/a.yaml': { linkTo: '../common/a.yaml' } },
    { path: 'prod' },
  );
  const outside = box.write('outside/b.yaml', stringify(flag('b')));
  for (const link of [outside, '../../outside/b.yaml', '../up/outside/b.yaml']) {
    await repo.commit({ up: { linkTo: '..' }, 'prod/b.yaml': { linkTo: link } });
    expect((await sync(box)).stderr).toContain('b.yaml: error: this link leads out of the repository');
  }
  await repo.commit({ 'prod/b.yaml': null, 'prod/folder': { linkTo: box.path('outside') } });
  await sync(box);
  await box.apply(gitSource('prod', repo.path, { path: 'up/outside' }));
  expect((await sourceReaches(box, 'prod', 'InvalidRevision')).message).toContain(
    'leads out of the repository',
  );
  expect(await names(box)).toEqual(['a']);
});

test('a manifest that has only become unreadable is not pruned', async () => {
  const pair = (apiVersion) =>
    [flag('one'), { ...flag('two'), apiVersion }].map((manifest) => stringify(manifest)).join('---\n');
  const files = {
    'pair.yaml': pair('kedge/v1'),
    'nginx.d/ng.yaml': flag('ng'),
    'team/t.yaml': flag('t'),
    ...filesOf(flag('a')),
  };
  const { box, repo, first } = await synced(files);
  const refusals = [
    [() => repo.commit({ 'nginx.conf': 'server {}' }), 'the scripts of a .conf file'],
    [() => repo.commit({ 'pair.yaml': pair('v1') }), 'its apiVersion is not kedge/v1'],
    [() => repo.commit({ team: { linkTo: '../team' } }), 'a link that cannot be followed'],
    [() => repo.commit({ 'a.yaml': '' }), 'the file is empty'],
    [
      () =>
        repo
          .git('rm', '-rq', 'team')
          .then(() => repo.git('update-index', '--add', '--cacheinfo', `160000,${first},team`))
          .then(() => repo.git('commit', '-qm', 'submodule')),
      'a submodule',
    ],
  ];
  for (const [change, why] of refusals) {
    await repo.git('reset', '-q', '--hard', first);
    await change();
    expect((await sync(box)).stderr).toContain(why);
    expect(await names(box)).toHaveLength(5);
  }
});

test('what is excluded, exempt in any spelling or out of bounds is let go, and what is frozen waits', async () => {
  const exempt = (name, value) => flag(name, {}, { annotations: { 'kedge/prune': value } });
  const { box, repo } = await synced(
    filesOf(
      flag('a'),
      flag('excluded'),
      flag('frozen'),
      exempt('no', 'no'),
      exempt('upper', 'False'),
      flag('far', {}, { namespace: 'demo' }),
    ),
  );
  await box.ok('frozen', 'freeze', '--wait');
  await repo.commit({ 'frozen.yaml': null, 'no.yaml': null, 'upper.yaml': null, 'far.yaml': null });
  await box.apply(gitSource('prod', repo.path, { exclude: ['excluded.yaml'], namespaces: ['root'] }));
  expect((await sourceReaches(box, 'prod', 'ObjectStalled')).message).toContain('pruned once it is unfrozen');
  expect(await names(box)).toHaveLength(6);
  await box.ok('frozen', 'unfreeze');
  expect((await sourceReaches(box, 'prod', 'ready')).inventory).toHaveLength(1);
  expect(await names(box)).toEqual(['far', 'a', 'excluded', 'no', 'upper']);
});

test('a source that declares itself follows its own change, but not in a circle', async () => {
  const { box, repo } = await synced(filesOf(flag('a')), { ref: 'main' });
  const own = (ref) => filesOf(gitSource('prod', repo.path, { ref }));
  await repo.commit(own('main'));
  await repo.git('branch', 'next');
  const commit = await repo.commit(own('next'));
  await box.ok('sync', 'prod');
  expect((await sourceReaches(box, 'prod', 'InvalidRevision')).message).toContain('points it back');
  await repo.git('branch', '-f', 'next', await repo.commit({ README: 'moved' }));
  expect((await sync(box)).code).toBe(0);
  expect((await box.client.get({ kind: 'GitSource', name: 'prod' })).spec.ref).toBe('next');
  expect((await statusOf(box)).appliedRevision).not.toBe(commit);
});

test('a syntax error in a Secret does not quote it', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  await repo.commit({
    'db.yaml':
      'apiVersion: kedge/v1\nkind: Secret\nmetadata: { name: db }\nspec:\n  data:\n    pw: *hunter2\n',
  });
  const { stderr } = await sync(box);
  expect(stderr).toContain('db.yaml:6');
  expect(stderr + box.read('root/var/log/daemon.log')).not.toContain('hunter2');
});

test('a revision with more objects than the limit is refused', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  await repo.commit({
    'many.json': JSON.stringify(Array.from({ length: 5000 }, (_, index) => flag(`s${index}`))),
  });
  expect((await sync(box)).stderr).toContain('the limit of 5000 objects');
  expect(await names(box)).toEqual(['a']);
});

test('a sealed Secret opens only in its own cluster, and under its own name', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  const secret = {
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name: 'db' },
    spec: { data: { password: 'hunter2-hunter2' } },
  };
  const file = box.write('db.json', secret);
  box.write('seal.pem', await box.ok('seal', '--print-key'));
  const sealed = await box.ok('seal', '-f', file, '--public-key', 'seal.pem');
  expect(sealed).not.toContain('hunter2');
  await repo.commit({
    'db.yaml': sealed,
    'sec/ini.conf': await box.ok(
      'seal',
      '-o',
      'ini',
      '-f',
      box.write('ini.json', { ...secret, metadata: { name: 'ini' } }),
    ),
  });
  expect((await sync(box)).code).toBe(0);
  for (const name of ['sec/db', 'sec/ini'])
    expect(await box.ok(name, 'decode', '--key', 'password')).toBe('hunter2-hunter2');

  const foreign = await (await daemon()).ok('seal', '-f', file);
  for (const text of [sealed.replace('name: db', 'name: mine'), foreign]) {
    await repo.commit({ 'db.yaml': text });
    expect((await sync(box)).stderr).toMatch(/db\.yaml:\d+.*sealed/);
  }
});

test.each([
  [{ url: 'ext::sh -c id' }, 'url'],
  [{ url: '--upload-pack=id' }, 'url'],
  [{ url: 'https://me:secret@example.invalid/r.git' }, 'must hold no credentials'],
  [{ ref: '--upload-pack=id' }, 'ref'],
  [{ path: '../etc' }, 'inside the repository'],
  [{ interval: 'often' }, 'interval'],
  [{ signers: ['me'] }, 'public key'],
])('a source with %o is refused', async (spec, why) => {
  const box = sandbox();
  const { code, stderr } = await box.run(
    'validate',
    '-f',
    box.write('source.json', gitSource('prod', '/srv/git/prod.git', spec)),
  );
  expect([code, stderr]).toEqual([1, expect.stringContaining(why)]);
});

test('a source that waits names the objects, and what they wait for', async () => {
  const { box, repo } = await synced(filesOf(flag('a')));
  const start = `until test -e ${box.path('go')}; do sleep 0.1; done`;
  const slow = service('slow', { 'app#1': { type: 'forking', start, stop: 'true' } });
  await repo.commit(filesOf(slow, flag('quick')));
  await box.ok('sync', 'prod');
  await until(async () => {
    const { message } = (await box.get('slow')).status;
    const ending = `; waiting for svc/slow (${message.replace(/\.$/, '')}).`;
    return message.includes('app#1') && (await statusOf(box)).message.endsWith(ending);
  });
  box.write('go', '');
  await sourceReaches(box, 'prod', 'ready');
});
