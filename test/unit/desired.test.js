import { expect, test } from 'vitest';
import { desiredOfInstance, desiredOfResource } from '../../controllers/instance/model/desired.js';

const volume = { owner: { kind: 'Volume' } };

test.each([
  ['follows its target', { spec: { target: 'stopped' } }, 'stopped'],
  ['is stopped by an order', { spec: { orders: { stopped: true } } }, 'stopped'],
  ['is paused before that', { spec: { orders: { stopped: true, hold: 'aborted' } } }, 'paused'],
  ['is frozen before that', { spec: { orders: { hold: 'aborted', frozen: true } } }, 'frozen'],
  ['is frozen with its node', { node: { frozen: true } }, 'frozen'],
  ['is not, as a volume', { spec: volume, node: { frozen: true } }, 'started'],
  [
    'starts for a consumer whatever was ordered',
    { spec: { ...volume, target: 'stopped', orders: { frozen: true } }, hasConsumers: true },
    'started',
  ],
  ['does not, if it is disabled', { spec: volume, hasConsumers: true, isDisabled: true }, 'disabled'],
  ['is drained even if it is disabled', { node: { drained: true }, isDisabled: true }, 'drained'],
  [
    'is fenced even if it is frozen',
    { spec: { isExclusive: true, orders: { frozen: true } }, node: { isFenced: true } },
    'fenced',
  ],
  ['is not fenced unless it is exclusive', { node: { isFenced: true } }, 'started'],
  [
    'is shut down before that',
    { spec: { isExclusive: true }, node: { isFenced: true, isShuttingDown: true } },
    'shutdown',
  ],
  [
    'is deleted before all else',
    { metadata: { deletionTimestamp: 'now' }, node: { isShuttingDown: true } },
    'deleted',
  ],
])('an instance %s', (_, { metadata = {}, spec, node = {}, ...facts }, expected) => {
  const instance = { metadata, spec: { target: 'started', owner: { kind: 'Service' }, ...spec } };
  expect(desiredOfInstance(instance, node, facts).state).toBe(expected);
});

const declared = { hasDriver: true, takesActions: true, isStandby: false };
const started = { isStandby: false };
const RESOURCES = {
  down: { declared },
  running: { declared, started },
  standby: { declared: { ...declared, isStandby: true }, started: { isStandby: true } },
  disabled: { declared: { ...declared, takesActions: false } },
  disabledWhileRunning: { declared: { ...declared, takesActions: false }, started },
  removed: { started },
};
const WORDS = { S: 'started', X: 'stopped', '-': 'ignored' };

// One letter for each of RESOURCES, in its order.
test.each([
  [{ state: 'started' }, 'SSS--X'],
  [{ state: 'started', cannotStart: true }, '------'],
  [{ state: 'started', orders: { resources: { r: 'stopped' } } }, 'XX---X'],
  [{ state: 'stopped' }, 'XXS--X'],
  [{ state: 'stopped', cannotStart: true }, 'XX---X'],
  [{ state: 'stopped', orders: { unprovisioned: true } }, 'XXX--X'],
  [{ state: 'stopped', orders: { resources: { r: 'started' } } }, 'SSS--X'],
  [{ state: 'stopped', isHandingOver: true }, 'XXS-XX'],
  [{ state: 'paused' }, '------'],
  [{ state: 'frozen', orders: { resources: { r: 'started' } } }, '------'],
  [{ state: 'frozen', orders: { frozen: true, stopped: true } }, '-X----'],
  [{ state: 'disabled', isDisabled: true }, '------'],
  [{ state: 'disabled', isDisabled: true, isHandingOver: true }, '-X--XX'],
  [{ state: 'disabled', isDisabled: true, isHandingOver: true, orders: { frozen: true } }, '------'],
  [{ state: 'fenced' }, 'XX--XX'],
  [{ state: 'drained' }, 'XXX-XX'],
  [{ state: 'deleted', isDisabled: true }, '-XX-XX'],
  [{ state: 'deleted', orders: { hold: 'created' } }, '-XX-XX'],
])('the resources of an instance that is %j are headed for %s', (instance, letters) => {
  const entries = Object.entries(RESOURCES);
  const found = entries.map(([name, facts]) => [name, desiredOfResource({ rid: 'r', ...facts }, instance)]);
  expect(found).toEqual(entries.map(([name], index) => [name, WORDS[letters[index]]]));
});

test('a task that is only running by request is stopped with its instance, even a disabled one', () => {
  expect(
    desiredOfResource({ rid: 'r', declared, hasRuns: true }, { state: 'deleted', isDisabled: true }),
  ).toBe('stopped');
});
