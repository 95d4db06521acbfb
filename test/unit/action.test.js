import { expect, test } from 'vitest';
import { ActionFailed, perform } from '../../controllers/instance/actions/action.js';
import { LocalInstance } from '../../controllers/instance/local/local-instance.js';
import { Interrupted } from '../../src/errors.js';

/** What `perform` throws when a blocking trigger is killed and the lease has by then become `after`. */
function outcomeOfKilledTrigger(action, after) {
  const lease = { isFenced: false, isInDoubt: false };
  const local = {
    path: { namespace: 'root', kind: 'svc', name: 'web' },
    node: { cluster: { lease } },
    spec: { claim: { epoch: 1 } },
    isExclusive: () => true,
    isOwnersAlone: () => true,
    resources: () => [],
    leaseCheckFor: LocalInstance.prototype.leaseCheckFor,
    resolved: (resource) => resource,
    withoutSecrets: (text) => text,
    log() {},
    output: () => ({ end: () => 0, tailSince: () => '' }),
    commands: {
      makeWayFor() {},
      async run() {
        Object.assign(lease, after);
        return { code: null, signal: 'SIGKILL' };
      },
    },
  };
  const resource = {
    config: { rid: 'app#1' },
    values: { timeout: 60_000, [`blocking_pre_${action}`]: ['sleep', '1000'] },
  };
  const context = { local, signal: new AbortController().signal };
  return perform(context, action, resource, () => {}).catch((error) => error);
}

// A failed start counts against the node, and the leader would move the service away in the middle of its next one.
test.each([{ isInDoubt: true }, { isFenced: true }])(
  'a start that is killed once the lease is %o has been interrupted, and has not failed',
  async (lease) => expect(await outcomeOfKilledTrigger('start', lease)).toBeInstanceOf(Interrupted),
);

test.each([
  ['start', {}],
  ['stop', { isInDoubt: true }],
])('a %s that is killed with the lease %o has failed', async (action, lease) => {
  const error = await outcomeOfKilledTrigger(action, lease);
  expect(error).toBeInstanceOf(ActionFailed);
  expect(error.failure.message).toBe(`blocking_pre_${action} was killed by SIGKILL`);
});
