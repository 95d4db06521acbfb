import type { Logger } from 'pino';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { PeerServiceDefinition } from '../gen/kedge/peer/v1/peer_service.js';
import { RelayServiceDefinition } from '../gen/kedge/peer/v1/relay_service.js';
import { SyncServiceDefinition } from '../gen/kedge/peer/v1/sync_service.js';
import { AccessServiceDefinition } from '../gen/kedge/v1/access_service.js';
import { ActionServiceDefinition } from '../gen/kedge/v1/action_service.js';
import { ClusterServiceDefinition } from '../gen/kedge/v1/cluster_service.js';
import { ConfigServiceDefinition } from '../gen/kedge/v1/config_service.js';
import { DaemonServiceDefinition } from '../gen/kedge/v1/daemon_service.js';
import { HeartbeatServiceDefinition } from '../gen/kedge/v1/heartbeat_service.js';
import { LogServiceDefinition } from '../gen/kedge/v1/log_service.js';
import { ObjectServiceDefinition } from '../gen/kedge/v1/object_service.js';
import { PoolServiceDefinition } from '../gen/kedge/v1/pool_service.js';
import { RecoveryServiceDefinition } from '../gen/kedge/v1/recovery_service.js';
import { SourceServiceDefinition } from '../gen/kedge/v1/source_service.js';
import { accessService } from './access-service.js';
import { actionService } from './action-service.js';
import { clusterService } from './cluster-service.js';
import { configService } from './config-service.js';
import type { ApiServices } from './context.js';
import { daemonService } from './daemon-service.js';
import { type Gate, peerGate } from './gate.js';
import { heartbeatService, relayService } from './heartbeat-service.js';
import { logService } from './log-service.js';
import { objectService } from './object-service.js';
import { peerService } from './peer-service.js';
import { poolService } from './pool-service.js';
import { recoveryService } from './recovery-service.js';
import { ApiServer } from './server.js';
import { sourceService } from './source-service.js';
import { addStandardServices } from './standard-services.js';
import { syncService } from './sync-service.js';

/** A server with the whole API, not yet listening. */
export function createApiServer(services: ApiServices, gate: Gate, log: Logger): ApiServer {
  const server = new ApiServer(services, gate, log);
  server.add(ObjectServiceDefinition, objectService);
  server.add(ConfigServiceDefinition, configService);
  server.add(ActionServiceDefinition, actionService);
  server.add(LogServiceDefinition, logService);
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
  server.add(ActionServiceDefinition, actionService);
  server.add(LogServiceDefinition, logService);
  return server;
}
