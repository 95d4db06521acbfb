import { formatPath } from '../config/object-path.js';
import { KedgeError } from '../errors.js';
import type { DaemonServiceDefinition, Usage } from '../gen/kedge/v1/daemon_service.js';
import { StopScope } from '../gen/kedge/v1/daemon_service.js';
import { readUsage } from '../host/procfs.js';
import { VERSION } from '../version.js';
import type { ApiContext } from './context.js';
import type { Handlers } from './server.js';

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

export function daemonService(api: ApiContext, stopDaemon: () => void): Handlers<DaemonServiceDefinition> {
  const startedAt = new Date().toISOString();
  return {
    async status() {
      const revision = String(await api.store.revision());
      return { node: api.site().nodename, pid: process.pid, version: VERSION, startedAt, revision };
    },

    async usage() {
      const services = (await api.agent.processes()).map(({ path, pids }) => usageOf(formatPath(path), pids));
      return { usages: [usageOf('', [process.pid]), ...services] };
    },

    async stop({ scope }, { signal }) {
      const failures =
        scope === StopScope.UNSPECIFIED
          ? []
          : await api.agent.drain(scope === StopScope.ALL_SERVICES ? 'all' : 'own', signal);
      if (failures.length > 0) {
        const advice =
          'the shutdown is called off, and the other services start again; `kedge daemon stop` ends it regardless';
        throw new KedgeError('precondition', [...failures.slice(0, 5), advice].join('\n'));
      }
      setImmediate(stopDaemon);
      return { pid: process.pid };
    },
  };
}
