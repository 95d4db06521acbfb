import type { Logger } from 'pino';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { PeerServiceDefinition } from '../gen/kedge/peer/v1/peer_service.js';
import { RelayServiceDefinition } from '../gen/kedge/peer/v1/relay_service.js';
import { SyncServiceDefinition } from '../gen/kedge/peer/v1/sync_service.js';
import { AccessServiceDefinition } from '../gen/kedge/v1/access_service.js';
import { ActionServiceDefinition } from '../gen/kedge/v1/action_service.js';
import { ClusterServiceDefinition } from '../gen/kedge/v1/cluster_service.js';
import { ConfigServiceDefinition } from '../gen/kedge/v1/config_service.js';
import { ControllerServiceDefinition } from '../gen/kedge/v1/controller_service.js';
import { DaemonServiceDefinition } from '../gen/kedge/v1/daemon_service.js';
import { EndpointServiceDefinition } from '../gen/kedge/v1/endpoint_service.js';
import { HeartbeatServiceDefinition } from '../gen/kedge/v1/heartbeat_service.js';
import { LogServiceDefinition } from '../gen/kedge/v1/log_service.js';
import { NotifierServiceDefinition } from '../gen/kedge/v1/notifier_service.js';
import { ObjectServiceDefinition } from '../gen/kedge/v1/object_service.js';
import { PoolServiceDefinition } from '../gen/kedge/v1/pool_service.js';
import { RecoveryServiceDefinition } from '../gen/kedge/v1/recovery_service.js';
import { RolloutServiceDefinition } from '../gen/kedge/v1/rollout_service.js';
import { SourceServiceDefinition } from '../gen/kedge/v1/source_service.js';
import { TaskServiceDefinition } from '../gen/kedge/v1/task_service.js';
import type { ApiServices } from '../operations/context.js';
import { type Gate, peerGate } from './authentication.js';
import { accessService } from './handlers/access.js';
import { actionService } from './handlers/action.js';
import { clusterService } from './handlers/cluster.js';
import { configService } from './handlers/config.js';
import { controllerService } from './handlers/controller.js';
import { daemonService } from './handlers/daemon.js';
import { endpointService } from './handlers/endpoint.js';
import { heartbeatService, relayService } from './handlers/heartbeat.js';
import { logService } from './handlers/log.js';
import { notifierService } from './handlers/notifier.js';
import { objectService } from './handlers/object.js';
import { peerService } from './handlers/peer.js';
import { poolService } from './handlers/pool.js';
import { recoveryService } from './handlers/recovery.js';
import { rolloutService } from './handlers/rollout.js';
import { sourceService } from './handlers/source.js';
import { syncService } from './handlers/sync.js';
import { taskService } from './handlers/task.js';
import { ApiServer } from './server.js';
import { addStandardServices } from './standard-services.js';

/** A server with the whole API, not yet listening. */
export function createApiServer(services: ApiServices, gate: Gate, log: Logger): ApiServer {
  const server = new ApiServer(services, gate, log);
  server.add(ObjectServiceDefinition, objectService);
  server.add(ControllerServiceDefinition, controllerService);
  server.add(ConfigServiceDefinition, configService);
  server.add(ActionServiceDefinition, actionService);
  server.add(LogServiceDefinition, logService);
  server.add(TaskServiceDefinition, taskService);
  server.add(RolloutServiceDefinition, rolloutService);
  server.add(NotifierServiceDefinition, notifierService);
  server.add(EndpointServiceDefinition, endpointService);
  server.add(SourceServiceDefinition, sourceService);
  server.add(AccessServiceDefinition, accessService);
  server.add(DaemonServiceDefinition, daemonService);
  server.add(ClusterServiceDefinition, clusterService);
  server.add(PoolServiceDefinition, poolService);
  server.add(RecoveryServiceDefinition, recoveryService);
  server.add(HeartbeatServiceDefinition, heartbeatService);
  addStandardServices(server.grpc);
  return server;
}

/** A server with what the other nodes ask of this one, and what they forward to it. */
export function createPeerServer(services: ApiServices, cluster: ClusterNode, log: Logger): ApiServer {
  const server = new ApiServer(services, peerGate(cluster), log);
  server.add(SyncServiceDefinition, (api) => syncService(api, cluster));
  server.add(PeerServiceDefinition, peerService);
  server.add(PoolServiceDefinition, poolService);
  server.add(RecoveryServiceDefinition, recoveryService);
  server.add(RelayServiceDefinition, relayService);
  server.add(SourceServiceDefinition, sourceService);
  server.add(ActionServiceDefinition, actionService);
  server.add(LogServiceDefinition, logService);
  server.add(TaskServiceDefinition, taskService);
  return server;
}
