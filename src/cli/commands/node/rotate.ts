import type { KedgeClient } from '../../../client/client.js';
import { hasCode, KedgeError, messageOf } from '../../../errors.js';
import type { RotationStatus } from '../../../gen/kedge/v1/recovery_service.js';
import { KEY_NAMES, type RotatedKey } from '../../../rotation/record.js';
import { describeStep, describeWait, isHeldUpBy } from '../../../rotation/wording.js';
import { formatDuration, monotonicNow, sleep } from '../../../util/time.js';
import type { Cli } from '../../context.js';
import { print, tell } from '../../output/terminal.js';

const POLL_MS = 100;
/** A wait that is shorter is not worth a line. */
const QUIET_MS = 1500;

const REMAINDERS: Record<RotatedKey, string[]> = {
  'secrets-key': [
    'whoever had the old key may know the values; change those of your Secrets and passwords',
    '`kedge seal` has a new key too; replace any file that `seal --print-key` gave',
  ],
  'peer-ca': [
    'earlier join tokens no longer work',
    'after removing a node, go on with `kedge cluster rotate secrets-key`',
    "with a member's address a removed node could still pose as the listener or a PostgreSQL server, so keep it off that network; see docs/keys.md",
  ],
};

/** Tells each step, and each wait that lasts. */
class Narrator {
  wait = '';
  #step = '';
  #waitsSince = 0;
  #isWaitTold = false;

  takeStatus(status: RotationStatus): void {
    if (status.step !== this.#step) tell(describeStep(status));
    this.#step = status.step;
    this.takeWait(describeWait(status), status.awaited.some(isHeldUpBy));
  }

  takeWait(wait: string, isUrgent = false): void {
    if (wait !== this.wait) [this.wait, this.#waitsSince, this.#isWaitTold] = [wait, monotonicNow(), false];
    if (this.#isWaitTold || !(isUrgent || monotonicNow() - this.#waitsSince > QUIET_MS)) return;
    tell(`  ${wait}`);
    this.#isWaitTold = true;
  }
}

/** Gives nothing if a later rotation has taken the record's place. */
async function follow(
  client: KedgeClient,
  first: RotationStatus,
  timeoutMs: number,
): Promise<RotationStatus | undefined> {
  const narrator = new Narrator();
  narrator.takeStatus(first);
  for (const giveUpAt = monotonicNow() + timeoutMs; monotonicNow() < giveUpAt; await sleep(POLL_MS)) {
    try {
      const { rotation } = await client.recovery.describeRotation({});
      if (!rotation || rotation.serial < first.serial)
        throw new KedgeError('precondition', 'the store has lost the rotation; run the command again');
      if (rotation.serial > first.serial) return undefined;
      if (rotation.step === 'done') return rotation;
      narrator.takeStatus(rotation);
    } catch (error) {
      if (!hasCode(error, 'unavailable', 'timeout')) throw error;
      narrator.takeWait(`waiting for an answer (${messageOf(error)})`);
    }
  }
  throw new KedgeError(
    'timeout',
    `after ${formatDuration(timeoutMs)} it is still ${narrator.wait}; the daemons carry on, and the same command follows them again`,
  );
}

export async function rotate(cli: Cli, key: RotatedKey, { timeout }: { timeout: number }): Promise<void> {
  const client = await cli.client();
  const { externalEtcd } = await client.cluster.describe({ isBrief: true });
  const { rotation, wasUnderWay } = await client.recovery.rotate({ key });
  if (!rotation) throw new KedgeError('internal', 'the daemon has not said which rotation it began');
  tell(
    wasUnderWay
      ? `${KEY_NAMES[key]} is being replaced already; following that`
      : `replacing ${KEY_NAMES[key]}; the daemons carry on if you interrupt this command`,
  );
  const { departed = [] } = (await follow(client, rotation, timeout)) ?? {};
  print(`${KEY_NAMES[key]} has been replaced`);
  for (const node of departed)
    tell(`warning: ${node} was removed meanwhile, and may have the new key; run this command again`);
  for (const remainder of REMAINDERS[key]) tell(`note: ${remainder}`);
  if (externalEtcd.length === 0) return;
  tell('note: snapshots of your etcd from before now can no longer be used; take a new one');
  if (key === 'peer-ca')
    tell(
      'warning: the etcd is yours, and so is its TLS; a removed node can still use it, until you bar that node',
    );
}
