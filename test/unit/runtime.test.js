import { pino } from 'pino';
import { expect, onTestFinished, test, vi } from 'vitest';
import { EventController } from '../../controllers/event.js';
import { eventKind } from '../../crds/event.js';
import { nodeKind } from '../../crds/node.js';
import { serviceKind } from '../../crds/service.js';
import { done, retry } from '../../src/runtime/controller.js';
import { EventRecorder } from '../../src/runtime/events.js';
import { Mirror } from '../../src/runtime/mirror.js';
import { Runtime } from '../../src/runtime/runtime.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { markedForDeletion, newObject, readObject, revised, writeObjects } from '../../src/store/objects.js';
import { mergingWrites } from '../../src/store/write-merger.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/until.js';

const WEB = 'root/web';
const writesStatus = [{ kind: serviceKind, part: 'status' }];
const controllerOf = (fields) => ({
  name: 'test',
  kind: serviceKind,
  reads: [],
  writes: [],
  passTimeoutMs: 60_000,
  ...fields,
});

const running = (...controllers) => runningOn(new LmdbStore(scratchFolder()), ...controllers);

async function runningOn(store, ...controllers) {
  const logged = [];
  const log = pino({}, { write: (line) => logged.push(JSON.parse(line)) });
  const services = {
    store,
    log,
    mirror: new Mirror(store, log),
    events: new EventRecorder(store, 'n1', log),
  };
  const runtime = new Runtime(controllers, services);
  const ending = new AbortController();
  onTestFinished(async () => {
    ending.abort();
    await runtime.stop();
    await store.close();
  });
  await writeObjects(store, [newObject(serviceKind, { namespace: 'root', name: 'web' }, {})]);
  await services.mirror.load();
  void services.mirror.follow(ending.signal);
  runtime.start();
  const change = async (edit) => {
    const revision = await writeObjects(store, [edit(await readObject(store, serviceKind, WEB))]);
    await services.mirror.reached(revision);
  };
  return { ...services, runtime, logged, change };
}

test('a controller that always rewrites its object is throttled and reported', async () => {
  let passes = 0;
  const reconcile = async (key, pass) => {
    await pass.write(revised(pass.get(serviceKind, key), { spec: { count: ++passes } }));
    return done;
  };
  const { mirror, runtime } = await running(controllerOf({ reconcile }));
  const event = await until(() => mirror.list(eventKind)[0]);
  expect(event.spec).toMatchObject({ type: 'Warning', reason: 'HotLoop', subject: { name: 'web' } });
  // A loop that was not throttled would never be idle.
  await runtime.idle();
  expect(passes).toBeLessThan(20);
});

test('status writes never cut a retry delay short, and a new generation does', async () => {
  const seen = [];
  const reconcile = async (key, pass) => {
    const object = pass.get(serviceKind, key);
    seen.push({ at: performance.now(), generation: object.metadata.generation });
    await pass.writeStatus(object, { attempt: seen.length });
    return retry('not yet');
  };
  const { change, runtime } = await running(controllerOf({ writes: writesStatus, reconcile }));
  await until(() => seen.length === 5);
  await runtime.idle();
  await change((object) => ({ ...object, status: { by: 'someone else' } }));
  await until(() => seen.length === 6);
  // Timers may fire late on a busy machine, but never early.
  const leastGaps = [100, 200, 400, 800, 1600];
  for (const [index, least] of leastGaps.entries())
    expect(seen[index + 1].at - seen[index].at).toBeGreaterThan(least - 2);

  await runtime.idle();
  await change((object) => revised(object, { spec: { changed: true } }));
  await runtime.idle();
  expect(seen.at(-1).generation).toBe(2);
});

test('what a pass read runs its key again, even if it did not exist', async () => {
  const seen = [];
  const reconcile = async (_, pass) => {
    seen.push(pass.get(nodeKind, '/n2')?.metadata.name);
    return done;
  };
  const { store, mirror, runtime } = await running(controllerOf({ reads: [nodeKind], reconcile }));
  for (const name of ['n9', 'n2']) {
    await runtime.idle();
    await mirror.reached(await writeObjects(store, [newObject(nodeKind, { name }, {})]));
  }
  await runtime.idle();
  expect(seen).toEqual([undefined, 'n2']);
});

test.each([
  ['reads Node', (_, pass) => pass.list(nodeKind)],
  ['writes Service status', (key, pass) => pass.writeStatus(pass.get(serviceKind, key), {})],
  ['writes Node object', (_, pass) => pass.write(newObject(nodeKind, { name: 'n' }, {}))],
])('a controller that has not declared that it %s fails', async (what, reconcile) => {
  const { logged } = await running(controllerOf({ reconcile }));
  expect((await until(() => logged[0])).msg).toBe(`the test controller did not declare that it ${what}`);
});

test('two controllers cannot write the same part of a kind', () => {
  const controllers = ['a', 'b'].map((name) => controllerOf({ name, writes: writesStatus }));
  expect(() => new Runtime(controllers, {})).toThrow('the a and b controllers both write Service status');
});

test('a write based on an older copy is refused, and the pass runs again on the new one', async () => {
  let proceed;
  const gate = new Promise((resolve) => {
    proceed = resolve;
  });
  const read = [];
  const reconcile = async (key, pass) => {
    const object = pass.get(serviceKind, key);
    read.push(object.metadata.generation);
    await gate;
    await pass.writeStatus(object, { basedOn: object.metadata.generation });
    return done;
  };
  const { change, mirror } = await running(controllerOf({ writes: writesStatus, reconcile }));
  const statuses = [];
  mirror.subscribe(({ after }) => statuses.push(after.status));
  await until(() => read.length === 1);
  await change((object) => revised(object, { spec: { changed: true } }));
  proceed();
  await until(() => statuses.length === 2);
  expect(statuses).toEqual([undefined, { basedOn: 2 }]);
});

test('while a busy store holds every slot, an immediate key runs, and the rest follow by age', async () => {
  const store = new LmdbStore(scratchFolder());
  const [begun, resumes] = [[], []];
  let wake;
  const reconcile = async (key, pass) => {
    begun.push(key);
    if (!key.startsWith('root/held')) return done;
    const stuck = new Promise((resolve) => resumes.push(resolve));
    vi.spyOn(store, 'transact').mockImplementationOnce((write) => stuck.then(() => store.transact(write)));
    await pass.writeStatus(pass.get(serviceKind, key), { isWritten: true });
    return done;
  };
  const start = (its) => {
    wake = its;
  };
  const { change, mirror, runtime } = await runningOn(
    store,
    controllerOf({ writes: writesStatus, start, reconcile }),
  );
  vi.spyOn(mirror, 'quietMs', 'get').mockReturnValue(0);
  await runtime.idle();
  const names = [...Array.from({ length: 128 }, (_, index) => `held${index}`), 'new'];
  await writeObjects(
    store,
    names.map((name) => newObject(serviceKind, { namespace: 'root', name }, {})),
  );
  await until(() => resumes.length === 128);
  await change((object) => revised(object, { spec: { changed: true } }));
  wake('repair');
  wake('fence', { isImmediate: true });
  await until(() => begun.includes('fence'));
  for (const resume of resumes) resume();
  await runtime.idle();
  expect(begun.slice(129)).toEqual(['fence', 'repair', WEB, 'root/new']);
});

test('a pass that overruns has its signal aborted', async () => {
  const reasons = [];
  const reconcile = (_, { signal }) =>
    new Promise((resolve) => signal.addEventListener('abort', () => resolve(done))).finally(() =>
      reasons.push(signal.reason.message),
    );
  await running(controllerOf({ passTimeoutMs: 10, reconcile }));
  expect(await until(() => reasons[0])).toBe('timed out after 10ms');
});

test('a mirror that missed compacted history lists again and reports the deletion', async () => {
  const { store, log, change } = await running();
  const late = new Mirror(store, log);
  await late.load();
  await change((object) =>
    markedForDeletion({ ...object, metadata: { ...object.metadata, finalizers: [] } }),
  );
  await store.compact(await store.revision());
  const changes = [];
  late.subscribe((seen) => changes.push(seen));
  const controller = new AbortController();
  const following = late.follow(controller.signal);
  expect(await until(() => changes[0])).toMatchObject({ key: WEB, after: undefined });
  controller.abort();
  await following;
});

test('only the newest events are kept', async () => {
  const { events, mirror } = await running(new EventController(10));
  const subject = { kind: 'Service', metadata: { name: 'web' } };
  for (let index = 0; index < 300; index++)
    events.record(subject, { type: 'Normal', reason: 'Test', message: String(index) });
  await until(() => mirror.list(eventKind).length === 10);
  expect(mirror.list(eventKind).map(({ spec }) => Number(spec.message))).toEqual(
    Array.from({ length: 10 }, (_, index) => 290 + index),
  );
});

test("a change that shares a revision with a pass's own status write still runs the key again", async () => {
  const merger = mergingWrites(new LmdbStore(scratchFolder()));
  const seen = [];
  const reconcile = async (key, pass) => {
    seen.push(pass.get(nodeKind, '/n2')?.metadata.name);
    if (seen.length > 1) return done;
    await Promise.all([
      pass.writeStatus(pass.get(serviceKind, key), {}),
      writeObjects(merger, [newObject(nodeKind, { name: 'n2' }, {})]),
    ]);
    return done;
  };
  const { mirror, runtime } = await runningOn(
    merger,
    controllerOf({ reads: [nodeKind], writes: writesStatus, reconcile }),
  );
  await runtime.idle();
  expect(mirror.get(nodeKind, '/n2').metadata.resourceVersion).toBe(
    mirror.get(serviceKind, WEB).metadata.resourceVersion,
  );
  expect(seen).toEqual([undefined, 'n2']);
});
