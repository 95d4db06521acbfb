import type { Registry } from 'prom-client';
import { instanceKind } from '../../../crds/instance.js';
import { type ReplicationRecord, roleSchema } from '../../../crds/replication.js';
import { type Service, type ServiceStatus, serviceKind } from '../../../crds/service.js';
import { formatPath, ownerPath, pathOf } from '../../config/language/object-path.js';
import type { Mirror } from '../../runtime/mirror.js';
import { objectKey } from '../../store/objects.js';
import { isUnavailable } from './object-metrics.js';
import { sampledGauge } from './sampled-gauge.js';

// The roles of replicated services.

type Value = number | boolean | undefined;
type Report = ServiceStatus['instances'][string];

function replicatedIn(mirror: Mirror): Map<Service, ReplicationRecord> {
  const found = new Map<Service, ReplicationRecord>();
  for (const instance of mirror.list(instanceKind)) {
    const record = instance.spec.replication;
    const service = record && mirror.get(serviceKind, objectKey(ownerPath(instance)));
    if (service && record.serial >= (found.get(service)?.serial ?? 0)) found.set(service, record);
  }
  return found;
}

/** One that is asynchronous, or has one node, is as it was asked to be. */
function lacksSyncReplica({ status }: Service, { syncSet, nodes }: ReplicationRecord): boolean {
  if (!status?.primary || !syncSet || nodes.length < 2) return false;
  return !Object.values(status.instances).some(({ isSynchronous }) => isSynchronous);
}

export function addRoleMetrics(registry: Registry, mirror: Mirror): void {
  const ofServices = (
    name: string,
    help: string,
    read: (service: Service, record: ReplicationRecord) => boolean,
  ): void =>
    sampledGauge(registry, name, help, ['path'], (set) => {
      for (const [service, record] of replicatedIn(mirror))
        set([formatPath(pathOf(service))], read(service, record));
    });
  const instances = (): { labels: string[]; report: Report }[] =>
    [...replicatedIn(mirror).keys()].flatMap((service) =>
      Object.entries(service.status?.instances ?? {}).map(([node, report]) => ({
        labels: [formatPath(pathOf(service)), node],
        report,
      })),
    );
  const ofReplicas = (name: string, help: string, read: (report: Report) => Value): void =>
    sampledGauge(registry, name, help, ['path', 'node'], (set) => {
      for (const { labels, report } of instances()) {
        const value = read(report);
        if (value !== undefined) set(labels, value);
      }
    });

  sampledGauge(
    registry,
    'kedge_instance_role',
    'Whether an instance has this role.',
    ['path', 'node', 'role'],
    (set) => {
      for (const { labels, report } of instances())
        for (const role of roleSchema.options) set([...labels, role], report.role === role);
    },
  );
  ofReplicas(
    'kedge_replica_lag_bytes',
    'How far a replica is behind its primary.',
    ({ lagBytes }) => lagBytes,
  );
  ofReplicas(
    'kedge_replica_synchronous',
    'Whether a replica is synchronous.',
    ({ isSynchronous }) => isSynchronous,
  );
  ofServices(
    'kedge_primary_missing',
    'Whether a replicated service should be up, and has no primary.',
    (service) => !service.status?.primary && isUnavailable(service),
  );
  ofServices(
    'kedge_sync_replica_missing',
    'Whether a primary should have a synchronous replica, and has none.',
    lacksSyncReplica,
  );
}
