import { ClusterController } from '../controllers/cluster.js';
import { CredentialController } from '../controllers/credential.js';
import { DnsController } from '../controllers/dns/controller.js';
import { ImpliedBackendController } from '../controllers/dns/implied.js';
import { EventController } from '../controllers/event.js';
import { InstanceController } from '../controllers/instance/controller.js';
import { syncPeersOf } from '../controllers/instance/replication/peers.js';
import { AbsenteeController } from '../controllers/membership/absentees.js';
import { MembershipController } from '../controllers/membership/controller.js';
import { FencingController } from '../controllers/membership/fencing.js';
import { GuardSettingsController } from '../controllers/membership/guard-settings.js';
import { NetworkController } from '../controllers/network/controller.js';
import { LocalNetworkController } from '../controllers/network/local.js';
import { NodeController } from '../controllers/node.js';
import { PoolController } from '../controllers/pool.js';
import { ServiceController } from '../controllers/service/controller.js';
import { objectionOfInstances } from '../controllers/service/order-check.js';
import { Decisions } from '../controllers/service/scheduling/evaluations.js';
import { RetainedVolumeController } from '../controllers/service/volumes/retained.js';
import { SourceController } from '../controllers/source/controller.js';
import { folderOrigins, gitOrigins } from '../controllers/source/origins.js';
import { folderSourceKind, gitSourceKind } from '../crds/source.js';
import { RUNNABLE_KINDS } from '../crds/volume.js';
import { AppFence } from '../src/cluster/fencing/app-fence.js';
import type { ControllerSetting, DaemonOptions } from '../src/daemon/assembly.js';
import { type RunningDaemon, startDaemon } from '../src/daemon/daemon.js';
import { catalog } from './catalog.js';

function serviceControllers({
  sites,
  cluster,
}: Pick<ControllerSetting, 'sites' | 'cluster'>): ServiceController[] {
  const decisions = new Decisions(catalog);
  return RUNNABLE_KINDS.map(
    (kind) => new ServiceController(kind, catalog, sites, decisions, (node) => cluster?.loadOf(node)),
  );
}

export function startKedgeDaemon(options: DaemonOptions): Promise<RunningDaemon> {
  return startDaemon(options, {
    catalog,

    nodeControllers({ host, sites, writes, zone, cluster, stonith }) {
      const { nodename } = sites.local;
      const peers = syncPeersOf(writes.mirror, cluster);
      const member = cluster && {
        tenure: cluster.guard,
        appFence: new AppFence(host.paths, writes.vault, host.processes),
      };
      const agent = new InstanceController(host, catalog, sites, writes.vault, peers, zone, member);
      const controllers = [
        new NodeController(sites, cluster?.identity),
        agent,
        new RetainedVolumeController(host.paths, nodename),
        new DnsController(host, zone, nodename),
        new LocalNetworkController(host, catalog, sites),
        new SourceController(folderSourceKind, folderOrigins, writes, nodename),
        ...(stonith
          ? [new GuardSettingsController(sites), new FencingController(nodename, writes, stonith)]
          : []),
      ];
      return { agent, controllers };
    },

    orderCheck: (setting) => (ordered, reader) =>
      serviceControllers(setting)
        .find(({ kind }) => kind.name === ordered.kind)
        ?.refusalOf(ordered, reader) ??
      objectionOfInstances(ordered, setting.sites.readOnce(reader), catalog),

    leaderControllers: ({ host, sites, writes, cluster }) => [
      new ClusterController(),
      ...serviceControllers({ sites, cluster }),
      new PoolController(catalog, sites),
      new NetworkController(catalog, sites),
      new SourceController(gitSourceKind, gitOrigins(host), writes),
      new ImpliedBackendController(sites),
      new CredentialController(),
      new EventController(),
      ...(cluster
        ? [
            new MembershipController(sites, cluster.identity.etcd ? undefined : cluster.etcd),
            new AbsenteeController(),
          ]
        : []),
    ],
  });
}
