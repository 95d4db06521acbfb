import { isPlacedThere } from '../../../crds/first-release.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { runnableKind } from '../../../crds/volume.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { mapValues } from '../../util/records.js';
import { placementState } from './markers.js';

// A status in the shape that scripts written for OpenSVC read.

export function topologyOf({ spec }: Service): string {
  return String(spec.topology ?? spec.cluster_type ?? 'failover');
}

export function objectSummary(object: KedgeObject): Record<string, unknown> {
  const service = object as Service;
  const {
    avail = 'n/a',
    overall = 'n/a',
    frozen = 'n/a',
    provisioned = 'n/a',
    message,
    instances = {},
  } = service.status ?? {};
  if (!runnableKind(object.kind)) return { avail, overall, frozen, provisioned };
  return {
    avail,
    overall,
    frozen,
    provisioned,
    message,
    placement_state: placementState(service),
    placement_policy: service.spec.placement ?? 'nodes order',
    topology: topologyOf(service),
    orchestrate: service.spec.orchestrate ?? 'no',
    priority: Number(service.spec.priority ?? 50),
    primary: service.status?.primary,
    risk_of_forcing: service.status?.riskOfForcing,
    scope: Object.keys(instances),
    up_instances_count: Object.values(instances).filter((instance) => instance.avail === 'up').length,
  };
}

const EXPECTED = {
  start: 'started',
  restart: 'restarted',
  stop: 'stopped',
  provision: 'provisioned',
  unprovision: 'unprovisioned',
  purge: 'purged',
  clear: 'none',
  switch: 'placed@',
  giveback: 'placed',
};

function instanceDocument(
  { orders = {}, spec, status }: Service,
  instance: ServiceStatus['instances'][string],
): object {
  const {
    avail,
    overall,
    provisioned,
    frozen,
    state,
    message,
    leader = false,
    resources,
    snoozedUntil,
  } = instance;
  const isOpen = orders.request && (status?.request?.id !== orders.request.id || status.request.error);
  const isKeptUp = isPlacedThere(instance) && !orders.stopped && !orders.hold && spec.state !== 'stopped';
  return {
    config: spec,
    monitor: {
      state,
      message,
      global_expect: isOpen && orders.request ? EXPECTED[orders.request.action] : 'none',
      local_expect: isKeptUp ? 'started' : 'none',
      is_leader: leader,
      is_ha_leader: leader && !frozen,
      orchestration_id: isOpen ? orders.request?.id : undefined,
    },
    status: {
      avail,
      overall,
      provisioned,
      frozen: frozen ?? false,
      snoozed_until: snoozedUntil,
      role: instance.role,
      lag_bytes: instance.lagBytes,
      is_synchronous: instance.isSynchronous,
      running: Object.keys(resources).filter((rid) => resources[rid]?.runs?.running),
      resources: mapValues(resources, (resource) => ({
        ...resource,
        provisioned: { state: String(resource.provisioned ?? 'n/a') },
      })),
    },
  };
}

export function statusDocument(object: KedgeObject): object {
  const service = object as Service;
  const instances = mapValues(service.status?.instances ?? {}, (instance) =>
    instanceDocument(service, instance),
  );
  return { path: formatPath(pathOf(object)), ...objectSummary(object), instances };
}
