import { expect } from 'vitest';
import { drbdLab, LIMIT_MS, WRITING_APP } from '../support/drbd.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';
import { canWrite, keysOn, logIn, SAN_NEEDS, serveWithTgt } from '../support/san.js';
import { service } from '../support/sandbox.js';
import { until } from '../support/until.js';

// `npm run test:storage` has multipath, the abort, and reservations that are not Kedge's.

const mirrored = (more) =>
  service(
    'files',
    {
      'disk#1': { type: 'md', level: 'raid1', devs: '/dev/lun1 /dev/lun2', scsireserv: true },
      'fs#1': { type: 'ext4', dev: '{disk#1.exposed_devs[0]}', mnt: '/data' },
      'app#1': WRITING_APP,
    },
    { nodes: 'n1 n2', orchestrate: 'ha', shared: true, ...more },
  );

testNeeding(...GUEST_LAB_NEEDS, ...SAN_NEEDS)(
  'a frozen host loses its shared disks to a preempt, with no power fencing, and cannot write when it thaws',
  async () => {
    const { files, nodes, witness } = await drbdLab();
    await serveWithTgt(witness);
    await Promise.all(nodes.map((node) => logIn(node, witness)));
    await witness.apply(mirrored());
    await files.reaches(({ message }) => /cannot abort a lost node's commands/.test(message));
    await witness.apply(mirrored({ no_preempt_abort: true }));
    const owner = await files.readyOwner();
    const spare = nodes.find((node) => node !== owner);
    await files.writesOn(owner);
    expect(await canWrite(spare, '/dev/lun2')).toBe(false);

    owner.freeze();
    await files.writesOn(spare);
    expect(await files.missingOn(spare)).toEqual([]);
    // Nothing else keeps the frozen host out, so the reservation outlasts a stop.
    await witness.ok('files', 'stop', '--wait', '--time', '5m');
    const heal = await files.cutClusterLinkOf(owner, 3260);
    owner.thaw();
    expect([await canWrite(owner, '/dev/lun1'), await canWrite(owner, '/dev/lun2')]).toEqual([false, false]);
    expect(await keysOn(owner, '/dev/lun1')).toHaveLength(1);

    await heal();
    await until(async () => (await keysOn(spare, '/dev/lun2')).length === 0, 240_000);
    await witness.ok('files', 'start', '--wait', '--time', '5m');
    expect(await files.missingOn(await files.readyOwner())).toEqual([]);
  },
  LIMIT_MS,
);
