import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DataLedger } from '../../controllers/instance/state/data-ledger.js';
import { Ledger } from '../../controllers/instance/state/ledger.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { bootFolder, resolvePaths } from '../../src/host/system/paths.js';
import { scratchFolder } from '../support/scratch.js';

const PATH = parsePath('web');
const FILE = 'root+svc+web.json';
const rid = 'app#1';
const config = { rid, driver: 'app.simple' };
const resource = { config, values: {} };
const failure = { rid, action: 'start', message: 'it failed', output: '' };
const FENCE_PLAN = { steps: [{ kill: 'web' }], apps: [], isStarting: false };

function node({ isExclusive = false } = {}) {
  const paths = resolvePaths({ KEDGE_ROOT: scratchFolder() });
  for (const folder of [paths.ledgers, bootFolder(paths)]) mkdirSync(folder, { recursive: true });
  return {
    paths,
    /** As the next daemon would. */
    open: () => new Ledger(paths, PATH, () => (isExclusive ? FENCE_PLAN : undefined)),
    /** Returns the way to mend it. */
    breakDisk() {
      const [folder, aside] = [bootFolder(paths), `${bootFolder(paths)}.aside`];
      renameSync(folder, aside);
      writeFileSync(folder, '');
      return () => {
        renameSync(folder, `${folder}.file`);
        renameSync(aside, folder);
      };
    },
  };
}

test('the next daemon finds each transition, with no call to save', () => {
  const { open } = node();
  const ledger = open();
  const steps = [
    [() => ledger.beginStart(config), 'starting', undefined],
    [() => ledger.failStart(resource, failure), 'broken', 'start'],
    [() => ledger.resetBackoffs(), 'broken', undefined],
    [() => ledger.completeStart(rid), 'started', undefined],
    [() => ledger.noteDeath(resource, failure), 'broken', 'died'],
    [() => ledger.beginStop(rid), 'stopping', 'died'],
    [() => ledger.failStop(resource, failure), 'stopping', 'stop'],
    [() => ledger.completeStop(rid), undefined, 'stop'],
  ];
  for (const [transition, ...expected] of steps) {
    transition();
    expect([open().started[rid]?.phase, open().backoffs[rid]?.kind]).toEqual(expected);
  }
});

test('a first start is refused unless it is on record, and a repair of what is on record is not', () => {
  const { open, breakDisk } = node({ isExclusive: true });
  const ledger = open();
  ledger.beginStart(config);
  ledger.noteDeath(resource, failure);
  const mend = breakDisk();
  expect(() => ledger.beginStart({ ...config, rid: 'app#2' })).toThrow('cannot write');
  ledger.completeStop('app#2');
  ledger.clearBroken(rid);
  ledger.beginStart(config);
  expect(ledger.isUnsaved).toBe(true);
  mend();
  ledger.retrySave();
  expect([ledger.isUnsaved, open().started]).toEqual([false, { [rid]: { config, phase: 'starting' } }]);
});

test.each([
  [true, 'is refused, as the guard could not fence it'],
  [false, 'goes ahead'],
])('exclusive = %s: a repair that is off the record, and cannot be put on it, %s', (isExclusive) => {
  const { open, breakDisk } = node({ isExclusive });
  const ledger = open();
  ledger.beginStart(config);
  ledger.noteDeath(resource, failure);
  ledger.completeStop(rid);
  breakDisk();
  const starting = expect(() => ledger.beginStart(config));
  (isExclusive ? starting : starting.not).toThrow();
});

test('the files keep the keys of the first release', async () => {
  const { paths, open } = node({ isExclusive: true });
  const stateIn = (folder) => JSON.parse(readFileSync(join(folder, FILE), 'utf8').split('\n').at(-1)).state;
  const ledger = open();
  ledger.enterGeneration('uid/1', true);
  ledger.addConsumer(parsePath('db'), 'volume#1');
  ledger.beginStart(config);
  ledger.failStart(resource, failure);
  ledger.completeRequest({ id: 'id', action: 'start' }, 'it failed', failure);
  expect(stateIn(bootFolder(paths))).toEqual({
    intent: 'uid/1',
    heldBy: ['db volume#1'],
    holding: FENCE_PLAN,
    started: { [rid]: { config, phase: 'broken' } },
    setbacks: { [rid]: { count: 1, kind: 'start', isRepair: false, delayMs: 1000, failure } },
    request: { id: 'id', action: 'start', intent: 'uid/1', error: 'it failed', failure },
    restarts: {},
    runs: {},
  });

  const data = new DataLedger(paths, PATH);
  await data.amendProvision(config, { isComplete: true, paths: ['/srv/web'] });
  await data.noteVolumeCopy('n2', 'current');
  await data.beginWriting({ turn: 3, origin: 'first' });
  expect(stateIn(paths.ledgers)).toMatchObject({
    provisioned: { [rid]: { driver: 'app.simple', isComplete: true, paths: ['/srv/web'] } },
    copies: { n2: 'older' },
    turn: 3,
    origin: 'first',
  });
});
