import { describe, expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { assertPreempted } from '../../controllers/instance/local/reservations.js';
import { declare, needsRestart } from '../../controllers/instance/model/declared.js';
import { needsProofOfDeath } from '../../controllers/service/scheduling/candidates.js';
import { canAllPreempt, preemptsFor } from '../../controllers/service/scheduling/reservations.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { sectionsOf } from '../../src/config/language/sections.js';
import { evalContext, load } from '../support/config.js';
import { service } from '../support/sandbox.js';

const STACK = {
  'disk#1': { type: 'md', level: 'raid1', devs: '/dev/sda /dev/sdb' },
  'disk#11': { type: 'disk', disk_id: '60014050000000000000000000000001' },
  'fs#1': { type: 'tmpfs', dev: 'none', mnt: '/srv/a' },
  'app#1': { start: '/bin/true' },
};

function resourcesOf(more, resources = STACK) {
  const object = { path: parsePath('db'), uid: 'uid', sections: sectionsOf({ resources, ...more }) };
  return declare(new Evaluator(object, evalContext, catalog), catalog).resources;
}

describe('scsireserv', () => {
  test('puts a reservation before each disk, or after one whose start brings the device', () => {
    const resources = [...resourcesOf({ scsireserv: true }).values()].map(({ config }) => config);
    expect(resources.map(({ rid }) => rid)).toEqual([
      'disk#1pr',
      'disk#1',
      'disk#11',
      'disk#11pr',
      'fs#1',
      'app#1',
    ]);
    expect(resources.map(({ rank }) => rank)).toEqual(resources.map(({ rank }) => rank).sort());
  });

  test('restarts nothing when it is set, and follows a change of the devices', () => {
    const [before, after] = [resourcesOf(), resourcesOf({ scsireserv: true })];
    expect([...before].filter(([rid, resource]) => needsRestart(resource, after.get(rid)))).toEqual([]);
    const on = (devs) =>
      resourcesOf({ scsireserv: true }, { 'disk#1': { type: 'raw', devs } }).get('disk#1pr');
    expect(needsRestart(on('/dev/sda'), on('/dev/sdb'))).toBe(true);
  });

  test('is warned of where it reaches nothing', () => {
    const messagesOf = (resources) =>
      load(JSON.stringify(service('db', resources, { scsireserv: true }))).messages;
    expect(messagesOf({ 'volume#1': { size: '1g' } })).toEqual([
      expect.stringContaining('set it in the pool'),
    ]);
    expect(messagesOf(STACK)).toEqual([]);
    const standby = { 'disk#1': { ...STACK['disk#1'], standby: true } };
    expect(messagesOf(standby)).toEqual([expect.stringContaining('up on every node')]);
    expect([...resourcesOf({ scsireserv: true }, standby).keys()]).toEqual(['disk#1']);
  });
});

describe('a takeover', () => {
  const disk = (more) => ({ type: 'disk.md', shared: true, onBlockDevice: true, ...more });
  const instance = (resources, spec) => ({
    spec: { isExclusive: true, isPreemptible: true, claim: { isFenced: true }, ...spec },
    status: { resources },
  });
  const EVICTED = { absence: 'evicted' };

  test('waits for fencing unless all that is shared is reserved, and every node would preempt', () => {
    const reserved = { 'disk#1': disk({ isReserved: true }) };
    expect(needsProofOfDeath(instance(reserved), EVICTED)).toBe(false);
    for (const doubtful of [
      instance({ ...reserved, 'disk#2': disk() }),
      instance(reserved, { isPreemptible: undefined }),
      instance(reserved, { needsStonith: true }),
    ])
      expect(needsProofOfDeath(doubtful, EVICTED)).toBe(true);
    const [current, older] = [{ 'disk#1pr': { reserved: [] } }, { 'disk#1': disk() }].map((one) => ({
      instance: instance(one),
    }));
    expect([canAllPreempt([current, current]), canAllPreempt([current, older])]).toEqual([true, false]);
  });

  test('must preempt what a lost node had, until that is known to be off', () => {
    const lost = (member) => ({
      node: 'n1',
      host: { member },
      instance: instance({ 'disk#1pr': { reserved: ['a'] } }),
    });
    const preempts = (member) => preemptsFor({ node: 'n2' }, [lost(member)]);
    expect(preempts(EVICTED)).toEqual([{ node: 'n1', rid: 'disk#1pr', disks: ['a'] }]);
    expect([preempts({}), preempts({ ...EVICTED, isConfirmedDown: true })]).toEqual([undefined, undefined]);
  });

  test('starts no disk before this node has the very disks that the lost one had', () => {
    const starting = (more, seen) => () => {
      const resources = resourcesOf(more);
      const local = {
        resources: () => [...resources.values()],
        isOwnersAlone: () => true,
        ledger: { started: { 'disk#1pr': seen } },
        observations: { of: (rid) => (rid === 'disk#1pr' && seen) || {} },
        spec: { preempts: [{ node: 'n1', rid: 'disk#1pr', disks: ['a', 'b'] }] },
      };
      assertPreempted(local, resources.get('disk#1'));
    };
    const on = { scsireserv: true };
    expect(starting(on, { reserved: ['a', 'b'] })).not.toThrow();
    expect(starting(on, undefined)).toThrow(/disk#1pr is not held/);
    expect(starting(on, { reserved: ['a'] })).toThrow(/n1 may still write to the disk b/);
    expect(starting(on, { reserved: ['a', 'b'], hindrance: 'preempted' })).toThrow(/may still write/);
    expect(starting({}, undefined)).toThrow(/confirm-down --node n1/);
  });
});
