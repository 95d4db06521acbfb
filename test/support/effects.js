import { currentCondition } from '../../crds/conditions.js';
import { until } from './until.js';

export const data = (kind, name, values, metadata) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name, ...metadata },
  spec: { data: values },
});

const isSettled = ({ phase, reason } = {}) =>
  phase === 'ready' || phase === 'held' || reason === 'RolledBack';

/** By `SERVICE NODE RID`, the processes of a namespace's services, once none of them has work left. */
export async function settledPids(box, namespace) {
  let services;
  await until(async () => {
    services = await box.client.list({ kind: 'svc', namespace });
    return services.every((one) => !one.metadata.deletionTimestamp && isSettled(currentCondition(one)));
  });
  const pids = {};
  for (const { metadata, status } of services)
    for (const [node, { resources = {} }] of Object.entries(status.instances))
      for (const [rid, { info }] of Object.entries(resources))
        if (info?.pid) pids[`${metadata.name} ${node} ${rid}`] = info.pid;
  return pids;
}

/** What has happened between two sets of pids, in the form of `predicted`. */
export function happened(before, after) {
  return Object.keys({ ...before, ...after })
    .filter((place) => before[place] !== after[place])
    .map((place) => `${place} ${before[place] ? (after[place] ? 'RESTART' : 'STOP') : 'START'}`)
    .sort();
}

/** The starts, stops and restarts of apps that the daemon foretells. */
export async function predicted(box, manifests) {
  const documents = manifests.map((manifest) => ({ manifest }));
  const { effects } = await box.client.apply(documents, { dryRun: true, withEffects: true });
  return effects
    .flatMap(({ ref, instances }) =>
      instances.flatMap(({ node, slice, resources }) =>
        resources.map(
          ({ rid, action }) =>
            `${slice || ref.name} ${node} ${rid} ${action.replace('RESOURCE_ACTION_', '')}`,
        ),
      ),
    )
    .filter((line) => / app#\d+ (START|STOP|RESTART)$/.test(line))
    .sort();
}
