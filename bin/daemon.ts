import { ClusterController } from '../controllers/cluster.js';
import { EventController } from '../controllers/event.js';
import { InstanceController } from '../controllers/instance/controller.js';
import { NodeController } from '../controllers/node.js';
import { ServiceController } from '../controllers/service/controller.js';
import { type DaemonOptions, type RunningDaemon, startDaemon } from '../src/daemon/daemon.js';
import { catalog } from './catalog.js';

export function startKedgeDaemon(options: DaemonOptions): Promise<RunningDaemon> {
  return startDaemon(options, {
    catalog,
    controllers({ host, sites, vault }) {
      const agent = new InstanceController(host, catalog, sites, vault);
      const node = new NodeController(sites.local.nodename);
      return {
        agent,
        controllers: [
          new ClusterController(),
          node,
          new ServiceController(catalog, sites),
          agent,
          new EventController(),
        ],
      };
    },
  });
}
