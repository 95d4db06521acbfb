import type { Role } from './caller.js';

/**
 * The least role that each RPC needs, in the namespace of what it touches. `user` is any valid
 * credential. An RPC that is not listed is for root, so a new one is closed until someone opens it.
 */
const LEAST_ROLES = new Map<string, Role | 'user'>([
  ['kedge.v1.AccessService/WhoAmI', 'user'],
  ['kedge.v1.AccessService/GetPublicKeys', 'user'],
  ['kedge.v1.DaemonService/Status', 'guest'],
  ['kedge.v1.DaemonService/Usage', 'guest'],
  // The zone names the services of every namespace.
  ['kedge.v1.DaemonService/DumpDns', 'root'],
  ['kedge.v1.ObjectService/Get', 'guest'],
  ['kedge.v1.ObjectService/List', 'guest'],
  ['kedge.v1.ObjectService/Watch', 'guest'],
  ['kedge.v1.ObjectService/ListKinds', 'user'],
  ['kedge.v1.ConfigService/Select', 'guest'],
  ['kedge.v1.ConfigService/ReadKeywords', 'guest'],
  // For a Config. A Secret's values need admin.
  ['kedge.v1.ConfigService/ReadKey', 'guest'],
  ['kedge.v1.LogService/ReadLogs', 'guest'],
  ['kedge.v1.TaskService/ListRuns', 'guest'],
  ['kedge.v1.TaskService/ReadOutput', 'guest'],
  ['kedge.v1.EndpointService/List', 'guest'],
  ['kedge.v1.EndpointService/Watch', 'guest'],
  ['kedge.v1.RolloutService/History', 'guest'],
  ['kedge.v1.RolloutService/Pause', 'operator'],
  ['kedge.v1.RolloutService/Resume', 'operator'],
  // It changes what runs, as an apply does.
  ['kedge.v1.RolloutService/Undo', 'admin'],
  ['kedge.v1.ActionService/Refresh', 'operator'],
  // Provisioning and destroying need admin.
  ['kedge.v1.ActionService/Act', 'operator'],
  ['kedge.v1.ObjectService/Apply', 'admin'],
  ['kedge.v1.ObjectService/Delete', 'admin'],
  ['kedge.v1.ObjectService/Patch', 'admin'],
  ['kedge.v1.ControllerService/WriteStatus', 'admin'],
  ['kedge.v1.ControllerService/UpdateFinalizers', 'admin'],
  ['kedge.v1.ControllerService/RecordEvent', 'admin'],
  ['kedge.v1.ControllerService/AcquireLease', 'admin'],
  ['kedge.v1.ControllerService/ReleaseLease', 'admin'],
  ['kedge.v1.ConfigService/EditKeywords', 'admin'],
  ['kedge.v1.ConfigService/WriteKeys', 'admin'],
  // On the peer port, as the caller on whose behalf a peer asks. A node that joins shows a token instead.
  ['kedge.peer.v1.PeerService/Admit', 'user'],
  ['kedge.peer.v1.PeerService/TailLogs', 'guest'],
  ['kedge.peer.v1.PeerService/Measure', 'guest'],
  ['kedge.peer.v1.PeerService/Look', 'operator'],
]);

export function leastRoleFor(rpc: string): Role | 'user' {
  return LEAST_ROLES.get(rpc) ?? 'root';
}
