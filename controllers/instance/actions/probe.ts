import { groupOf } from '../../../src/config/catalog.js';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import type { Observation } from '../../../src/drivers/observation.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { sameJson } from '../../../src/util/records.js';
import { abortable, monotonicNow, withDeadline } from '../../../src/util/time.js';
import { driverView, type Signals } from '../local/driver-view.js';
import type { LocalInstance } from '../local/local-instance.js';
import { FULL_PROBE_MS } from '../local/observations.js';
import { withDisks } from '../local/reservations.js';
import { refersTo } from '../model/data-layout.js';
import { type BoundResource, containerOf, isBelowApps, isSetAside } from '../model/declared.js';

// Asks the drivers for the status of resources, and keeps their watches.

/** Lets a driver report its own timeout, which it can explain better. */
const STATUS_MARGIN_MS = 1000;
const SHORTEST_POLL_MS = 50;

/** Probes what is stale or due: first what apps stand on, as their checks depend on it. */
export async function probeStale(local: LocalInstance, signals: Signals): Promise<void> {
  const resources = local.resources();
  local.observations.keepOnly(new Set(resources.map(({ config }) => config.rid)));
  const incarnations = (): string =>
    resources.map(({ config }) => incarnationOf(local.observations.find(config.rid))).join();
  const renew = (resource: BoundResource): Promise<void> | false =>
    !local.observations.isCurrent(resource.config.rid, mayBeChecked(local, resource)) &&
    probe(local, resource, signals);
  const before = incarnations();
  await Promise.all(resources.filter(isBelowApps).map(renew));
  await Promise.all(resources.filter((resource) => !isBelowApps(resource)).map(renew));
  // What a container's end has taken along is repaired by the same plan, and so in order.
  if (incarnations() !== before) await Promise.all(resources.map(renew));
}

export async function probe(local: LocalInstance, resource: BoundResource, signals: Signals): Promise<void> {
  const { observations, ledger } = local;
  const { rid } = resource.config;
  const wasChecked = mayBeChecked(local, resource);
  const memoBefore = ledger.started[rid]?.memo;
  observations.beginProbe(rid);
  local.health.settle();
  // Watching first leaves no gap in which a change could go unseen.
  watch(local, resource, signals);
  const observation = await askDriver(local, resource, signals, wasChecked);
  if (ledger.started[rid]?.memo !== memoBefore) watch(local, resource, signals);
  const before = observations.find(rid);
  if (observation.rejection) observation.rejection = local.withoutSecrets(observation.rejection);
  if (observation.rejection !== before?.rejection) tellRejection(local, rid, observation);
  observations.record(rid, observation, { dueAt: monotonicNow() + nextProbeMs(local, resource), wasChecked });
  if (before && !sameJson(before.info, observation.info))
    local.observations.invalidate(referringTo(local, rid));
  if (before && incarnationOf(before) !== incarnationOf(observation))
    noteNewContainer(local, rid, observation);
}

function tellRejection(local: LocalInstance, rid: string, { rejection }: Observation): void {
  if (!rejection) return;
  local.log(rid, rejection, 'warning');
  local.record({ type: 'Warning', reason: 'FilesRejected', message: `${rid} ${rejection}.` });
}

/** An app's `check` may go through an address, and where that is not up it would answer for the owner. */
function mayBeChecked(local: LocalInstance, resource: BoundResource): boolean {
  if (isBelowApps(resource)) return true;
  if (!local.isFoundationUpFor(resource)) return false;
  if (!local.isExclusive(resource) || local.ledger.started[resource.config.rid]) return true;
  // The guard may have taken the address away since it was last observed.
  const hasAddress = resource.config.foundations?.some((rid) => groupOf(rid) === 'ip');
  if (hasAddress && local.isFenced(resource)) return false;
  // A node that returns has its lease back a moment before it reads that its claim has ended.
  const { claim } = local.spec ?? {};
  const isOwner = claim && !claim.isRevoked && (local.node.cluster?.lease.covers(claim.epoch) ?? true);
  return isOwner || !local.link?.followsAddress();
}

/** The resources with a late reference, such as `{volume#1.mnt}`, to this one. */
const referringTo = (local: LocalInstance, rid: string): string[] =>
  local.resources().flatMap(({ config }) => (config.rid !== rid && refersTo(config, rid) ? config.rid : []));

/** Tells one run of a container from the next. Absent for any other resource. */
function incarnationOf({ info }: Partial<Observation> = {}): string | undefined {
  return info?.container_id ? [info.container_id, info.pid, info.netns].join() : undefined;
}

function noteNewContainer(local: LocalInstance, container: string, { status }: Observation): void {
  const siblings = local.resources().filter(({ config }) => config.rid !== container);
  local.observations.invalidate(siblings.map(({ config }) => config.rid));
  for (const sibling of status === 'up' ? siblings : [])
    if (containerOf(sibling) === container) local.ledger.retryRepairNow(sibling.config.rid);
}

async function askDriver(
  local: LocalInstance,
  resource: BoundResource,
  { signal, shutdown }: Signals,
  isFoundationUp: boolean,
): Promise<Observation> {
  const { driver, values, config } = resource;
  if (!driver)
    return {
      status: 'undef',
      log: [{ level: 'warn', message: `skipped: driver ${config.driver} is not supported` }],
    };
  if (isSetAside(resource) || values.tags.includes('nostatus')) return { status: 'n/a' };
  const resolved = resolvedIfPossible(local, resource);
  // What cannot be resolved cannot have been started.
  if (config.late && resolved === resource && !local.running(config.rid)) return { status: 'down' };
  try {
    const seen = await withDeadline(values.status_timeout + STATUS_MARGIN_MS, signal, (limited) => {
      const view = driverView(local, resolved, { signal: limited, shutdown, isFoundationUp });
      const observed = driver.status(view).then((own) => withDisks(local, resource, view, own));
      return abortable(observed, limited);
    });
    return isFoundationUp || seen.status === 'up' ? local.health.withCheck(resource, seen) : seen;
  } catch (error) {
    const message = `status: ${local.withoutSecrets(messageOf(error))}`;
    if (!(error instanceof Interrupted)) return { status: 'undef', log: [{ level: 'error', message }] };
    local.observations.invalidate([config.rid]);
    throw error;
  }
}

function watch(local: LocalInstance, resource: BoundResource, { signal, shutdown }: Signals): void {
  const { rid } = resource.config;
  // A broken resource is already known to be gone, and a watch on it would only fire again.
  const isWatchable = local.ledger.started[rid]?.phase === 'started' && !isSetAside(resource);
  const view = () => driverView(local, resolvedIfPossible(local, resource), { signal, shutdown });
  const unwatch = isWatchable
    ? resource.driver?.watch?.(view(), () => local.observations.markStale(rid))
    : undefined;
  local.observations.setWatch(rid, unwatch);
}

function resolvedIfPossible(local: LocalInstance, resource: BoundResource): BoundResource {
  try {
    return local.resolved(resource);
  } catch {
    return resource;
  }
}

function nextProbeMs({ declared, ledger }: LocalInstance, { driver, values, config }: BoundResource): number {
  const { status_schedule, monitor_schedule } = declared?.object ?? {};
  const now = Date.now();
  const scheduled = [status_schedule, values.monitor ? monitor_schedule : undefined].flatMap((schedule) => {
    const at = schedule && nextRun(schedule, { now, lastRun: now, seed: config.rid });
    return at === undefined ? [] : at - now;
  });
  const pollMs = ledger.started[config.rid] && driver?.pollMs?.(values);
  return Math.max(Math.min(pollMs || FULL_PROBE_MS, ...scheduled), SHORTEST_POLL_MS);
}
