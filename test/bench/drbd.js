import { boot, drbdPool, filesService, WrittenFiles } from '../support/drbd.js';
import { GuestLab } from '../support/guest-lab.js';
import { until } from '../support/until.js';
import { inScratchFolder, repeat, timed } from './measure.js';

const DEADTIME_MS = 3000;
const RUNS = 5;

async function powerLosses(folder) {
  const lab = new GuestLab(folder, 2);
  try {
    await lab.form({ deadtime: `${DEADTIME_MS}ms`, keepalive: '250ms' });
    const files = new WrittenFiles(lab);
    await lab.witness.apply(drbdPool(), filesService());
    let [owner, spare] = lab.guests;
    return await repeat(RUNS, async () => {
      await files.wholeOn(owner);
      const isMounted = async () =>
        (await lab.witness.client.get({ kind: 'instance', name: `files-vol-1.vol@${spare.name}` })).status
          .resources['fs#1'].status === 'up';
      const gap = await timed(() => Promise.all([owner.powerOff(), until(isMounted)]));
      await files.writesOn(spare);
      const missing = await files.missingOn(spare);
      if (missing.length > 0) throw new Error(`${missing.length} acknowledged files were lost`);
      await boot(owner);
      [owner, spare] = [spare, owner];
      return gap;
    });
  } finally {
    await lab.close();
  }
}

export const benchmarks = [
  {
    name: 'DRBD: its primary loses power, until the volume is mounted',
    needs: ['linux.uml'],
    targetMs: DEADTIME_MS + 2000,
    kedge: () => inScratchFolder(powerLosses),
    beside: [],
  },
];
