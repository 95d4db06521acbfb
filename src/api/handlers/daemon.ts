import { loadavg } from 'node:os';
import { KedgeError } from '../../errors.js';
import { type DaemonServiceDefinition, StopScope } from '../../gen/kedge/v1/daemon_service.js';
import type { ApiContext } from '../../operations/context.js';
import { emptyThisNode, stepOut } from '../../operations/nodes/handover.js';
import { VERSION } from '../../version.js';
import type { Handlers } from '../server.js';
import { readUsages } from '../usage.js';

/** Keeps each message of a dump far below gRPC's limit. */
const RECORDS_A_MESSAGE = 1000;

export function daemonService(api: ApiContext): Handlers<DaemonServiceDefinition> {
  return {
    async status() {
      const {
        listening,
        daemon: { startedAt, metricsAddress, webhookAddress },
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
        webhookAddress,
        ...listener,
      };
    },

    usage: ({ allNodes }, { signal }) => readUsages(api, allNodes, signal),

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
