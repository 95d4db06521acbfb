import { expect, test } from 'vitest';
import { FilterMode } from '../../src/gen/kedge/v1/heartbeat_service.js';
import { BeatSieve } from '../../src/heartbeat/beat-sieve.js';
import { HeartbeatHub } from '../../src/heartbeat/hub.js';
import { Arrivals, Outbox } from '../../src/heartbeat/relay.js';
import { SendOrder } from '../../src/heartbeat/send-order.js';
import { LIMITS } from '../../src/limits.js';
import { Listeners } from '../../src/util/listeners.js';
import { resourceStateOf } from '../../src/wire/heartbeat/resource-state.js';

const message = (type, bytes = 0) => ({ type, fields: {}, data: Buffer.alloc(bytes) });

test('sends start in the order of their numbers, and one that comes after its turn is refused', async () => {
  const [order, started] = [new SendOrder(1), []];
  const send = (sequence) => order.inTurn(sequence, async () => started.push(sequence));
  await Promise.all([3, 1, 7, 2, 5].map(send));
  for (const late of [4, 6, 7, -1]) await expect(send(late)).rejects.toMatchObject({ code: 'conflict' });
  await send(8);
  expect(started).toEqual([1, 2, 3, 5, 7, 8]);
});

test('a call that timed out is not repeated, and is refused if it lands after the next', async () => {
  const calls = [];
  const outbox = new Outbox(async (request) => {
    if (calls.push(request) === 1) throw new Error('too late');
  });
  expect(await Promise.all([outbox.post(message('a')), outbox.post(message('b'))])).toEqual([
    'too late',
    'too late',
  ]);
  expect(await outbox.post(message('c'))).toBeUndefined();
  expect(calls.map(({ messages }) => messages.map(({ type }) => type))).toEqual([['a'], ['c']]);

  const arrivals = new Arrivals();
  arrivals.admit(calls[1]);
  arrivals.admit({ series: 'of a new daemon', sequence: 1 });
  for (const call of calls) expect(() => arrivals.admit(call)).toThrow('overtaken');
});

test('only so much waits for a node that does not answer', async () => {
  const outbox = new Outbox(() => new Promise(() => {}));
  const large = message('a', LIMITS.heartbeatBacklogBytes / 2 - 1);
  for (let count = 0; count < 3; count++) void outbox.post(large);
  expect(await outbox.post(message('b'))).toMatch('limit of 10000 events or 16 MiB');
});

test.each([
  [FilterMode.UNSPECIFIED, []],
  [FilterMode.PROMISCUOUS, [0, 4, 5]],
  [FilterMode.ALL_BEATS, [0, 2, 4, 5]],
  [FilterMode.RAW, [0, 1, 2, 3, 4, 5]],
])('the filter %s passes the beats %j', (mode, passed) => {
  // The first, its copy, the next, a late copy, a new epoch, and one after a reboot.
  const beats = [
    [1, 500, 0],
    [1, 500, 1],
    [1, 750, 250],
    [1, 500, 260],
    [2, 1000, 500],
    [2, 10, 9000],
  ];
  const sieve = new BeatSieve(mode);
  const passes = ([epoch, sentAt, now]) => sieve.passes({ node: 'n2', epoch, sentAt }, now, 1000);
  expect(beats.flatMap((beat, index) => (passes(beat) ? index : []))).toEqual(passed);
});

test('the hub listens to the cluster only while a client wants it to', async () => {
  const [membershipChanges, statuses, beats] = [new Listeners(), new Listeners(), new Listeners()];
  const hub = new HeartbeatHub('n1', {
    membership: { members: {} },
    membershipChanges,
    guard: { statuses, beats },
  });
  const listening = () => [membershipChanges, statuses, beats].map(({ hasAny }) => hasAny);
  expect(listening()).toEqual([false, false, false]);
  const stream = hub.signOn('', FilterMode.UNSPECIFIED);
  const { clientId } = (await stream.next()).value.signedOn;
  expect(listening()).toEqual([true, true, false]);
  hub.setFilter(clientId, FilterMode.RAW);
  expect(listening()).toEqual([true, true, true]);
  await stream.return();
  expect(listening()).toEqual([false, false, false]);
});

test('a node takes only so many clients', async () => {
  const hub = new HeartbeatHub('n1', undefined);
  const signOn = () => hub.signOn('g', FilterMode.UNSPECIFIED).next();
  for (let count = 0; count < LIMITS.heartbeatClients; count++) await signOn();
  await expect(signOn()).rejects.toThrow('limit of 1000 clients');
});

test('the resource state counts a failed service as missing, and a stopped one not', () => {
  const service = (type, avail) => ({
    metadata: { generation: 1 },
    status: { observedGeneration: 1, conditions: [{ type, status: 'True' }], instances: { n1: { avail } } },
  });
  const beside = (other) => resourceStateOf([service('Ready', 'up'), other], 'n1');
  expect(beside(service('Ready', 'down'))).toBe('all');
  expect(beside(service('Stalled', 'down'))).toBe('local');
  expect(beside(service('Reconciling', 'down'))).toBe('transition');
});
