import { type Service, serviceKind } from '../../../crds/service.js';
import { describeObject } from '../../config/language/object-path.js';
import { KedgeError } from '../../errors.js';
import { objectKey } from '../../store/objects.js';
import { monotonicNow, sleep } from '../../util/time.js';
import type { ApiContext } from '../context.js';
import { instancesOf } from '../instances.js';
import { type DrainPlan, isRunning } from './drain-plan.js';

// A drain must not be an outage: it is refused if a service has nowhere to go, and fails if one does not come up.

/** A service that follows another, by an affinity, is placed a moment after that one is up. */
const FOLLOWING_MS = 2000;
const POLL_MS = 20;
const MOST_NAMED = 5;

const refusal = (lines: string[], advice: string): KedgeError => {
  const rest = lines.length - MOST_NAMED;
  const shown = [...lines.slice(0, MOST_NAMED), ...(rest > 0 ? [`and ${rest} more`] : []), advice];
  return new KedgeError('precondition', shown.join('\n'));
};

/** Unless it is forced, throws if a service has nowhere to go, or would refuse writes. */
export function assertDrainable({ stranded, starved }: DrainPlan, node: string, isForced: boolean): void {
  if (isForced) return;
  if (starved.length > 0 && stranded.size === 0)
    throw refusal(
      starved.map(
        (service) =>
          `${describeObject(service)} would refuse writes, with fewer synchronous replicas than its min_replicas`,
      ),
      `${node} is not drained; add a replica or lower min_replicas, or add --force`,
    );
  if (stranded.size === 0) return;
  const lines = [...stranded].map(
    ([service, why]) => `no other node can take ${describeObject(service)}: ${why}`,
  );
  throw refusal(lines, `${node} is not drained; mend that, or add --force to stop what cannot move`);
}

export const describeStops = ({ stranded }: DrainPlan): string[] =>
  [...stranded].map(([service, why]) => `${describeObject(service)} stops, with nowhere to go: ${why}`);

/** For once the node is empty, and its services have settled. */
export async function assertMoved(
  api: ApiContext,
  moving: readonly Service[],
  node: string,
  signal: AbortSignal,
): Promise<void> {
  const latest = (): Service[] =>
    moving.flatMap(({ metadata }) => api.mirror.get(serviceKind, objectKey(metadata)) ?? []);
  const isDown = (service: Service): boolean =>
    !instancesOf(api, service).some(
      (other) =>
        other.spec.node !== node &&
        isRunning(other) &&
        other.status?.state === 'idle' &&
        !other.status.failure,
    );
  const isUnderWay = (service: Service): boolean =>
    instancesOf(api, service).some(
      (other) => isRunning(other) && ['starting', 'promoting'].includes(other.status?.state ?? ''),
    );
  for (let giveUpAt = monotonicNow() + FOLLOWING_MS; ; await sleep(POLL_MS, signal)) {
    const down = latest().filter(isDown);
    if (down.length === 0) return;
    if (down.some(isUnderWay)) giveUpAt = monotonicNow() + FOLLOWING_MS;
    if (monotonicNow() < giveUpAt) continue;
    const lines = down.map(
      (service) => `${describeObject(service)} did not come up elsewhere: ${service.status?.message}`,
    );
    throw refusal(lines, `${node} stays drained until \`kedge node unfreeze\``);
  }
}
