import { describe, expect, test } from 'vitest';
import { hbaConf, postgresqlConf, slotOf, standbyNamesOf } from '../../src/drivers/postgres/configuration.js';
import {
  endOfRecord,
  hasLogFrom,
  newestTimelineIn,
  parseHistory,
  parseLsn,
  positionOf,
  relationTo,
} from '../../src/drivers/postgres/history.js';
import { load } from '../support/config.js';

const SEGMENT = 16 * 2 ** 20;
/** Each step is the timeline that ends, where it does, and the term of the one that follows. */
const history = (newest, ...steps) =>
  parseHistory(
    newest,
    steps
      .map(
        ([id, lsn, term]) =>
          `${id}\t${lsn}\tno recovery target specified\n${term ? `# kedge term ${term}\n` : ''}\n`,
      )
      .join(''),
  );
const SECOND = [1, '0/100', 1];

describe('timelines', () => {
  test('a history file gives each timeline its start and its term', () => {
    expect(history(4, SECOND, [2, '1/A0', 7])).toEqual([
      { id: 1, startsAt: 0 },
      { id: 2, startsAt: 0x100, term: 1 },
      { id: 4, startsAt: 2 ** 32 + 0xa0, term: 7 },
    ]);
    expect(newestTimelineIn(['0000000A.history', '00000002.history', '0000000B0000000000000001'])).toBe(10);
  });

  test.for([
    [
      'before a timeline that it has only heard of',
      history(3, SECOND, [2, '0/500', 2]),
      0x500,
      [1, 2, 0x500],
    ],
    ['on that timeline', history(3, SECOND, [2, '0/500', 2]), 0x508, [2, 3, 0x508]],
    ['promoted by hand', history(3, SECOND, [2, '0/500']), 0x9000, [1, 2, 0x500]],
    ['never run by Kedge', history(2, [1, '0/100']), 0x9000, [0, 2, 0x9000]],
  ])('the position of a copy %s', ([, own, end, position]) => {
    expect(positionOf(own, end)).toEqual({ term: position[0], position });
  });

  test.for([
    ['that ends at the branch', history(2, SECOND), 0x500, 'behind'],
    ['that goes on past it', history(2, SECOND), 0x508, 'diverged'],
    ['on the same timeline', history(4, SECOND, [2, '0/500', 3]), 0x600, 'behind'],
    ['on one that the primary has skipped', history(3, SECOND, [2, '0/400', 2]), 0x480, 'diverged'],
    ['on a namesake from the same point', history(4, SECOND, [2, '0/500', 2]), 0x508, 'clashing'],
    ['on a namesake that was never opened', history(4, SECOND, [2, '0/500']), 0x508, 'clashing'],
    ['that has heard of a later one', history(5, SECOND, [2, '0/500', 2]), 0x400, 'clashing'],
  ])('a copy %s', ([, own, end, relation]) => {
    expect(relationTo(history(4, SECOND, [2, '0/500', 3]), own, end)).toBe(relation);
  });

  test('a primary has the log only if it has the file that it would send from', () => {
    const own = history(3, SECOND, [2, '0/3000100', 2]);
    const files = ['00000003.history', '000000020000000000000002', '000000030000000000000003'];
    const has = (lsn, present = files) => hasLogFrom(parseLsn(lsn), own, present, SEGMENT);
    expect(['0/1FFFFF8', '0/2000000', '0/3000008', '0/4000000'].map((lsn) => has(lsn))).toEqual([
      false,
      true,
      true,
      true,
    ]);
    expect(has('0/2000000', files.slice(1))).toBe(false);
  });

  test('a primary that has skipped a short timeline cannot send the end of the one before', () => {
    const own = history(4, SECOND, [2, '0/3000100', 2], [3, '0/3000200', 3]);
    const files = [
      '00000003.history',
      '00000004.history',
      '000000020000000000000002',
      '000000040000000000000003',
    ];
    const has = (present) => hasLogFrom(parseLsn('0/2000100'), own, present, SEGMENT);
    expect([has(files), has([...files, '000000030000000000000003'])]).toEqual([false, true]);
  });

  test('a record ends after the headers of the pages that it runs on to', () => {
    const end = (start, length) => endOfRecord(start, length, { pageBytes: 8192, segmentBytes: SEGMENT });
    expect([end(40, 50), end(8000, 192), end(8000, 200), end(SEGMENT - 8, 16), end(8184, 8200)]).toEqual([
      96,
      8192,
      8224,
      SEGMENT + 48,
      16_432,
    ]);
  });
});

describe('configuration', () => {
  const declared = { settings: [['application_name', "it's \\"]], hba: [], clients: [] };
  const primary = (members, acks) => ({ type: 'primary', term: 1, order: { members, acks } });

  test('only a primary that is told to go on alone waits for nobody', () => {
    const names = [primary(['n2', 'n3'], 1), primary([], 0), primary([], 1), { type: 'detached' }].map(
      standbyNamesOf,
    );
    expect(names).toEqual([
      'ANY 1 ("kedge_n2", "kedge_n3")',
      '',
      'ANY 1 ("kedge.nobody")',
      'ANY 1 ("kedge.nobody")',
    ]);
  });

  test('only a primary lets replicas in, and values are quoted', () => {
    expect(hbaConf('postgres', declared, primary([], 0))).toContain('hostssl replication');
    expect(hbaConf('postgres', declared, { type: 'detached' })).not.toContain('hostssl');
    expect(postgresqlConf('/d', declared, { type: 'detached' })).toContain(
      "application_name = 'it''s \\\\'\n",
    );
  });

  test('nodes whose names look alike get slots of their own', () => {
    const slots = ['a-b', 'a.b', 'a_b', `${'x'.repeat(70)}1`, `${'x'.repeat(70)}2`].map(slotOf);
    expect(new Set(slots).size).toBe(5);
    for (const slot of slots) expect(slot).toMatch(/^[a-z0-9_]{1,63}$/);
  });
});

describe('manifests', () => {
  const POSTGRES = { type: 'postgres', data: '/srv/pg' };
  const messagesOf = ({ app, resources, ...spec }) => {
    const all = {
      topology: 'replicated',
      nodes: 'n1 n2',
      ...spec,
      resources: { 'app#1': { ...POSTGRES, ...app }, ...resources },
    };
    return load(
      JSON.stringify({ apiVersion: 'kedge/v1', kind: 'Service', metadata: { name: 'pg' }, spec: all }),
      'pg.json',
    ).messages;
  };

  test('the usual one has no fault', () => {
    const resources = { 'ip#1': { name: '192.0.2.1', dev: 'eth0', role: 'primary' } };
    expect(
      messagesOf({
        resources,
        app: { settings: ['search_path=a, b'], hba: ['local all all trust'], clients: '::1 10.0.0.0/8' },
      }),
    ).toEqual([]);
  });

  test.for([
    [{ topology: 'failover' }, 'app.postgres needs topology = replicated'],
    [{ resources: { 'app#1': { type: 'simple', start: 'sleep 1' } } }, 'needs a resource that replicates'],
    [{ resources: { 'app#2': POSTGRES } }, 'only one resource can replicate, and app#1 does'],
    [{ resources: { 'ip#1': { name: '192.0.2.1', dev: 'eth0' } } }, 'add role = primary'],
    [{ resources: { 'volume#1': { size: '1g' } } }, 'must be rwx'],
    [{ resources: { 'sync#1': { src: '/a', dst: '/a', target: 'nodes' } } }, 'takes no sync'],
    [{ app: { role: 'primary' } }, 'cannot be set on the resource that replicates'],
    [{ scale: 2 }, 'cannot be scaled'],
    [{ min_replicas: 2 }, 'cannot exceed sync_replicas, which is 1'],
    [{ app: { settings: 'fsync=off' } }, 'Kedge sets fsync itself'],
    [{ app: { settings: 'Synchronous_Commit=local' } }, 'set sync_replicas = 0'],
    [{ app: { settings: 'max_replication_slots=1' } }, 'must be at least 10'],
    [{ app: { settings: 'port=1' } }, 'with the keyword port'],
    [{ app: { settings: ['work_mem=1MB\nfsync=off'] } }, 'NAME=value on one line'],
    [{ app: { hba: 'host all all all trust' } }, 'a whole line of pg_hba.conf'],
    [{ app: { hba: ['local all all trust\nlocal all all reject'] } }, 'a whole line of pg_hba.conf'],
    [{ app: { clients: '10.0.0.0/33' } }, 'an address or a network'],
    [{ app: { password: 'Hunter2' } }, 'the name of a Secret and one of its keys'],
    [{ app: { version: 13 } }, 'a whole number from 14'],
  ])('%j is refused', ([spec, why]) => {
    const messages = messagesOf(spec).join('\n');
    expect(messages).toContain(why);
    expect(messages).not.toContain('Hunter2');
  });
});
