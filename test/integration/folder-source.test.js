import { renameSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { daemon, until } from '../support/fixtures.js';
import { flag, sourceReaches } from '../support/git.js';

const names = async (box, kind = 'svc') =>
  (await box.client.list({ kind })).map(({ metadata }) => metadata.name);

async function watchedFolder(spec) {
  const box = await daemon();
  const version = (comment) => stringify(flag('web', { comment }));
  box.write('app/web.yaml', version('0'));
  await box.apply({
    apiVersion: 'kedge/v1',
    kind: 'FolderSource',
    metadata: { name: 'app' },
    spec: { path: box.path('app'), prune: true, ...spec },
  });
  const applied = (comment) => until(async () => String((await box.get('web')).spec.comment) === comment);
  await applied('0');
  return { box, version, applied };
}

test('a folder follows renames and a swap, ignores what editors leave, and has the guards of a repository', async () => {
  const { box, version, applied } = await watchedFolder({ interval: '1h' });
  for (const name of ['.web.yaml.swp', 'web.yaml~', 'web.yaml.bak', '#web.yaml#', '.#web.yaml'])
    box.write(`app/${name}`, version('stale'));
  for (const comment of ['1', '2', '3']) {
    renameSync(box.write('draft', version(comment)), box.path('app/web.yaml'));
    await applied(comment);
  }
  box.write('next/web.yaml', version('swapped'));
  renameSync(box.path('app'), box.path('old'));
  renameSync(box.path('next'), box.path('app'));
  await applied('swapped');

  symlinkSync(box.path('old/web.yaml'), box.path('app/out.yaml'));
  expect((await sourceReaches(box, 'app', 'InvalidRevision', 'FolderSource')).message).toContain(
    'leads out of the folder',
  );
  for (const name of ['web.yaml', 'out.yaml']) rmSync(box.path(`app/${name}`));
  await sourceReaches(box, 'app', 'MassDeletion', 'FolderSource');
  expect(await names(box)).toEqual(['web']);
});

test('the periodic scan finds a change that raised no event', async () => {
  const { box, version, applied } = await watchedFolder({ interval: '200ms' });
  // A link that is pointed elsewhere changes nothing that is being watched.
  box.write('one/app/web.yaml', version('one'));
  box.write('two/app/web.yaml', version('two'));
  symlinkSync('one', box.path('current'));
  await box.apply({
    apiVersion: 'kedge/v1',
    kind: 'FolderSource',
    metadata: { name: 'app' },
    spec: { path: box.path('current/app'), interval: '200ms' },
  });
  await applied('one');
  symlinkSync('two', box.path('draft'));
  renameSync(box.path('draft'), box.path('current'));
  await applied('two');
  expect((await sourceReaches(box, 'app', 'ready', 'FolderSource')).inventory).toHaveLength(1);
});
