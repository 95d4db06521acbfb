import { currentCondition } from '../../../crds/conditions.js';
import type { InstanceReport, ResourceStatus } from '../../../crds/instance.js';
import { nodeKind } from '../../../crds/node.js';
import type { Service } from '../../../crds/service.js';
import { blockingParentOf } from '../../../crds/service.js';
import { runnableKind, volumeKind } from '../../../crds/volume.js';
import { formatPath } from '../../../src/config/language/object-path.js';
import { type RelationKeyword, relativesOf } from '../../../src/config/relations.js';
import { bootId } from '../../../src/host/system/procfs.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { objectKey } from '../../../src/store/objects.js';
import { own } from '../../../src/util/records.js';
import type { Waiting } from '../model/action-rules.js';
import { bootMarkOf } from '../model/boot-mark.js';
import type { Declared } from '../model/declared.js';

const WAITS: Record<RelationKeyword, (avail: string, name: string) => Waiting | false> = {
  parents: (avail, name) =>
    avail !== 'up' && { state: 'wait parents', message: `Waiting for its parent ${name} to be up.` },
  children: (avail, name) =>
    ['up', 'warn'].includes(avail) && {
      state: 'wait children',
      message: `Waiting for its child ${name} to stop.`,
    },
};

/** It looks up although its `ready` probe fails, or because a resource that has yet to start cannot tell its status. */
function isOnlySeeminglyUp({ state, resources }: InstanceReport): boolean {
  if (Object.values(resources).some(({ ready, optional }) => ready === false && !optional)) return true;
  const isUntold = ({ status, optional, disable, runs }: ResourceStatus): boolean =>
    status === 'n/a' && !optional && !disable && !runs;
  return (
    ['starting', 'start failed', 'provisioning', 'provision failed'].includes(state) &&
    Object.values(resources).some(isUntold)
  );
}

/** A service whose drivers cannot tell is taken to be up from its start until its stop. */
function availabilityOf(service: Service, node: string | undefined): string {
  const report = node ? own(service.status?.instances, node) : undefined;
  const { avail = 'down' } = (node ? report : service.status) ?? {};
  const reports = report ? [report] : Object.values(service.status?.instances ?? {});
  const upOnes = reports.filter((one) => one.avail === 'up');
  if (avail === 'up' && upOnes.length > 0 && upOnes.every(isOnlySeeminglyUp)) return 'warn';
  if (avail !== 'n/a') return avail;
  if (report?.placement && !report.holding) return 'down';
  const reason = currentCondition(service)?.reason;
  const serves = reason !== undefined && reports.some(({ serving }) => serving?.state === 'ready');
  if (reason === 'Started' || reason === 'Frozen' || serves) return 'up';
  return reason === undefined || reason === 'Pending' || reason === 'Stopping' || reason === 'StopFailed'
    ? 'warn'
    : 'down';
}

/** After a power loss, a status says what ran before, until each instance has reported anew. */
function ranInEarlierBoot(
  service: Service,
  on: string | undefined,
  here: string | undefined,
  reader: Reader,
): boolean {
  const running = Object.entries(service.status?.instances ?? {}).filter(
    ([node, { avail, serving }]) => (on ?? node) === node && (avail === 'up' || serving),
  );
  const isPast = ([node, { boot }]: (typeof running)[number]): boolean => {
    const present =
      node === here ? bootId() : reader.get(nodeKind, objectKey({ name: node }))?.status?.bootId;
    return Boolean(boot && present && boot !== bootMarkOf(present));
  };
  return running.length > 0 && running.every(isPast);
}

/** A parent that waits for one of its own passes that one's fate on. */
function hindranceOf(parent: Service): Waiting['parentIs'] {
  const { phase, reason } = currentCondition(parent) ?? {};
  if (phase === 'stalled') return 'failed';
  if (phase === 'reconciling') return blockingParentOf(parent);
  // A Volume that nothing uses is started by its next consumer.
  const isLeftDown = phase === 'held' || (reason === 'Stopped' && parent.kind !== volumeKind.name);
  return isLeftDown ? 'stopped' : undefined;
}

/**
 * The first parent that is not up, or child that is not down. Reading it makes it an input of the pass.
 * With `onlyOn`, the relatives on other nodes do not count.
 */
export function waitingFor(
  keyword: RelationKeyword,
  declared: Declared | undefined,
  reader: Reader,
  onlyOn?: string,
): Waiting | undefined {
  const relatives = declared ? relativesOf(declared.evaluator, keyword) : [];
  for (const { path, node } of relatives.filter(({ node }) => !onlyOn || (node ?? onlyOn) === onlyOn)) {
    const kind = runnableKind(path.kind);
    const service = kind && reader.get(kind, objectKey(path));
    if (!service) continue;
    const [on, here] = [node ?? onlyOn, declared?.evaluator.evalContext.nodename];
    const isPast = keyword === 'parents' && ranInEarlierBoot(service, on, here, reader);
    const waiting = WAITS[keyword](
      isPast ? 'down' : availabilityOf(service, on),
      `${formatPath(path)}${node ? ` on ${node}` : ''}`,
    );
    if (waiting) return keyword === 'parents' ? { ...waiting, parentIs: hindranceOf(service) } : waiting;
  }
  return undefined;
}
