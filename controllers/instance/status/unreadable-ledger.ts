import { conditionsFor } from '../../../crds/conditions.js';
import type { Instance } from '../../../crds/instance.js';
import type { KedgeError } from '../../../src/errors.js';
import type { Outcome, Pass } from '../../../src/runtime/controller.js';
import { retry } from '../../../src/runtime/controller.js';

/** Without its ledger nothing is known of an instance, so nothing is done to it. */
export async function reportUnreadableLedger(
  instance: Instance,
  error: KedgeError,
  pass: Pass,
  isClustered: boolean,
): Promise<Outcome> {
  const message = `Nothing is done, as Kedge ${error.message}.`;
  const condition = { phase: 'stalled', reason: 'UnreadableLedger', message } as const;
  await pass.writeStatus(instance, {
    observedGeneration: instance.metadata.generation,
    conditions: conditionsFor(condition, instance.status?.conditions, new Date()),
    message,
    avail: 'undef',
    overall: 'undef',
    state: 'init',
    resources: {},
    holding: isClustered ? 'unfenced' : undefined,
  });
  return retry(message);
}
