import { KedgeError } from '../errors.js';
import type { DaemonServiceDefinition } from '../gen/kedge/v1/daemon_service.js';
import { StopScope } from '../gen/kedge/v1/daemon_service.js';
import { VERSION } from '../version.js';
import type { ApiContext } from './context.js';
import type { Handlers } from './server.js';

export function daemonService(api: ApiContext, stopDaemon: () => void): Handlers<DaemonServiceDefinition> {
  const startedAt = new Date().toISOString();
  return {
    async status() {
      const revision = String(await api.store.revision());
      return { node: api.site().nodename, pid: process.pid, version: VERSION, startedAt, revision };
    },

    async stop({ scope }, { signal }) {
      const failures =
        scope === StopScope.UNSPECIFIED
          ? []
          : await api.agent.drain(scope === StopScope.ALL_SERVICES ? 'all' : 'own', signal);
      if (failures.length > 0) {
        const advice = 'the daemon stays, and keeps trying; `kedge daemon stop` ends it regardless';
        throw new KedgeError('precondition', [...failures.slice(0, 5), advice].join('\n'));
      }
      setImmediate(stopDaemon);
      return { pid: process.pid };
    },
  };
}
