import { expect, test } from 'vitest';
import { Roles } from '../../controllers/service/roles/roles.js';
import { SEED } from '../support/config.js';
import { importPatched } from '../support/patched-build.js';
import { ReplicaModel } from '../support/replica-model.js';
import { scratchFolder } from '../support/scratch.js';

const SCHEDULES = 3000;
const seeds = Array.from({ length: SCHEDULES }, (_, index) => SEED + index);

test(`${SCHEDULES} schedules of faults lose no commit, and end with one primary unless a disk was lost`, () => {
  const totals = { commits: 0, promotions: 0, wholeDespiteLostDisk: 0 };
  for (const seed of seeds) {
    const world = new ReplicaModel(seed, Roles).run();
    expect(world.violations, `seed ${seed}`).toEqual([]);
    // Data that is gone may rightly keep it waiting for an operator, but it must then say so.
    const mayWait = world.hasLostDisk && world.roles.blockage !== undefined;
    expect(world.isWhole || mayWait, `seed ${seed}: ${JSON.stringify(world.record)}`).toBe(true);
    totals.commits += world.commits.length;
    totals.promotions += world.promotions;
    totals.wholeDespiteLostDisk += Number(world.hasLostDisk && world.isWhole);
  }
  expect(totals.commits).toBeGreaterThan(SCHEDULES * 5);
  expect(totals.promotions).toBeGreaterThan(SCHEDULES * 2);
  expect(totals.wholeDespiteLostDisk).toBeGreaterThan(SCHEDULES / 10);
});

const BROKEN = {
  'promotes by list order': ['election', 'comparePositions(ballot.position, other.position) >= 0', 'true'],
  'does with one report fewer': ['election', 'holders.length - acks;', 'holders.length - acks - 1;'],
  'counts the reports of an earlier election': ['peers', 'report?.term === term ?', 'report ?'],
  'narrows the set before the primary has': ['sync-set', 'isSettled ? {', 'true ? {'],
  'does not store a member before the primary counts it': [
    'sync-set',
    'union(syncSet?.members ?? [], members)',
    'syncSet?.members ?? []',
  ],
  'goes on alone without storing that': [
    'sync-set',
    'Math.min(syncSet?.acks ?? 0, order.acks)',
    'syncSet?.acks ?? 0',
  ],
  'forgets the last primary after an election': ['sync-set', 'primary ? [primary] : []', '[]'],
  'takes an empty copy for a report': [
    'election',
    'copy.position ? { peer, copy, position: copy.position } : []',
    '({ peer, copy, position: copy.position ?? [0] })',
  ],
};

test.for(Object.entries(BROKEN))(
  'the schedules catch a variant that %s',
  async ([, [file, piece, replacement]]) => {
    const patch = { file: `controllers/service/roles/${file}.ts`, piece, replacement };
    const broken = await importPatched(scratchFolder(), 'controllers/service/roles/roles.ts', patch);
    expect(seeds.some((seed) => new ReplicaModel(seed, broken.Roles).run().violations.length > 0)).toBe(true);
  },
);
