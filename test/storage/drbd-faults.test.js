import { expect } from 'vitest';
import { boot, drbdLab, drbdPool, filesService, LIMIT_MS, RESOURCE } from '../support/drbd.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';
import { until } from '../support/until.js';

const test = (name, body) => testNeeding(...GUEST_LAB_NEEDS)(name, body, LIMIT_MS);
const DRBDADM = `drbdadm -c $KEDGE_ROOT/var/drbd/${RESOURCE}.conf`;

test('no file is lost to a power loss, a cut link, or a kill during a resync', async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1, n2] = nodes;
  const setRate = (rate) => witness.ok('vol/files-vol-1', 'set', '--kw', `disk#1.resync_rate=${rate}`);
  const resync = () => files.reaches(({ message }) => /is being resynchronised: \d+%/.test(message));
  // DRBD counts what is discarded as copied.
  await witness.apply(drbdPool({ resync_rate: '500k', mkfs_opt: '-E nodiscard' }), filesService());
  await resync();
  const switched = witness.run('files', 'switch', '--wait', '--time', '10m');
  await files.writesOn(n1);
  await setRate('100m');
  expect(await switched).toMatchObject({ code: 0 });
  await files.wholeOn(n2);

  await n2.powerOff();
  await files.writesOn(n1);
  expect(await files.missingOn(n1)).toEqual([]);
  await setRate('250k');
  await boot(n2);
  await resync();
  await n1.powerOff();
  await files.reaches(({ message }) => /on n2 is incomplete, and needs the other/.test(message));
  const forced = await witness.run('drbd', 'force', RESOURCE, '--node', 'n2', '--yes');
  expect([forced.code, forced.stderr]).toEqual([1, expect.stringContaining('cannot be used without')]);
  await setRate('100m');
  await boot(n1);
  await files.wholeOn(n1);
  expect(await files.missingOn(n1)).toEqual([]);

  const timeouts = () => n2.sh('dmesg | grep -c "PingAck did not arrive" || true');
  const timeoutsBefore = await timeouts();
  const heal = await files.cutClusterLinkOf(n1);
  await files.writesOn(n2);
  expect(await timeouts()).toBe(timeoutsBefore);
  await heal();
  await files.wholeOn(n2);
  expect(await files.missingOn(n2)).toEqual([]);

  await Promise.all(nodes.map((node) => node.powerOff()));
  await boot(n1);
  await files.writesOn(n1);
  expect(await files.missingOn(n1)).toEqual([]);
  await boot(n2);
  await files.wholeOn(n1);
});

test('writes wait for the store, and only an operator gives up data', async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1, n2] = nodes;
  await witness.apply(drbdPool(), filesService());
  await files.wholeOn(n1);

  await witness.sh('pkill -STOP -x etcd');
  let heal = await files.cutReplication();
  await until(async () => /suspended:(?!no)/.test(await n1.sh('drbdsetup events2 --now all')));
  const acknowledged = files.acknowledged.length;
  expect(
    (
      await n1.attempt(
        'timeout 3 sh -c "dd if=/dev/zero of=/data/probe count=1 conv=fsync & wait" >/dev/null 2>&1',
      )
    ).code,
  ).toBe(124);
  expect(files.acknowledged).toHaveLength(acknowledged);
  await witness.sh('pkill -CONT -x etcd');
  await files.writesOn(n1);
  expect(await files.currentCopies()).toEqual(['n1']);

  // By hand, while it is cut off. Kedge demotes it again.
  await n2.sh(`${DRBDADM} primary --force all`);
  await heal();
  await files.reaches(({ reason }) => reason === 'CopiesDiverged');
  await files.writesOn(n1);
  const discard = (node, ...more) => witness.run('drbd', 'discard', RESOURCE, '--node', node, ...more);
  expect((await discard('n1', '--yes')).stderr).toContain('n1 is the primary');
  await until(async () => (await discard('n2')).stderr.includes('written on n2'));
  await files.reaches(({ reason }) => reason === 'CopiesDiverged');
  await until(async () => (await discard('n2', '--yes')).code === 0);
  await files.wholeOn(n1);

  heal = await files.cutReplication();
  await files.reaches(({ reason, phase }) => reason === 'Unreplicated' && phase === 'stalled');
  await files.writesOn(n1);
  await witness.ok('files', 'stop', '--wait');
  expect((await witness.run('vol/files-vol-1', 'unprovision', '--node', 'n1', '--yes')).stderr).toContain(
    'on n1 is the only current one',
  );
  await witness.ok('files', 'start', '--wait');
  await files.writesOn(n1);
  await n1.powerOff();
  await files.reaches(({ reason }) => reason === 'NodeLost');
  expect((await witness.run('drbd', 'force', RESOURCE, '--node', 'n2', '--yes')).stderr).toContain(
    'will be missing',
  );
  await files.writesOn(n2);
  expect(await files.missingOn(n2)).not.toEqual([]);
  await heal();
  await boot(n1);
  await files.reaches(({ reason }) => reason === 'CopiesDiverged');
  await until(async () => (await discard('n1', '--yes')).code === 0);
  await files.wholeOn(n2);
  expect(await witness.ok('events')).not.toContain('disk#1 is down');

  await witness.ok('files', 'stop', '--wait');
  await n1.powerOff();
  await until(
    async () => (await witness.ok('vol/files-vol-1', 'print', 'status')).includes('UpToDate, not connected'),
    240_000,
  );
  expect((await witness.run('vol/files-vol-1', 'unprovision', '--node', 'n2', '--yes')).stderr).toMatch(
    /out of reach|only current/,
  );
});

test('a copy whose disk failed while the store was away is not promoted without its peer', async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1, n2] = nodes;
  await witness.apply(drbdPool(), filesService());
  await files.wholeOn(n1);
  await witness.sh('pkill -STOP -x etcd');
  await n2.sh(`${DRBDADM} detach --force all`);
  await until(() => n2.sh('grep -rl hasFailed $KEDGE_ROOT/var --include "*.json" && sync'));
  const before = files.acknowledged.length;
  await until(() => files.acknowledged.length > before + 3);
  await Promise.all(nodes.map((node) => node.powerOff()));
  await witness.sh('pkill -CONT -x etcd');
  await boot(n2);
  await until(
    async () => /may lack writes|on n2 is (outdated|incomplete)/.test(await witness.ok('get', 'vol')),
    240_000,
  );
  await boot(n1);
  await files.reaches(({ phase }) => phase === 'ready');
  const owner = (await witness.get('files')).status.instances.n1.avail === 'up' ? n1 : n2;
  expect(await files.missingOn(owner)).toEqual([]);
});
