import { loadavg } from 'node:os';
import { findKind } from '../../../crds/index.js';

import { formatPath } from '../../config/language/object-path.js';
import { KedgeError } from '../../errors.js';
import { type DaemonServiceDefinition, StopScope, type Usage } from '../../gen/kedge/v1/daemon_service.js';
import { readUsage } from '../../host/system/procfs.js';
import type { ApiContext } from '../../operations/context.js';
import { emptyThisNode, stepOut } from '../../operations/nodes/handover.js';
import { VERSION } from '../../version.js';
import type { Handlers } from '../server.js';

/** Keeps each message of a dump far below gRPC's limit. */
const RECORDS_A_MESSAGE = 1000;

function usageOf(path: string, pids: readonly number[]): Usage {
  const usages = pids.flatMap((pid) => readUsage(pid) ?? []);
  const total = (field: 'cpuSeconds' | 'residentBytes'): number =>
    usages.reduce((sum, usage) => sum + usage[field], 0);
  return {
    path,
    processes: usages.length,
    cpuSeconds: total('cpuSeconds'),
    residentBytes: total('residentBytes'),
  };
}

export function daemonService(api: ApiContext): Handlers<DaemonServiceDefinition> {
  return {
    async status() {
      const {
        listening,
        daemon: { startedAt, metricsAddress },
      } = api;
      const listener = { listenAddress: listening()?.address, listensByFlag: listening()?.isFlag };
      // A member must answer while etcd does not.
      const revision = String(api.cluster ? api.mirror.revision : await api.store.revision());
      return {
        node: api.evalContext().nodename,
        pid: process.pid,
        version: VERSION,
        startedAt,
        revision,
        loadAverage: loadavg()[2],
        metricsAddress,
        ...listener,
      };
    },

    async usage() {
      const visible = (await api.agent.processes()).filter(({ path }) =>
        api.caller.has('guest', path.namespace, findKind(path.kind)?.name),
      );
      return {
        usages: [
          usageOf('', [process.pid]),
          ...visible.map(({ path, pids }) => usageOf(formatPath(path), pids)),
        ],
      };
    },

    async *dumpDns() {
      if (api.mirror.revision === 0)
        throw new KedgeError(
          'precondition',
          'the daemon has yet to read the store; ask again once etcd is back',
        );
      const records = api.zone.index.list();
      for (let start = 0; start < records.length; start += RECORDS_A_MESSAGE)
        yield { records: records.slice(start, start + RECORDS_A_MESSAGE) };
    },

    async stop({ scope }, { signal }) {
      const message = `The daemon was told to ${scope === StopScope.UNSPECIFIED ? 'stop' : 'shut down'}.`;
      api.events.record(
        { kind: 'Node', metadata: { name: api.evalContext().nodename } },
        { type: 'Normal', reason: 'Ordered', message },
        api.caller.name,
      );
      const advice =
        'the shutdown is called off, and the other services start again; `kedge daemon stop` ends it regardless';
      if (scope !== StopScope.UNSPECIFIED)
        await emptyThisNode(api, scope === StopScope.ALL_SERVICES ? 'all' : 'own', advice, signal);
      const leaving = scope === StopScope.ALL_SERVICES ? api.cluster : undefined;
      if (leaving) await stepOut(leaving);
      setImmediate(() => api.daemon.stop(leaving && (() => leaving.stopCompanions())));
      return { pid: process.pid };
    },
  };
}
