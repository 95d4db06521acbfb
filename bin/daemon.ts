import { ClusterController } from '../controllers/cluster.js';
import { OwnerCollector } from '../controllers/collector.js';
import { CredentialController } from '../controllers/credential.js';
import { DefinitionController } from '../controllers/definition.js';
import { DnsController } from '../controllers/dns/controller.js';
import { ImpliedBackendController } from '../controllers/dns/implied.js';
import { EventController } from '../controllers/event.js';
import { Forecast } from '../controllers/forecast/forecast.js';
import { InstanceController } from '../controllers/instance/controller.js';
import { syncPeersOf } from '../controllers/instance/replication/peers.js';
import { drbdRecordsIn } from '../controllers/instance/volumes/drbd-records.js';
import { AbsenteeController } from '../controllers/membership/absentees.js';
import { MembershipController } from '../controllers/membership/controller.js';
import { FencingController } from '../controllers/membership/fencing.js';
import { GuardSettingsController } from '../controllers/membership/guard-settings.js';
import { NetworkController } from '../controllers/network/controller.js';
import { LocalNetworkController } from '../controllers/network/local.js';
import { NodeController } from '../controllers/node.js';
import { NotifierController } from '../controllers/notifier/controller.js';
import { PoolController } from '../controllers/pool.js';
import { ServiceController } from '../controllers/service/controller.js';
import { objectionOfInstances } from '../controllers/service/order-check.js';
import { Evaluations } from '../controllers/service/scheduling/evaluations.js';
import { RetainedVolumeController } from '../controllers/service/volumes/retained.js';
import { SourceController } from '../controllers/source/controller.js';
import { folderOrigins, gitOrigins } from '../controllers/source/origins.js';
import { SourcePreviewer } from '../controllers/source/preview.js';
import { folderSourceKind, gitSourceKind } from '../crds/source.js';
import { RUNNABLE_KINDS } from '../crds/volume.js';
import { AppFence } from '../src/cluster/fencing/app-fence.js';
import { fenceVaultOf } from '../src/cluster/fencing/fence-vault.js';
import type { ControllerSetting, DaemonOptions } from '../src/daemon/assembly.js';
import { type RunningDaemon, startDaemon } from '../src/daemon/daemon.js';
import { catalog } from './catalog.js';

function serviceControllers({
  evalContexts,
  cluster,
  writes,
}: Pick<ControllerSetting, 'evalContexts' | 'cluster' | 'writes'>): ServiceController[] {
  const evaluations = new Evaluations(catalog);
  return RUNNABLE_KINDS.map(
    (kind) =>
      new ServiceController(kind, catalog, evalContexts, evaluations, writes.vault, (node) =>
        cluster?.loadOf(node),
      ),
  );
}

export function startKedgeDaemon(options: DaemonOptions): Promise<RunningDaemon> {
  return startDaemon(options, {
    catalog,

    nodeControllers({ host, evalContexts, writes, zone, endpoints, cluster, stonith }) {
      const { nodename } = evalContexts.local;
      const peers = syncPeersOf(writes.mirror, cluster);
      const member = cluster && {
        lease: cluster.guard,
        appFence: new AppFence(host.paths, fenceVaultOf(cluster.identity), host.processes),
        node: nodename,
        records: drbdRecordsIn(writes.store),
        key: (purpose: string) => writes.vault.loginKeysFor(purpose)[0] ?? writes.vault.keyFor(purpose),
      };
      const agent = new InstanceController(
        host,
        catalog,
        evalContexts,
        writes.vault,
        peers,
        { zone, endpoints },
        member,
      );
      const controllers = [
        new NodeController(evalContexts, cluster?.identity),
        agent,
        new RetainedVolumeController(host.paths, nodename),
        new DnsController(host, zone, nodename),
        new LocalNetworkController(host, catalog, evalContexts),
        new SourceController(folderSourceKind, folderOrigins, writes, nodename),
        ...(stonith
          ? [new GuardSettingsController(evalContexts), new FencingController(nodename, writes, stonith)]
          : []),
      ];
      return { agent, controllers };
    },

    orderCheck: (setting) => (ordered, reader) =>
      serviceControllers(setting)
        .find(({ kind }) => kind.name === ordered.kind)
        ?.refusalOf(ordered, reader) ??
      objectionOfInstances(ordered, setting.evalContexts.readOnce(reader), catalog),

    forecasts({ host, evalContexts, writes, cluster }) {
      const previewer = new SourcePreviewer(host, writes);
      const loadOf = (node: string) => cluster?.loadOf(node);
      return {
        effectsOf: (objects, reader) =>
          new Forecast(objects, reader, { catalog, evalContexts, loadOf, vault: writes.vault }).effects(),
        previewOf: (source, request, signal) => previewer.preview(source, request, signal),
      };
    },

    leaderControllers: ({ host, evalContexts, writes, cluster }) => [
      new ClusterController(),
      ...serviceControllers({ evalContexts, cluster, writes }),
      new PoolController(catalog, evalContexts),
      new NetworkController(catalog, evalContexts),
      new SourceController(gitSourceKind, gitOrigins(host), writes),
      new ImpliedBackendController(evalContexts),
      new CredentialController(),
      new EventController(),
      new DefinitionController(),
      new OwnerCollector(writes),
      new NotifierController(writes, host.processes),
      ...(cluster
        ? [
            new MembershipController(evalContexts, cluster.identity.etcd ? undefined : cluster.etcd),
            new AbsenteeController(),
          ]
        : []),
    ],
  });
}
