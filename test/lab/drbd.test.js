import { expect } from 'vitest';
import { boot, drbdLab, drbdPool, filesService, LIMIT_MS } from '../support/drbd.js';
import { GUEST_LAB_NEEDS } from '../support/guest-lab.js';
import { testNeeding } from '../support/needs.js';

// A short selection. `npm run test:storage` has the other faults.

testNeeding(...GUEST_LAB_NEEDS)(
  'a DRBD volume keeps every acknowledged file through a partition, and an outdated copy is never promoted',
  async () => {
    const { lab, files, nodes, witness } = await drbdLab();
    const [n1, n2] = nodes;
    await witness.apply(drbdPool(), filesService());
    await files.wholeOn(n1);

    await lab.cutOff(n1);
    await files.writesOn(n2);
    expect([await files.currentCopies(), await files.missingOn(n2)]).toEqual([['n2'], []]);
    await lab.heal(n1);
    await files.wholeOn(n2);

    const heal = await files.cutReplication();
    await files.reaches(({ reason, phase }) => reason === 'Unreplicated' && phase === 'stalled');
    await files.writesOn(n2);
    await n2.powerOff();
    await files.reaches(({ reason, message }) => reason === 'NodeLost' && /on n1 is outdated/.test(message));
    expect(await n1.sh('drbdsetup events2 --now all')).not.toContain('role:Primary');
    await heal();
    await boot(n2);
    await files.wholeOn(n2);
    expect(await files.missingOn(n2)).toEqual([]);
  },
  LIMIT_MS,
);
