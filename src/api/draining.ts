import { currentVerdict } from '../../crds/conditions.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import { nodeKind } from '../../crds/node.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { volumeKind } from '../../crds/volume.js';
import { isWorking, memberOf } from '../cluster/roster.js';
import { describeObject, ownerPath } from '../config/object-path.js';
import { ordersOn } from '../config/orders.js';
import { KedgeError } from '../errors.js';
import { objectKey } from '../store/objects.js';
import { monotonicNow, sleep } from '../util/time.js';
import type { ApiContext } from './context.js';
import { evaluatorOf } from './selecting.js';
import { instanceOn, instancesOf } from './whereabouts.js';

// A drain must not be an outage: it is refused if a service has nowhere to go, and fails if one does not come up.

/** A service that follows another, by an affinity, is placed a moment after that one is up. */
const FOLLOWING_MS = 2000;
const POLL_MS = 20;
const MOST_NAMED = 5;

const isRunning = ({ spec, status }: Instance): boolean =>
  !spec.isSpare && spec.target === 'started' && status?.holding !== undefined;

function whyVolumesKeepOff(api: ApiContext, running: Instance, node: string): string | undefined {
  for (const { type, info, disable } of Object.values(running.status?.resources ?? {})) {
    const key = objectKey({ namespace: running.metadata.namespace, name: String(info?.volume) });
    const volume = type === 'volume' && !disable ? api.mirror.get(volumeKind, key) : undefined;
    if (volume && (!instanceOn(api, volume, node) || volume.status?.dataOn?.includes(node) === false))
      return `${node} lacks the data of vol/${volume.metadata.name}`;
  }
  return undefined;
}

/** Affinities and the other consumers of a volume are left out, as they move along. */
function whyNotTakenBy(
  api: ApiContext,
  service: Service,
  running: Instance,
  { spec }: Instance,
): string | undefined {
  const { node } = spec;
  const { frozen, stopped, hold } = ordersOn(service.orders, node);
  if (!isWorking(memberOf(api.cluster?.roster, node))) return `${node} is not up`;
  const nodeOrders = api.mirror.get(nodeKind, objectKey({ name: node }))?.orders;
  if (nodeOrders?.drained) return `${node} is drained`;
  // Another instance of a flex service serves on, whatever would keep a new one from starting.
  if (!spec.isSpare && !stopped) return undefined;
  if (nodeOrders?.frozen) return `${node} is frozen`;
  if (frozen || stopped || hold) return `an order keeps it off ${node}`;
  if (spec.failure) return `it has failed on ${node}`;
  return whyVolumesKeepOff(api, running, node);
}

/** The instances to which its spec lets Kedge move the service. With none, it is tied to the node. */
function alternativesTo(api: ApiContext, service: Service, node: string): Instance[] {
  try {
    const { nodes, orchestrate, placement } = evaluatorOf(api, service).objectValues();
    if (orchestrate !== 'ha' || placement === 'none') return [];
    return instancesOf(api, service).filter(
      (other) =>
        other.spec.node !== node &&
        nodes.includes(other.spec.node) &&
        currentVerdict(other)?.reason !== 'Disabled',
    );
  } catch {
    return [];
  }
}

const refusal = (lines: string[], advice: string): KedgeError => {
  const rest = lines.length - MOST_NAMED;
  const shown = [...lines.slice(0, MOST_NAMED), ...(rest > 0 ? [`and ${rest} more`] : []), advice];
  return new KedgeError('precondition', shown.join('\n'));
};

/** The services that are to move off the node. Unless it is forced, throws if one has nowhere to go. */
export function planDrain(api: ApiContext, node: string, isForced: boolean): Service[] {
  const moving: Service[] = [];
  const stranded: string[] = [];
  for (const running of api.mirror.list(instanceKind)) {
    if (running.spec.node !== node || running.spec.owner.kind !== serviceKind.name || !isRunning(running))
      continue;
    const service = api.mirror.get(serviceKind, objectKey(ownerPath(running)));
    const others = service ? alternativesTo(api, service, node) : [];
    if (!service || others.length === 0 || service.metadata.deletionTimestamp) continue;
    const reasons = others.map((other) => whyNotTakenBy(api, service, running, other));
    if (reasons.includes(undefined)) moving.push(service);
    else stranded.push(`no other node can take ${describeObject(service)}: ${reasons.join('; ')}`);
  }
  if (stranded.length > 0 && !isForced)
    throw refusal(stranded, `${node} is not drained; mend that, or add --force to stop what cannot move`);
  return moving;
}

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
    instancesOf(api, service).some((other) => isRunning(other) && other.status?.state === 'starting');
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
