import { Interrupted, messageOf } from '../../../src/errors.js';
import { withDeadline } from '../../../src/util/time.js';
import { driverView, type Signals } from '../local/driver-view.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { BoundResource } from '../model/declared.js';
import { probe } from './probe.js';

/** How soon an upkeep that has failed is tried again. */
export const UPKEEP_RETRY_MS = 10_000;

/** The driver's own upkeep, and the guard's copy of an exclusive app's commands. */
async function keepResourceUp(
  local: LocalInstance,
  resource: BoundResource,
  { signal, shutdown }: Signals,
): Promise<void> {
  const { driver, values, config } = resource;
  const fencing = driver?.fenceByCommands && local.isExclusive(resource) ? local.appFencing : undefined;
  if (!(driver?.upkeep || fencing) || local.ledger.started[config.rid]?.phase !== 'started') return;
  if (local.observations.of(config.rid).status === 'down') return;
  const hasChanged = await withDeadline(values.timeout, signal, async (limited) => {
    const isFoundationUp = local.isFoundationUpFor(resource);
    const view = driverView(local, local.resolved(resource), { signal: limited, shutdown, isFoundationUp });
    await fencing?.keepCurrent(resource, view);
    return driver?.upkeep?.(view);
  });
  if (hasChanged) await probe(local, resource, { signal, shutdown });
}

/** Lets each started resource follow its live keywords and its data. A failure is shown, and stops nothing. */
export async function keepUp(local: LocalInstance, signals: Signals): Promise<void> {
  const before = local.observations.upkeepFaults;
  const faults = new Map<string, string>();
  for (const resource of local.resources()) {
    const { rid } = resource.config;
    const noteUpkeep = local.dataVersions.beginUpkeep(resource);
    try {
      await keepResourceUp(local, resource, signals);
      noteUpkeep();
    } catch (error) {
      if (error instanceof Interrupted) throw error;
      noteUpkeep();
      // Of an instance that only the ledger tells of, the Configs are not known either.
      if (!local.spec?.owner.uid) continue;
      const message = local.withoutSecrets(messageOf(error));
      faults.set(rid, message);
      if (before.get(rid) === message) continue;
      local.log(rid, `cannot be kept current: ${message}`, 'warning');
      local.record({
        type: 'Warning',
        reason: 'UpkeepFailed',
        message: `${rid} cannot be kept current: ${message}.`,
      });
    }
  }
  local.observations.recordUpkeep(faults);
}

/** What restarts for a changed file must find the new one, or learn that it is refused. */
export async function installBeforeRestart(local: LocalInstance, signals: Signals): Promise<void> {
  const isDue = local.resources().some((resource) => local.dataVersions.hasTurn(resource));
  if (isDue && local.desired.state === 'started') await keepUp(local, signals);
}
