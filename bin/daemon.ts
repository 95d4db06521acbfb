import { ClusterController } from '../controllers/cluster.js';
import { CredentialController } from '../controllers/credential.js';
import { EventController } from '../controllers/event.js';
import { InstanceController } from '../controllers/instance/controller.js';
import { NodeController } from '../controllers/node.js';
import { ServiceController } from '../controllers/service/controller.js';
import { SourceController } from '../controllers/source/controller.js';
import { folderOrigins, gitOrigins } from '../controllers/source/origins.js';
import { folderSourceKind, gitSourceKind } from '../crds/source.js';
import { type DaemonOptions, type RunningDaemon, startDaemon } from '../src/daemon/daemon.js';
import { catalog } from './catalog.js';

export function startKedgeDaemon(options: DaemonOptions): Promise<RunningDaemon> {
  return startDaemon(options, {
    catalog,
    controllers({ host, sites, writes }) {
      const agent = new InstanceController(host, catalog, sites, writes.vault);
      const controllers = [
        new ClusterController(),
        new NodeController(sites.local.nodename),
        new ServiceController(catalog, sites),
        agent,
        new SourceController(gitSourceKind, gitOrigins(host), writes),
        new SourceController(folderSourceKind, folderOrigins, writes),
        new CredentialController(),
        new EventController(),
      ];
      return { agent, controllers };
    },
  });
}
