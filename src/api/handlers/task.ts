import type { Service } from '../../../crds/service.js';
import type { RunRecord } from '../../../crds/task-run.js';
import { describeObject, pathOf } from '../../config/language/object-path.js';
import { KedgeError, messageOf } from '../../errors.js';
import {
  type ListRunsRequest,
  type TaskRun,
  TaskServiceDefinition,
} from '../../gen/kedge/v1/task_service.js';
import type { ApiContext } from '../../operations/context.js';
import { assertHasInstance, instancesOf, nodeRunning } from '../../operations/instances.js';
import { serviceAt } from '../../operations/orders/place-order.js';
import { quoted } from '../../util/text.js';
import { isUnimplemented } from '../../wire/errors.js';
import { PEER_TIMEOUT_MS, peerAt } from '../forwarding.js';
import type { Handlers } from '../server.js';

function messageFor(node: string, record: RunRecord): TaskRun {
  const { id, rid, startedAt, result, exitCode, signal = '', cause = '', isScheduled } = record;
  const until = result === 'running' ? Date.now() : record.endedAt;
  const times = {
    startedAt: new Date(startedAt).toISOString(),
    durationMs: until && Math.max(until - startedAt, 0),
  };
  return { id, rid, node, ...times, result, exitCode, signal, cause, isScheduled };
}

async function runsOn(
  api: ApiContext,
  service: Service,
  request: ListRunsRequest,
  signal: AbortSignal,
): Promise<TaskRun[]> {
  const peer = peerAt(api, request.node, TaskServiceDefinition);
  if (peer) return (await peer.listRuns(request, { signal, timeoutMs: PEER_TIMEOUT_MS })).runs;
  return api.agent.runHistory(pathOf(service)).runs.map((record) => messageFor(request.node, record));
}

export function taskService(api: ApiContext): Handlers<TaskServiceDefinition> {
  return {
    async listRuns({ ref, node: named }, { signal }) {
      const service = await serviceAt(api, ref);
      if (named) assertHasInstance(api, service, named);
      const nodes = named ? [named] : instancesOf(api, service).map(({ spec }) => spec.node);
      const unheard: Record<string, string> = {};
      const lists = nodes.map((node) =>
        runsOn(api, service, { ref, node }, signal).catch((error: unknown) => {
          unheard[node] = isUnimplemented(error) ? 'its version of Kedge keeps none' : messageOf(error);
          return [];
        }),
      );
      const runs = (await Promise.all(lists)).flat();
      return { runs: runs.sort((a, b) => Date.parse(a.startedAt) - Date.parse(b.startedAt)), unheard };
    },

    async readOutput({ ref, id, node: named }, { signal }) {
      const service = await serviceAt(api, ref);
      const node = nodeRunning(api, service, named);
      const peer = peerAt(api, node, TaskServiceDefinition);
      if (peer) return peer.readOutput({ ref, id, node }, { signal });
      const output = await api.agent.runHistory(pathOf(service)).outputOf(id);
      if (output) return output;
      throw new KedgeError('not-found', `${node} keeps no run ${quoted(id)} of ${describeObject(service)}`);
    },
  };
}
