import { currentVerdict } from '../../crds/conditions.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { formatPath } from '../../src/config/object-path.js';
import { type RelationKeyword, relativesOf } from '../../src/config/relations.js';
import type { Reader } from '../../src/runtime/controller.js';
import { objectKey } from '../../src/store/objects.js';
import { own } from '../../src/util/records.js';
import type { Declared } from './declared.js';

export interface Waiting {
  state: string;
  message: string;
}

/** A service whose drivers cannot tell is taken to be up from its start until its stop. */
function availabilityOf(service: Service, node: string | undefined): string {
  const { avail = 'down' } = (node ? own(service.status?.instances, node) : service.status) ?? {};
  if (avail !== 'n/a') return avail;
  const reason = currentVerdict(service)?.reason;
  if (reason === 'Started' || reason === 'Frozen') return 'up';
  return reason === undefined || reason === 'Pending' || reason === 'Stopping' || reason === 'StopFailed'
    ? 'warn'
    : 'down';
}

/** The first parent that is not up, or child that is not down. Reading it makes it an input of the pass. */
export function waitingFor(
  keyword: RelationKeyword,
  declared: Declared | undefined,
  reader: Reader,
): Waiting | undefined {
  for (const { path, node } of declared ? relativesOf(declared.evaluator, keyword) : []) {
    const service = path.kind === serviceKind.short ? reader.get(serviceKind, objectKey(path)) : undefined;
    if (!service) continue;
    const avail = availabilityOf(service, node);
    const name = `${formatPath(path)}${node ? ` on ${node}` : ''}`;
    if (keyword === 'parents' && avail !== 'up')
      return { state: 'wait parents', message: `Waiting for its parent ${name} to be up.` };
    if (keyword === 'children' && (avail === 'up' || avail === 'warn')) {
      return { state: 'wait children', message: `Waiting for its child ${name} to stop.` };
    }
  }
  return undefined;
}
