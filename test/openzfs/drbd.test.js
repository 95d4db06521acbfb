import { expect } from 'vitest';
import { drbdPool, filesService, LIMIT_MS, RESOURCE, WrittenFiles } from '../support/drbd.js';
import { openZfsLab, openZfsTest } from '../support/openzfs-guest.js';
import { until } from '../support/until.js';

const MIB = 2 ** 20;

openZfsTest(
  'a DRBD volume on zvols grows, moves with every acknowledged file, and is purged from both nodes',
  async () => {
    const lab = await openZfsLab(2).form({ deadtime: '30s' });
    const [{ witness, guests }, files] = [lab, new WrittenFiles(lab)];
    const [n1, n2] = guests;
    const onBoth = (script) => Promise.all(guests.map((node) => node.sh(script)));
    const volumes = () => onBoth('zfs list -Hp -t volume -o name,volsize 2>/dev/null');
    await witness.apply(drbdPool({ zpool: 'tank' }), filesService());
    await files.wholeOn(n1);
    expect(await volumes()).toEqual(guests.map(() => `tank/${RESOURCE}\t${48 * MIB}`));

    await witness.apply(filesService({ size: '96m' }));
    await until(async () => Number(await n1.sh('df -B1 --output=size /data | tail -1')) > 64 * MIB, 240_000);
    await files.wholeOn(n1);

    await witness.ok('files', 'switch', '--node', 'n2');
    await files.wholeOn(n2);
    expect(await files.missingOn(n2)).toEqual([]);

    await witness.ok('files', 'purge', '--yes', '--wait');
    await witness.ok('vol/files-vol-1', 'purge', '--yes', '--wait');
    expect(await volumes()).toEqual(['', '']);
  },
  LIMIT_MS,
);
