import { expect } from 'vitest';
import { drbdLab, LIMIT_MS, WRITING_APP } from '../support/drbd.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';
import { canWrite, keysOn, logIn, SAN_NEEDS, serveWithLio, serveWithTgt } from '../support/san.js';
import { service } from '../support/sandbox.js';
import { until } from '../support/until.js';

const PATIENCE_MS = 240_000;

const onLvm = (more) =>
  service(
    'files',
    {
      'disk#1': { type: 'vg', name: 'san', pvs: '/dev/mapper/lun' },
      'disk#2': { type: 'lv', vg: 'san', name: 'files', size: '32m' },
      'fs#1': { type: 'ext4', dev: '/dev/san/files', mnt: '/data' },
      'app#1': WRITING_APP,
    },
    { nodes: 'n1 n2', orchestrate: 'ha', shared: true, ...more },
  );

const multipath = (paths) =>
  `0 98304 multipath 0 0 1 1 round-robin 0 ${paths.length} 1 ${paths.map((path) => `${path} 1`).join(' ')}`;
const byHand = (guest, ...commands) =>
  guest.sh(
    `sg_turs -n 3 /dev/lun1 || true; ${commands.map((words) => `sg_persist -n -o ${words} /dev/lun1`).join('; ')}`,
  );

testNeeding(...GUEST_LAB_NEEDS, ...SAN_NEEDS, 'lvm')(
  'a reservation covers every path, is never taken from a stranger, and is not taken back by itself',
  async () => {
    const { files, nodes, witness } = await drbdLab(3);
    const [n1, n2, san] = nodes;
    await serveWithLio(san);
    for (const node of [n1, n2]) {
      const paths = [(await logIn(node, san))[0], (await logIn(node, san, 'b'))[0]];
      await node.sh(`dmsetup create lun --uuid mpath-lun --table '${multipath(paths)}'
        echo 'devices { filter = ["a|/dev/mapper/lun|", "r|.*|"] }' >/etc/lvm/lvmlocal.conf`);
    }
    await witness.apply(onLvm());
    await files.wholeOn(n1);

    const writer = await n1.sh('pgrep -f "^perl .*file-writer"');
    await witness.apply(onLvm({ scsireserv: true }));
    await files.reaches(({ instances }) => instances.n1.resources['fs#1'].isReserved);
    await files.wholeOn(n1);
    expect([await n1.sh('pgrep -f "^perl .*file-writer"'), await canWrite(n2, '/dev/lun1')]).toEqual([
      writer,
      false,
    ]);

    const [third] = await logIn(n1, san, 'c');
    await until(async () => (await keysOn(n1, '/dev/lun1')).length === 3, PATIENCE_MS);
    expect(await canWrite(n1, third)).toBe(true);

    await witness.ok('files', 'switch', '--wait', '--time', '5m');
    await files.wholeOn(n2);
    const [key] = await keysOn(n1, '/dev/lun1');
    await byHand(n1, '--register-ignore -S 0xabc');
    await files.reaches(({ message }) => /0xabc has registered/.test(message));
    await byHand(n1, `--preempt-abort -K 0xabc -S ${key} -T 5`);
    await files.reaches(({ instances }) =>
      /0xabc has preempted/.test(JSON.stringify(instances.n2.resources)),
    );
    await n2.sh('kedge daemon restart');
    await logIn(n2, san, 'c');
    expect((await witness.run('files', 'restart', '--wait', '--time', '5m')).stderr).toContain(
      'the key 0xabc, which is not of this service',
    );
    expect(await keysOn(n1, '/dev/lun1')).toEqual(['0xabc']);

    await byHand(n1, '--clear -K 0xabc');
    await witness.ok('files', 'abort');
    await witness.ok('files', 'start', '--wait', '--time', '5m');
    const owner = await files.readyOwner();
    const spare = owner === n1 ? n2 : n1;
    await files.wholeOn(owner);
    await owner.powerOff();
    await files.writesOn(spare);
    expect(await files.missingOn(spare)).toEqual([]);
    expect(await spare.sh(`kedge files logs --node ${spare.name}`)).toContain('preempted 0x');
  },
  LIMIT_MS,
);

testNeeding(...GUEST_LAB_NEEDS, ...SAN_NEEDS)(
  "a path that the target has forgotten is registered again, and no start mounts another service's disk",
  async () => {
    const { files, nodes, witness } = await drbdLab();
    const [n1] = nodes;
    const tgtadm = await serveWithTgt(witness);
    await logIn(n1, witness);
    const settings = { nodes: 'n1', scsireserv: true, no_preempt_abort: true };
    const mounted = (n) => ({ type: 'ext4', dev: `/dev/lun${n}`, mnt: `/srv/lun${n}` });
    await witness.apply(service('files', { 'fs#1': mounted(1), 'fs#2': mounted(2) }, settings));
    await files.readyOwner();

    const [, session] = /Session: (\d+)/.exec(await tgtadm('--op show --mode conn --tid 1'));
    await tgtadm(`--op delete --mode conn --tid 1 --sid ${session} --cid 0`);
    await until(
      async () => (await n1.sh('kedge files logs --node n1')).includes('fs#2pr: registered the path'),
      PATIENCE_MS,
    );
    await files.readyOwner();
    await n1.sh('dd if=/dev/zero of=/srv/lun2/probe count=1 conv=fsync');

    await witness.ok('files', 'stop', '--rid', 'fs#1', '--wait');
    const other = service('other', { 'disk#1': { type: 'raw', devs: '/dev/lun1' } }, settings);
    await witness.ok('apply', '--wait', '-f', witness.write('other.json', other));
    expect((await witness.run('files', 'start', '--rid', 'fs#1', '--wait')).stderr).toContain(
      'which is not of this service',
    );
    expect(await n1.sh('cat /proc/mounts')).not.toContain('/srv/lun1');
  },
  LIMIT_MS,
);
