import { expect, test } from 'vitest';
import { alertsOf } from '../../controllers/notifier/alerts.js';
import { collect } from '../../controllers/notifier/collect.js';
import { conditionsFor } from '../../crds/conditions.js';
import { Findings } from '../../src/admission/findings.js';
import { checkNotifier } from '../../src/admission/notifier-check.js';
import { render } from '../../src/notices/formats.js';
import { settingsOf } from '../../src/notices/settings.js';

const MINUTE = 60_000;

/** A Notifier, a clock and some services, with no store. */
function world(spec = {}) {
  const notifier = {
    kind: 'Notifier',
    metadata: { name: 'n', uid: 'u', generation: 1, resourceVersion: '1' },
  };
  const [objects, events, settings] = [new Map(), [], settingsOf({ type: 'webhook', ...spec })];
  let [now, revision] = [0, 1];
  return {
    set(name, phase, reason = 'Failed') {
      const conditions = conditionsFor({ phase, reason, message: phase }, [], new Date());
      const metadata = { name, namespace: 'root', generation: 1, resourceVersion: String(++revision) };
      objects.set(name, {
        kind: 'Service',
        metadata,
        status: { observedGeneration: 1, conditions, message: phase },
      });
    },
    record(name, reason, eventName = `e${revision}`) {
      const metadata = { name: eventName, namespace: 'root', resourceVersion: String(++revision) };
      const time = new Date(now).toISOString();
      events.push({
        metadata,
        spec: { time, type: 'Normal', reason, message: '', subject: { kind: 'Service', name } },
      });
    },
    /** Gives what waits after a pass at that minute, and takes it unless the receiver is down. */
    at(minute, { isDown = false } = {}) {
      now = minute * MINUTE;
      const alerts = [...objects.values()].flatMap(alertsOf);
      const status = collect(notifier, settings, {
        alerts,
        events,
        find: ({ name }) => objects.get(name),
        now,
      });
      this.dueAt = status.dueAt / MINUTE;
      notifier.status = { ...status, observedGeneration: 1, outbox: isDown ? status.outbox : [] };
      notifier.metadata.resourceVersion = String(++revision);
      return status.outbox.map(
        ({ object, reason, state, repeats }) => `${object.name} ${reason} ${state} ${repeats}`,
      );
    },
  };
}

test('a retry is no end, and a service that flaps is never last said to be well while it is not', () => {
  const w = world();
  const step = (minute, phase) => {
    w.set('a', phase);
    return w.at(minute);
  };
  expect(step(0, 'stalled')).toEqual(['a Stalled firing 0']);
  expect([step(0.1, 'reconciling'), step(0.2, 'stalled'), w.dueAt]).toEqual([
    [],
    [],
    Number.POSITIVE_INFINITY,
  ]);
  expect(step(1, 'ready')).toEqual(['a Stalled resolved 0']);
  expect(step(2, 'stalled')).toEqual(['a Stalled firing 0']);
  expect([step(3, 'ready'), step(4, 'stalled'), step(5, 'ready'), w.dueAt, w.at(9)]).toEqual([
    [],
    [],
    [],
    10,
    [],
  ]);
  expect(w.at(10)).toEqual(['a Stalled resolved 1']);
  w.at(15);
  expect([step(16, 'stalled'), step(17, 'ready')]).toEqual([
    ['a Stalled firing 0'],
    ['a Stalled resolved 0'],
  ]);
});

test('an end that is held back is not told once the object is on its way again', () => {
  const w = world();
  for (const [minute, phase] of ['stalled', 'ready', 'stalled', 'ready', 'reconciling'].entries()) {
    w.set('a', phase);
    w.at(minute);
  }
  expect([w.at(20), w.dueAt]).toEqual([[], Number.POSITIVE_INFINITY]);
});

test('repeats of an event are counted, and one with an earlier name is not passed over', () => {
  const w = world();
  w.at(0);
  w.record('a', 'Promoted', 'z');
  expect(w.at(0)).toEqual(['a Promoted event 0']);
  for (const name of ['c', 'b']) w.record('a', 'Promoted', name);
  expect([w.at(1), w.dueAt, w.at(5), w.at(10)]).toEqual([[], 5, ['a Promoted event 2'], []]);
});

test('a move does not end on a status from before it', () => {
  const w = world();
  w.set('a', 'ready');
  w.at(0);
  w.record('a', 'Moving');
  expect([w.at(0), w.at(1)]).toEqual([['a Moving firing 0'], []]);
  w.set('a', 'ready');
  expect(w.at(1)).toEqual(['a Moving resolved 0']);
});

test('a flood of events waits behind the cursor, and none is lost', () => {
  const w = world();
  w.at(0);
  const names = Array.from({ length: 450 }, (_, n) => `s${n}`);
  for (const name of names) w.record(name, 'Promoted');
  expect(w.at(0, { isDown: true })).toHaveLength(200);
  expect([w.at(0), w.at(0), w.at(0), w.at(0)].flat()).toEqual(
    names.map((name) => `${name} Promoted event 0`),
  );
});

test('more alerts than it can follow are counted, and told once there is room', () => {
  const w = world();
  const names = Array.from({ length: 250 }, (_, n) => `s${n}`);
  for (const name of names) w.set(name, 'stalled');
  expect([w.at(0).length, w.at(0)]).toEqual([200, ['n Overflow firing 0']]);
  for (const name of names.slice(0, 100)) w.set(name, 'ready');
  const told = [w.at(1), w.at(6)].flat();
  expect(told).toEqual(
    expect.arrayContaining(['s0 Stalled resolved 0', 's249 Stalled firing 0', 'n Overflow resolved 0']),
  );
});

test('alerts that are over leave room for new ones', () => {
  const w = world();
  for (const phase of ['stalled', 'ready']) {
    for (let n = 0; n < 200; n++) w.set(`s${n}`, phase);
    expect(w.at(0)).toHaveLength(200);
  }
  w.set('db', 'stalled');
  expect(w.at(1)).toEqual(['db Stalled firing 0']);
});

test('a restart does not end a crash loop', () => {
  const w = world();
  const step = (minute, phase) => {
    w.set('a', phase, 'CrashLoop');
    return w.at(minute);
  };
  expect(step(0, 'stalled')).toEqual(['a CrashLoop firing 0']);
  expect([step(1, 'ready'), step(1.1, 'stalled'), step(2, 'ready'), w.dueAt]).toEqual([[], [], [], 2.5]);
  expect(w.at(2.5)).toEqual(['a CrashLoop resolved 1']);
});

test("users' text stays text", () => {
  const message = '<!channel> *a* &\n~! id\u001b[2J';
  const notice = { time: '2027-01-01T00:00:00.000Z', reason: 'Stalled', message, repeats: 0 };
  const batch = {
    cluster: 'c',
    notices: [{ ...notice, object: { kind: 'Service', namespace: 'root', name: 'a' } }],
  };
  expect(render(batch, 'text').body).toBe(
    '2027-01-01T00:00:00Z svc/a: Stalled. <!channel> *a* & ~! id [2J\n',
  );
  expect(JSON.parse(render(batch, 'slack').body)).toMatchObject({
    text: expect.stringContaining('&lt;!channel&gt; *a* &amp;'),
    mrkdwn: false,
  });
});

test.each([
  [{ type: 'webhook' }, 'url: is required, or a secret'],
  [{ type: 'webhook', url: 'hooks.example.org' }, 'url: must be an http'],
  [{ type: 'webhook', url: 'https://a:b@example.org' }, 'url: must hold no credentials'],
  [{ type: 'webhook', secret: 'cfg/a' }, 'secret: must be the path of a Secret'],
  [{ type: 'command', command: 'true', url: 'http://a' }, 'url: is only for the type webhook'],
  [{ type: 'command', command: 'true', selector: 'a=b=c' }, 'is not a label selector'],
  [{ type: 'command', command: 'true', timeout: 0 }, 'timeout: must be more than 0'],
  [{ type: 'command', command: 'true', reasons: ['Staled'] }, 'did you mean "Stalled"'],
])('a fault in a Notifier is named: %j', (spec, words) => {
  const findings = new Findings(false);
  checkNotifier(spec, findings);
  expect(
    [...findings.errors, ...findings.warnings].map(({ path, message }) => `${path[1]}: ${message}`),
  ).toEqual([expect.stringContaining(words)]);
});
