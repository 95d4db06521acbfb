// What the package exports. Programs that use it must keep working in every later release.

export {
  type ActiveCondition,
  currentCondition,
  currentVerdict,
  type Verdict,
} from '../../crds/conditions.js';
export type { KedgeObject, Manifest } from '../../crds/meta.js';
export type { Service } from '../../crds/service.js';
export type { Source } from '../../crds/source.js';
export type { User } from '../../crds/user.js';
export { KedgeError } from '../errors.js';
export { Action } from '../gen/kedge/v1/action_service.js';
export { type Endpoint, EndpointRole, EndpointState } from '../gen/kedge/v1/endpoint_service.js';
export {
  type RestoreOptions,
  RestoreOutcome,
  type RestoreResponse,
} from '../gen/kedge/v1/recovery_service.js';
export type { CallOptions } from '../wire/stubs.js';
export {
  type AppliedObject,
  KedgeClient,
  type ListFilter,
  type Ref,
  refOf,
  type WriteOptions,
} from './client.js';
export type { RemoteTarget } from './endpoint.js';
export type { EndpointsEvent } from './endpoint-watch.js';
export type {
  HeartbeatContent,
  HeartbeatEvent,
  HeartbeatFilter,
  HeartbeatLink,
  HeartbeatMessage,
  HeartbeatNode,
  HeartbeatReceipt,
  HeartbeatSession,
} from './heartbeat-types.js';
export type { WatchEvent } from './watch.js';
