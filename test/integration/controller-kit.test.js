import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { defineKind, runController, z } from '../../dist/controller.js';
import { widget } from '../support/custom-kinds.js';
import { daemon, until } from '../support/fixtures.js';

const kind = defineKind({
  group: 'example.org',
  kind: 'Widget',
  spec: z.object({ colour: z.string().refine((colour) => colour !== 'plaid', 'is no colour') }),
  status: z.object({ painted: z.string() }),
});
const A = { kind: 'Widget', name: 'a' };

/** Gives the way to end it. */
async function run(box, options) {
  const ending = new AbortController();
  const ended = runController({
    kind,
    client: box.client,
    log: pino({ level: 'silent' }),
    signal: ending.signal,
    ...options,
  });
  const end = () => {
    ending.abort();
    return ended;
  };
  onTestFinished(end);
  await until(() => box.client.find({ kind: 'crd', name: 'widgets.example.org' }));
  return end;
}

const reaches = (box, reason) =>
  until(async () => {
    const found = await box.client.get(A);
    return currentCondition(found)?.reason === reason && found;
  });

test('the kit reports, backs off, mends what it owns, and finalizes', async () => {
  const box = await daemon();
  const calls = [];
  let fault = 'the paint is dry';
  await run(box, {
    reads: ['Config'],
    async reconcile({ spec }, { own }) {
      calls.push(spec.colour);
      if (fault) throw new Error(fault);
      await own({ kind: 'Config', metadata: { name: spec.colour }, spec: { data: { colour: spec.colour } } });
      return { message: 'Painted.', status: { painted: spec.colour } };
    },
    async finalize() {
      if (fault) throw new Error(fault);
    },
  });
  await box.apply(widget('a'));
  expect((await reaches(box, 'Failed')).status.message).toBe('the paint is dry; trying again.');
  await until(() => calls.length >= 3);
  fault = undefined;
  expect((await reaches(box, 'Ready')).status.painted).toBe('red');

  const owned = { kind: 'cfg', name: 'red' };
  await box.client.patch(owned, { spec: { data: { colour: 'blue' } } });
  await until(async () => (await box.client.get(owned)).spec.data.colour === 'red');
  await box.ok('cfg/green', 'create');
  await box.apply(widget('a', { colour: 'green' }));
  expect((await reaches(box, 'Failed')).status).toMatchObject({
    painted: 'red',
    message: expect.stringContaining('does not belong'),
  });
  await box.apply(widget('a', { colour: 'plaid' }));
  expect((await reaches(box, 'InvalidConfig')).status.message).toBe('spec.colour: is no colour.');
  expect(calls).not.toContain('plaid');

  await box.apply(widget('a'));
  fault = 'it is stuck';
  await box.client.delete(A);
  await reaches(box, 'Failed');
  fault = undefined;
  await until(async () => !(await box.client.find(owned)));
  expect((await box.client.list({ kind: 'cfg' })).map(({ metadata }) => metadata.name)).toEqual(['green']);
});

test('one replica works, through a restart of the daemon, and the other takes over at its end', async () => {
  const box = await daemon();
  const replica = (name) => run(box, { leaseMs: 600_000, reconcile: async () => ({ message: name }) });
  const painter = async (colour) => {
    await box.apply(widget('a', { colour }));
    return (await reaches(box, 'Ready')).status.message;
  };
  const endFirst = await replica('first');
  await replica('second');
  expect(await painter('red')).toBe('first');
  await box.killDaemon();
  await box.start();
  expect(await painter('green')).toBe('first');
  await endFirst();
  expect(await painter('blue')).toBe('second');
});

test('a call that hangs ends Ready, and is never made twice at once', async () => {
  const box = await daemon();
  let [calls, release] = [0];
  const hung = new Promise((resolve) => {
    release = resolve;
  });
  await run(box, {
    resyncMs: 20,
    timeoutMs: 1000,
    async reconcile() {
      if (++calls === 3) await hung;
      return { message: 'Painted.' };
    },
  });
  onTestFinished(release);
  await box.apply(widget('a'));
  await until(() => calls === 3);
  await reaches(box, 'TimedOut');
  expect(calls).toBe(3);
  release();
  await reaches(box, 'Ready');
});

test('an object is not left Ready by a fault that is hard to report', async () => {
  const box = await daemon();
  const end = await run(box, {
    reconcile: async () => ({ message: 'Painted.', status: { painted: 'red' } }),
  });
  await box.apply(widget('a'));
  await reaches(box, 'Ready');
  await end();

  let fail = async () => {
    throw new Error('the paint is dry');
  };
  const renamed = {
    group: 'example.org',
    kind: 'Widget',
    spec: kind.spec,
    status: z.object({ coat: z.string() }),
  };
  await run(box, { kind: defineKind(renamed), resyncMs: 20, reconcile: (...given) => fail(...given) });
  expect((await reaches(box, 'Failed')).status).toMatchObject({ painted: 'red' });

  const stale = widget('a', { colour: 'green' }, { resourceVersion: '1' });
  const faults = {
    'has changed since that resourceVersion': (_, { client }) => client.apply([{ manifest: stale }]),
    xxxx: () => Promise.reject(new Error('x'.repeat(3_000_000))),
    'first; second': () => Promise.reject(new AggregateError([new Error('first'), new Error('second')])),
  };
  for (const [words, fault] of Object.entries(faults)) {
    fail = async () => ({ message: 'Painted.', status: { coat: 'red' } });
    await reaches(box, 'Ready');
    fail = fault;
    expect((await reaches(box, 'Failed')).status.message).toContain(words);
  }
});
