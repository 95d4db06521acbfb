import { expect } from 'vitest';
import { boot, drbdLab, drbdPool, filesService, LIMIT_MS, RESOURCE, WRITING_APP } from '../support/drbd.js';
import { example } from '../support/examples.js';
import { service, until } from '../support/fixtures.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { addressOf } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

const test = (name, body) => testNeeding(...GUEST_LAB_NEEDS, 'rpc.nfsd', 'lvm')(name, body, LIMIT_MS);
const PATIENCE_MS = 240_000;

test('a volume grows online, a third node replaces a lost one, and only a purge destroys the copies', async () => {
  const { files, nodes, witness } = await drbdLab(3);
  const [n1, n2, n3] = nodes;
  await witness.apply(drbdPool(), filesService());
  await files.wholeOn(n1);
  expect((await witness.run('files', 'switch', '--node', 'n3')).stderr).toContain('and not on n3');

  expect((await witness.run('vol/files-vol-1', 'set', '--kw', 'disk#1.res=other')).stderr).toContain(
    'cannot change',
  );

  await witness.apply(filesService({ size: '80m' }));
  await until(async () => Number(await n1.sh('df -m --output=size /data | tail -n 1')) > 60, PATIENCE_MS);

  await n2.powerOff();
  await files.reaches(({ instances }) => instances.n2.state === 'lost');
  await witness.ok('cluster', 'leave', 'n2');
  await files.wholeOn(n1);
  expect(await files.currentCopies()).toEqual(['n1', 'n3']);
  await witness.ok('files', 'switch', '--wait');
  await files.wholeOn(n3);

  await witness.ok('files', 'delete', '--wait');
  await witness.ok('vol/files-vol-1', 'delete', '--wait');
  await witness.apply(filesService({ size: '80m' }));
  await files.wholeOn(n1);
  expect(await files.missingOn(n1)).toEqual([]);
  expect(await witness.ok('events')).not.toMatch(/ResourceDown|CopiesDiverged/);

  await witness.ok('files', 'purge', '--wait', '--yes');
  await witness.ok('vol/files-vol-1', 'purge', '--wait', '--yes');
  const left = 'drbdsetup events2 --now all; losetup --all; ls $KEDGE_ROOT/var/pool/drbd';
  expect([await n1.sh(left), await n3.sh(left)]).toEqual(['exists -', 'exists -']);
  expect(await witness.client.list({ kind: 'drbd' })).toEqual([]);
});

test("a service's own disk on LVM is refused over a filesystem, and the NFS example keeps its client", async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1, n2] = nodes;
  const prepare = `truncate -s 80M /srv/pv; vgcreate data $(losetup --find --show /srv/pv)
    modprobe -a nfsv3; mkdir -p /run/rpcbind; rpcbind; touch /var/lib/nfs/etab`;
  await Promise.all(nodes.map((node) => node.sh(prepare)));
  await n2.sh('lvcreate --yes --size 48M --name files data; mkfs.ext4 -q /dev/data/files');
  const resources = {
    'disk#1': { type: 'lv', vg: 'data', name: 'files', size: '48m', standby: true },
    'disk#2': { type: 'drbd', res: 'r0', disk: '/dev/data/files', standby: true },
    'fs#1': { type: 'ext4', dev: '{disk#2.exposed_devs[0]}', mnt: '/data' },
    'app#1': WRITING_APP,
  };
  await witness.apply(service('files', resources, { nodes: '*', orchestrate: 'ha' }));
  await files.reaches(({ message }) => /holds ext4, and no DRBD metadata/.test(message));
  await n2.sh('blkid -p /dev/data/files | grep ext4; wipefs --all /dev/data/files');
  await files.wholeOn(n1);
  await witness.ok('files', 'switch', '--wait');
  await files.wholeOn(n2);
  expect(await files.missingOn(n2)).toEqual([]);
  await witness.ok('files', 'purge', '--wait', '--yes');

  const changes = { '192.0.2.40': addressOf(100), '192.0.2.0': addressOf(0), '10g': '48m' };
  await witness.ok('apply', '--wait', '-f', witness.write('nfs.yaml', example('nfs/nfs.yaml', changes)));
  await n2.sh(`mkdir /run/client; mount -t nfs -o vers=3,nolock,timeo=20 ${addressOf(100)}:/srv/nfs /run/client
    echo before | dd of=/run/client/note conv=fsync`);
  await n1.powerOff();
  await n2.sh('echo after | dd of=/run/client/note conv=fsync,notrunc oflag=append');
  expect(await n2.sh('cat /srv/nfs/note')).toBe('before\nafter');
});

test('a restarted daemon leaves the link alone, and neither drains nor daemons that die in a promotion cost a file', async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1, n2] = nodes;
  await witness.apply(drbdPool(), filesService());
  await files.wholeOn(n1);
  const handshakes = () => n1.sh('dmesg | grep -c "Handshake successful"');
  const before = await handshakes();
  await Promise.all(nodes.map((node) => node.sh('kedge daemon restart')));
  await files.wholeOn(n1);
  expect(await handshakes()).toBe(before);

  for (const node of [n2, n1]) {
    await node.sh('kedge node drain --wait');
    await files.writesOn(node === n1 ? n2 : n1);
    await files.reaches(({ reason }) => reason === 'Unreplicated');
    await node.sh('kedge node unfreeze');
    await files.wholeOn(node === n1 ? n2 : n1);
  }

  // The permit exists only while DRBD is being promoted without its peer.
  const killed = n1.sh(`mkfifo /run/never; exec 9<>/run/never
    until [ -e $KEDGE_ROOT/var/drbd/*.promoting ]; do read -t 0.01 -u 9 || true; done
    pkill -KILL -f 'kedge.js daemon'`);
  await n2.powerOff();
  await killed;
  await files.writesOn(n1);
  await boot(n2);
  await files.wholeOn(n1);
  expect([await files.missingOn(n1), await n1.sh('ls $KEDGE_ROOT/var/drbd')]).toEqual([
    [],
    `${RESOURCE}.conf`,
  ]);
});

test("a new peers' CA changes the shared secret under a service that writes on, and the copies meet with it", async () => {
  const { files, nodes, witness } = await drbdLab();
  const [n1] = nodes;
  await witness.apply(drbdPool(), filesService());
  await files.wholeOn(n1);
  const secrets = () => Promise.all(nodes.map((node) => node.sh('drbdsetup show all | grep shared-secret')));
  const pid = async () => (await witness.get('files')).status.instances.n1.resources['app#1'].info.pid;
  const [[old], writer] = [await secrets(), await pid()];

  await witness.ok('cluster', 'rotate', 'peer-ca', '--timeout', '10m');
  await until(async () => !(await secrets()).includes(old), PATIENCE_MS);
  expect(await witness.ok('events')).not.toMatch(/ResourceDown|CopiesDiverged/);
  expect(await files.currentCopies()).toEqual(['n1', 'n2']);
  const mend = await files.cutReplication();
  await until(async () => (await files.currentCopies()).length === 1, PATIENCE_MS);
  await mend();
  await until(async () => (await files.currentCopies()).length === 2, PATIENCE_MS);
  await files.wholeOn(n1);
  expect([await files.missingOn(n1), await pid()]).toEqual([[], writer]);
});
