import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { data } from '../support/effects.js';
import { daemon, service, simple, until } from '../support/fixtures.js';
import { flag, gitSource, Repository, sourceReaches } from '../support/git.js';

const web = (start) => service('web', { 'app#1': simple(start, { secrets_environment: 'PW=db/password' }) });
const names = async (box, kind) => (await box.client.list({ kind })).map(({ metadata }) => metadata.name);

test('a preview of a branch or a checkout tells what the merge then does, and changes nothing', async () => {
  const box = await daemon();
  const repo = new Repository(box);
  await repo.commit({
    'live/web.yaml': web('sleep 1000'),
    'live/db.yaml': data('Secret', 'db', { password: 'hunter2' }),
    'live/old.yaml': flag('old'),
    'live/kept.yaml': flag('kept', {}, { annotations: { 'kedge/prune': 'false' } }),
    'live/same.yaml': flag('same'),
    'live/ci.draft.yaml': 'not: [yaml',
    'elsewhere.yaml': flag('elsewhere'),
  });
  await box.apply(gitSource('prod', repo.path, { ref: 'main', path: 'live', exclude: ['*.draft.yaml'] }));
  await sourceReaches(box, 'prod', 'ready');
  await repo.git('checkout', '-q', '-b', 'next');
  const commit = await repo.commit({
    'live/web.yaml': service('web', { ...web('sleep 1000').spec.resources, 'app#2': simple('sleep 1001') }),
    'live/db.yaml': null,
    'live/old.yaml': null,
    'live/kept.yaml': null,
    'live/new.yaml': { linkTo: '../shared/new.yaml' },
    'shared/new.yaml': flag('new'),
  });
  const stored = () => Promise.all(['GitSource', 'svc', 'sec'].map((kind) => box.client.list({ kind })));
  const before = await stored();

  const branch = await box.run('diff', '--source', 'prod', '--revision', 'next');
  const told = (subject) => [
    'sec/db is pruned',
    'warning: sec/db is in use by svc/web (app#1)',
    'svc/kept stays and leaves the source, as it is protected from pruning',
    'svc/old is pruned',
    'svc/new:',
    '  on n1: fs#1 starts',
    'svc/web:',
    '  on n1: app#2 starts',
    '  on n1: app#1 runs on with an outdated sec/db',
    'svc/old:',
    '  on n1: fs#1 stops',
    `gitsource/prod ${subject} would apply 2 objects and prune 2`,
    '',
  ];
  expect([branch.code, branch.stderr.split('\n')]).toEqual([0, told(`at ${commit.slice(0, 12)}`)]);
  expect(branch.stdout.match(/(?<=^--- stored\/)\S+/gm)).toEqual(['svc/new', 'svc/web', 'sec/db', 'svc/old']);
  expect(branch.stdout).not.toContain('hunter2');
  const checkout = await box.run('diff', '--source', 'prod', '-f', 'repo', '--exit-code');
  expect(checkout).toEqual({ code: 1, stdout: branch.stdout, stderr: told('with repo').join('\n') });
  expect(await box.ok('diff', '--source', 'prod', '--exit-code')).toBe('');
  expect(await stored()).toEqual(before);
  expect(readdirSync(box.path('root/var/git/.previews'))).toEqual([]);

  await repo.git('branch', '-f', 'main', 'next');
  await box.ok('sync', 'prod');
  await until(async () => (await names(box, 'svc')).join() === 'kept,new,same,web');
  const warning = async () =>
    (await box.client.list({ kind: 'Event' })).find(({ spec }) => spec.reason === 'PrunedInUse');
  await until(warning);
  expect((await warning()).spec).toMatchObject({
    type: 'Warning',
    message: 'sec/db is pruned, but is in use by svc/web (app#1).',
  });
  expect(await names(box, 'sec')).toEqual([]);

  for (const [words, code, message] of [
    [['--source', 'prod', '--revision', 'nope'], 1, 'no commit under the ref nope'],
    [['--source', 'prod', '--revision=-x'], 1, 'is not the name of a branch'],
    [['--source', 'prod', '-f', 'repo/live'], 1, 'name the top of the checkout'],
    [['--source', 'nope'], 1, 'there is no source "nope"'],
    [['--revision', 'next'], 2, '--revision needs --source'],
  ])
    expect(await box.run('diff', ...words)).toMatchObject({ code, stderr: expect.stringContaining(message) });
});

test("a preview refuses what the source's role, guards and neighbours would", async () => {
  const box = await daemon();
  const config = (name) => stringify(data('Config', name, { key: 'value' }));
  const source = (name) => ({
    apiVersion: 'kedge/v1',
    kind: 'FolderSource',
    metadata: { name },
    spec: { path: box.path(name), prune: true },
  });
  for (const name of ['a', 'b', 'c', 'd']) box.write(`one/${name}.yaml`, config(name));
  box.write('two/e.yaml', config('e'));
  await box.apply(source('one'), source('two'));
  for (const name of ['one', 'two']) await sourceReaches(box, name, 'ready', 'FolderSource');

  const all = Object.fromEntries(['a', 'b', 'c', 'd'].map((name) => [name, config(name)]));
  for (const [folder, files, message] of [
    ['mass', { a: all.a }, /cfg\/d is pruned\n.*\(MassDeletion\).*would delete 3 of 4 objects/],
    ['conflict', { ...all, e: config('e') }, /\(Conflict\): cfg\/e belongs to foldersource\/two/],
    ['role', { ...all, web: stringify(web('sleep 1000')) }, /^web\.yaml:\d+: error: .*root/],
    ['blank', { ...all, d: '' }, /cfg\/d would be deleted only because the file is empty/],
  ]) {
    for (const [name, text] of Object.entries(files)) box.write(`${folder}/${name}.yaml`, text);
    expect(await box.run('diff', '--source', 'one', '-f', folder)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(message),
    });
  }
  expect((await box.run('diff', '--source', 'one', '--revision', 'main')).stderr).toContain(
    'has no revisions',
  );
  expect(await names(box, 'cfg')).toEqual(['a', 'b', 'c', 'd', 'e']);
});

test('a commit that moves a manifest between two sources of one branch shows no prune and no conflict', async () => {
  const box = await daemon();
  const repo = new Repository(box);
  await repo.commit({ 'one/a.yaml': flag('a'), 'one/b.yaml': flag('b'), 'two/c.yaml': flag('c') });
  await box.apply(...['one', 'two'].map((path) => gitSource(path, repo.path, { ref: 'main', path })));
  for (const name of ['one', 'two']) await sourceReaches(box, name, 'ready');
  await repo.git('checkout', '-q', '-b', 'next');
  const commit = await repo.commit({ 'one/b.yaml': null, 'two/b.yaml': flag('b') });
  const preview = (name) => box.run('diff', '--source', name, '--revision', commit);
  const nothing = (name) => `gitsource/${name} at ${commit.slice(0, 12)} would apply 0 objects and prune 0\n`;
  expect(await preview('one')).toEqual({
    code: 0,
    stdout: '',
    stderr: `svc/b moves to gitsource/two\n${nothing('one')}`,
  });
  expect(await preview('two')).toEqual({ code: 0, stdout: '', stderr: nothing('two') });
});
