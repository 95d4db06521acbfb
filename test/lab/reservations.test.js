import { expect } from 'vitest';
import { drbdLab, LIMIT_MS, WRITING_APP } from '../support/drbd.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';
import { canWrite, keysOn, logIn, SAN_NEEDS, serveWithTgt } from '../support/san.js';
import { service } from '../support/sandbox.js';

// `npm run test:storage` has multipath, the abort, and reservations that are not Kedge's.

const mirrored = service(
  'files',
  {
    'disk#1': { type: 'md', level: 'raid1', devs: '/dev/lun1 /dev/lun2', scsireserv: true },
    'fs#1': { type: 'ext4', dev: '{disk#1.exposed_devs[0]}', mnt: '/data' },
    'app#1': WRITING_APP,
  },
  { nodes: 'n1 n2', orchestrate: 'ha', shared: true, no_preempt_abort: true },
);

testNeeding(...GUEST_LAB_NEEDS, ...SAN_NEEDS)(
  'a frozen host loses its shared disks to a preempt, with no power fencing, and cannot write when it thaws',
  async () => {
    const { lab, files, nodes, witness } = await drbdLab();
    const [n1, n2] = nodes;
    await serveWithTgt(witness);
    await Promise.all(nodes.map((node) => logIn(node, witness)));
    await witness.apply(mirrored);
    await files.wholeOn(n1);
    expect(await canWrite(n2, '/dev/lun2')).toBe(false);

    n1.freeze();
    await files.writesOn(n2);
    expect(await files.missingOn(n2)).toEqual([]);
    const keys = await keysOn(n2, '/dev/lun1');
    // Nothing else keeps the frozen host out, so the reservation outlasts a stop.
    await witness.ok('files', 'stop', '--wait', '--time', '5m');
    const heal = await files.cutClusterLinkOf(n1, 3260);
    n1.thaw();
    expect([await canWrite(n1, '/dev/lun1'), await canWrite(n1, '/dev/lun2')]).toEqual([false, false]);

    await witness.ok('files', 'start');
    await heal();
    await lab.untilAllAreIn();
    await files.wholeOn(n2);
    expect([keys.length, await keysOn(n1, '/dev/lun1')]).toEqual([1, keys]);
    expect(await files.missingOn(n2)).toEqual([]);
    await witness.ok('files', 'stop', '--wait', '--time', '5m');
    expect(await keysOn(n1, '/dev/lun1')).toEqual([]);
  },
  LIMIT_MS,
);
