import { describe, expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { declare } from '../../controllers/instance/model/declared.js';
import { LocalVolumes } from '../../controllers/instance/volumes/local-volumes.js';
import { DrbdDisk } from '../../controllers/service/volumes/drbd.js';
import { syncSetOf, whyCopyIsNeeded } from '../../crds/drbd-resource.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { sectionsOf } from '../../src/config/language/sections.js';
import { mayResume, promotionOf, withObserved, withReplacement } from '../../src/drivers/drbd/rules.js';
import { parseState } from '../../src/drivers/drbd/state.js';
import { discarding, forcing } from '../../src/operations/pools/drbd-copies.js';
import { planMending } from '../../src/recovery/rollback-plan.js';
import { evalContext, load } from '../support/config.js';
import { service } from '../support/sandbox.js';

const copyOn = (node) => ({ node, address: `10.0.0.${node.at(-1)}` });
/** `current` is a text such as `n1 n2`, or nothing while the copies have not been compared. */
const record = (current, more) => ({
  owner: 'vol/data',
  minor: 1000,
  port: 7289,
  copies: ['n1', 'n2'].map(copyOn),
  syncSet: current === undefined ? undefined : syncSetOf(current.split(' ').filter(Boolean)),
  ...more,
});
/** `disks` is in DRBD's manner, such as `UpToDate/Inconsistent`, and has no second part without a connection. */
function state(disks, more) {
  const [disk, peerDisk] = disks.split('/');
  return {
    disk,
    link: peerDisk ? 'connected' : 'seeking',
    peer: peerDisk && { disk: peerDisk, isPrimary: false },
    ...more,
  };
}
const currentIn = ({ syncSet }) => syncSet?.members.join(' ');

describe("DRBD's state", () => {
  const output = (
    connection,
    replication,
    peerDisk,
    suspended = 'no',
  ) => `exists resource name:other role:Secondary
exists resource name:r0 role:Primary suspended:${suspended} write-ordering:flush
exists connection name:r0 peer-node-id:0 conn-name:peer connection:${connection} role:Secondary congested:no
exists device name:r0 volume:0 minor:1000 disk:UpToDate size:1000 read:4 written:0
exists peer-device name:r0 peer-node-id:0 volume:0 replication:${replication} peer-disk:${peerDisk} out-of-sync:580
exists -`;

  test.each([
    [
      ['Connected', 'Established', 'UpToDate'],
      { link: 'connected', peer: { disk: 'UpToDate' }, resyncPercent: undefined },
    ],
    [['Connected', 'SyncSource', 'Inconsistent'], { resyncPercent: 40 }],
    [['Connected', 'WFBitMapS', 'UpToDate'], { resyncPercent: 40 }],
    [['Connected', 'Off', 'DUnknown'], { link: 'seeking', peer: undefined }],
    [['Connecting', 'Off', 'DUnknown', 'fencing'], { link: 'seeking', isSuspended: true }],
    [['StandAlone', 'Off', 'Outdated'], { link: 'stand-alone', isSuspended: false }],
  ])('%j', (fields, expected) => {
    expect(parseState(output(...fields), 'r0')).toMatchObject({ isPrimary: true, minor: 1000, ...expected });
  });

  test('is not misread if it changes while it is listed', () => {
    const listed = output('Connected', 'Established', 'UpToDate');
    const change = 'change resource name:r0 suspended:fencing';
    expect(parseState(`${change}\n${listed}`, 'r0').isPrimary).toBe(true);
    expect(parseState(`${listed}\n${change}`, 'r0')).toMatchObject({ isPrimary: true, isSuspended: true });
  });

  test('is absent for a resource that is down', () => {
    expect(parseState(output('Connected', 'Established', 'UpToDate'), 'r')).toBeUndefined();
  });
});

test.each([
  [record('n1 n2'), state('UpToDate/UpToDate'), 'beside peer', 'n1 n2'],
  [record('n1 n2'), state('UpToDate/Inconsistent'), 'beside peer', 'n1'],
  [record('n1 n2'), state('UpToDate'), 'alone', 'n1'],
  [record('n1 n2'), state('Consistent'), 'alone', 'n1'],
  [record('n1 n2'), state('UpToDate/', { peer: { disk: 'UpToDate', isPrimary: true } }), 'alone', 'n1'],
  [record('n1 n2'), state('Outdated'), 'wait'],
  [record('n1 n2'), state('Inconsistent'), 'wait'],
  [record('n1 n2'), state('Inconsistent/UpToDate'), 'wait'],
  [record('n1 n2'), state('Inconsistent/Inconsistent'), 'wait'],
  [record('n1 n2'), state('Diskless/UpToDate'), 'wait'],
  [record('n2'), state('UpToDate'), 'wait'],
  [record('n1 n2'), state('Consistent', { hasDiskFailed: true }), 'wait'],
  [record('n1'), state('Consistent', { hasDiskFailed: true }), 'alone', 'n1'],
  [record('n1', { forces: 'n1' }), state('Outdated'), 'alone', 'n1'],
  [record('n1', { forces: 'n1' }), state('Inconsistent'), 'wait'],
  [record(), state('UpToDate'), 'wait'],
  [record(), state('Inconsistent'), 'wait'],
  [record(), state('Inconsistent/UpToDate'), 'wait'],
  [record(), state('UpToDate/UpToDate'), 'beside peer', 'n1 n2'],
  [record(), state('Inconsistent/Inconsistent'), 'first', 'n1'],
  [record('n1', { initialises: 'n1' }), state('Inconsistent/Inconsistent'), 'first', 'n1'],
  [record('n1', { initialises: 'n1' }), state('Inconsistent/UpToDate'), 'wait'],
  [record('n2', { initialises: 'n2' }), state('Inconsistent/Inconsistent'), 'wait'],
])('promotion %#', (before, seen, type, current) => {
  const promotion = promotionOf(before, 'n1', seen);
  expect([promotion.type, promotion.record && currentIn(promotion.record)]).toEqual([type, current]);
});

test('a node counts as superseded only by a takeover from a copy that was current, and until it is level', () => {
  const taken = promotionOf(record('n1 n2'), 'n1', state('UpToDate')).record;
  expect(taken.superseded).toBe('n2');
  expect(withObserved(taken, 'n1', state('UpToDate/UpToDate'), true).superseded).toBeUndefined();
  expect(
    promotionOf(record('n1', { forces: 'n1' }), 'n1', state('Outdated')).record.superseded,
  ).toBeUndefined();
});

test.each([
  ['n1 n2', 'UpToDate', true, 'n1'],
  ['n1 n2', 'UpToDate', false, 'n1 n2'],
  ['n1 n2', 'UpToDate/Diskless', true, 'n1'],
  ['n1 n2', 'Diskless/UpToDate', true, 'n2'],
  ['n1 n2', 'Diskless', true, 'n1 n2'],
  ['n1', 'UpToDate/UpToDate', false, 'n1 n2'],
  ['n1', 'UpToDate/Inconsistent', true, 'n1'],
  ['n2', 'UpToDate', true, 'n2'],
  ['n2', 'UpToDate/UpToDate', false, 'n2'],
  [undefined, 'UpToDate/UpToDate', false, undefined],
  [undefined, 'UpToDate', true, 'n1'],
])('with %s current, n1 sees %s as the owner (%s), and then %s is', (before, disks, isOwner, after) => {
  expect(currentIn(withObserved(record(before), 'n1', state(disks), isOwner))).toBe(after);
});

test('writes resume only on the one current copy', () => {
  const suspended = state('UpToDate', { isSuspended: true });
  expect(['n1', 'n1 n2', 'n2'].map((current) => mayResume(record(current), 'n1', suspended))).toEqual([
    true,
    false,
    false,
  ]);
});

test('a copy is replaced once its node is gone and it is not current', () => {
  const nodesWith = (current, eligible) =>
    withReplacement(record(current), eligible.map(copyOn)).copies.map(({ node }) => node);
  expect(nodesWith('n1', ['n3', 'n1'])).toEqual(['n1', 'n3']);
  expect(nodesWith('n1 n2', ['n3', 'n1'])).toEqual(['n1', 'n2']);
  expect(nodesWith('n1', ['n3', 'n1', 'n2'])).toEqual(['n1', 'n2']);
  expect(nodesWith('n1', ['n1'])).toEqual(['n1', 'n2']);
});

test('the leader goes by the record, and by a report only once the peer is away', () => {
  const exclusion = (current, reports) =>
    new DrbdDisk('r0', record(current), new Map(Object.entries(reports))).exclusionOf('n1');
  const blank = { disk: 'Inconsistent' };
  expect(exclusion('n1', { n1: blank })).toBeUndefined();
  expect(exclusion('n1 n2', { n1: blank, n2: { disk: 'UpToDate' } })).toBeUndefined();
  expect(exclusion('n1 n2', { n1: blank })).toMatch(/incomplete/);
  expect(exclusion('n2', { n1: { disk: 'UpToDate' } })).toMatch(/outdated/);
});

test("an operator's word is refused where it would lose what is in use", () => {
  const rule = (ruling, current, reports) => () =>
    ruling({ record: record(current), node: 'n1', peer: 'n2', reportOf: (node) => reports[node] });
  const apart = { disk: 'Consistent', connection: 'split brain' };
  expect(rule(forcing, 'n2', { n1: apart, n2: { isPrimary: true } })).toThrow(/n2 is the primary/);
  expect(rule(forcing, 'n2', { n1: { disk: 'Inconsistent' } })).toThrow(/cannot be used/);
  const level = { n1: { disk: 'UpToDate', connection: 'connected' } };
  expect(rule(forcing, 'n2', level)).toThrow(/are connected/);
  expect(currentIn(rule(forcing, '', level)().record)).toBe('n1');
  expect(rule(discarding, 'n1', { n1: apart })).toThrow(/is the current one/);
  expect(rule(discarding, 'n2', { n1: { ...apart, connection: 'apart' } })).toThrow(/not in a split brain/);
  expect(rule(discarding, 'n2', { n1: apart })().record.discards).toBe('n1');
});

test('one copy may be made anew only while the other is known to be current', () => {
  const made = { copies: ['n1', 'n2'].map((node) => ({ ...copyOn(node), isMade: true })) };
  const why = (current, more) =>
    whyCopyIsNeeded({ metadata: { name: 'r0' }, spec: record(current, more) }, 'n1');
  expect([why('n1 n2', made), why('n2', made), why(undefined)]).toEqual([undefined, undefined, undefined]);
  expect(why('n1', made)).toMatch(/is the only current one/);
  expect(why(undefined, made)).toMatch(/may be the only current one/);
});

test.each(['hindrance', 'degradation', 'lack'])(
  "the %s of a Volume's disk reaches its consumer",
  (trouble) => {
    const local = {
      declared: { object: { access: 'rwo' }, resources: new Map() },
      spec: { owner: { uid: 'uid' } },
      resources: () => [{ config: { rid: 'disk#1' }, driver: {}, values: { tags: [] } }],
      ledger: { started: { 'disk#1': { phase: 'started' } }, backoffs: {} },
      observations: { of: () => ({ status: 'up', [trouble]: 'its writes wait' }), upkeepFaults: new Map() },
    };
    const seen = new LocalVolumes({ find: () => ({ local }) }).observe(parsePath('vol/data'));
    expect(seen).toMatchObject({ status: 'up', [trouble]: 'its writes wait' });
  },
);

test('an older snapshot of the store vouches for no copy', () => {
  const stored = {
    kind: 'DrbdResource',
    metadata: { name: 'r0', generation: 1 },
    spec: record('n1', { discards: 'n2' }),
  };
  const mend = (object) => planMending([object], { members: {} }, new Map());
  const [mended] = mend(stored);
  expect([mended.spec, mend(mended)]).toEqual([record(), []]);
});

describe('a manifest', () => {
  const resources = {
    'disk#1': { type: 'loop', file: '/srv/r0.img', standby: true },
    'disk#2': { type: 'drbd', res: 'r0', disk: '{disk#1.exposed_devs[0]}', standby: true, pre_start: 'true' },
    'fs#1': { type: 'ext4', dev: '{disk#2.exposed_devs[0]}', mnt: '/srv/a' },
    'fs#2': { type: 'ext4', dev: '/dev/sdb', mnt: '/srv/b' },
  };
  const messagesOf = (spec, more) =>
    load(JSON.stringify(service('web', { ...resources, ...more }, spec))).messages;

  test('gives a copy for every node, and a primary with its filesystem for the owner', () => {
    const object = { path: parsePath('web'), uid: 'uid', sections: sectionsOf({ resources }) };
    const declared = [...declare(new Evaluator(object, evalContext, catalog), catalog).resources];
    expect(
      declared.map(([rid, { values }]) => [rid, values.standby, values.shared, Boolean(values.pre_start)]),
    ).toEqual([
      ['disk#1', true, false, false],
      ['disk#2-copy', true, false, false],
      ['disk#2', false, true, true],
      ['fs#1', false, true, false],
      ['fs#2', false, false, false],
    ]);
  });

  test('is refused if two nodes would use the disk at once, or it asks for more copies', () => {
    expect(messagesOf({ nodes: 'n1 n2' })).toEqual([]);
    expect(messagesOf({ topology: 'flex' })).toEqual([expect.stringContaining('needs topology = failover')]);
    expect(messagesOf({}, { 'disk#2': { ...resources['disk#2'], max_peers: 2 } })).toEqual([
      expect.stringContaining('max_peers'),
    ]);
  });
});
