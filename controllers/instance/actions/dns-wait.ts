import { canonicalAddress } from '../../../src/util/ip/address.js';
import { formatDuration, monotonicNow, sleep } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { BoundResource } from '../model/declared.js';

// The `wait_dns` keyword of the ip drivers.

const LOOK_MS = 10;
/** A report that the store did not take is made again. */
const REPORT_MS = 500;
/** A repair must not depend on the store, so it waits no longer than this, and goes on regardless. */
const REPAIR_WAIT_MS = 2000;

interface Setting {
  local: LocalInstance;
  reportProgress(): void;
}

/** A standby address also starts where its instance does not, and has no records there to wait for. */
export function dnsWaitOf({ values }: BoundResource): number {
  return 'wait_dns' in values && typeof values.wait_dns === 'number' && !values.standby ? values.wait_dns : 0;
}

/** Returns whether the records came in time. They are made from the status, which is why that is written. */
async function waitFor(rid: string, waitMs: number, setting: Setting, signal: AbortSignal): Promise<boolean> {
  const { local, reportProgress } = setting;
  const address = canonicalAddress(String(local.observations.of(rid).info?.ipaddr));
  if (!address) return true;
  const giveUpAt = monotonicNow() + waitMs;
  for (let reportAt = 0; !local.link?.isInDns(rid, address); await sleep(LOOK_MS, signal)) {
    if (monotonicNow() >= giveUpAt) return false;
    if (monotonicNow() < reportAt) continue;
    reportAt = monotonicNow() + REPORT_MS;
    reportProgress();
  }
  return true;
}

/** For an address that has just been started and observed. */
export async function awaitRecords(
  resource: BoundResource,
  setting: Setting,
  signal: AbortSignal,
): Promise<void> {
  const [{ rid }, waitMs] = [resource.config, dnsWaitOf(resource)];
  setting.local.log(rid, 'waiting for its DNS records');
  if (await waitFor(rid, waitMs, setting, signal)) return;
  throw new Error(
    `its DNS records did not appear within ${formatDuration(waitMs)}; they need the store, so see \`kedge cluster status\`, or raise wait_dns`,
  );
}

/** The records left with the resource that died, and it may need them again to start. */
export async function awaitRecordsForRepair(setting: Setting, signal: AbortSignal): Promise<void> {
  for (const resource of setting.local.resources()) {
    const [{ rid }, waitMs] = [resource.config, Math.min(dnsWaitOf(resource), REPAIR_WAIT_MS)];
    if (waitMs > 0 && setting.local.observations.isFoundUp(rid)) await waitFor(rid, waitMs, setting, signal);
  }
}
