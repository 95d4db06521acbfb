import { KedgeError } from '../errors.js';
import type { HeartbeatServiceDefinition } from '../gen/kedge/v1/heartbeat_service.js';
import { settlesWithin } from '../util/time.js';
import type { ResourceState } from '../wire/heartbeat/resource-state.js';
import { type CallOptions, DEFAULT_TIMEOUT_MS, type Stubs } from '../wire/stubs.js';
import { modeOf, OpenSession } from './heartbeat-session.js';
import type { HeartbeatFilter, HeartbeatLink, HeartbeatNode, HeartbeatSession } from './heartbeat-types.js';

/** Group messages, and news of nodes and links (docs/heartbeat.md). */
export class HeartbeatClient {
  /** `rpc` has the calls as they are on the wire. */
  constructor(readonly rpc: Stubs<HeartbeatServiceDefinition>) {}

  /** With no group, the client is a casual one. The options bear on signing on, and not on the session. */
  async signOn(
    { group, filter = 'default' }: { group?: string; filter?: HeartbeatFilter } = {},
    { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions = {},
  ): Promise<HeartbeatSession> {
    const aborter = new AbortController();
    const responses = this.rpc.signOn({ group, filter: modeOf(filter) }, { signal: aborter.signal });
    try {
      const first = responses.next();
      if (!(await settlesWithin(first, timeoutMs, signal)))
        throw new KedgeError('timeout', 'the daemon did not answer in time');
      const signedOn = (await first).value?.signedOn;
      if (!signedOn) throw new KedgeError('internal', 'the daemon gave no client id');
      return new OpenSession(this.rpc, signedOn, responses, aborter);
    } catch (error) {
      aborter.abort();
      throw error;
    }
  }

  async nodes(options?: CallOptions): Promise<HeartbeatNode[]> {
    return (await this.rpc.listNodes({}, options)).nodes as HeartbeatNode[];
  }

  /** The links between the daemon's node and this one. */
  async links(node: string, options?: CallOptions): Promise<HeartbeatLink[]> {
    return (await this.rpc.listLinks({ node }, options)).links as HeartbeatLink[];
  }

  /** `logFacility` is -1 if the node does not log to syslog. */
  parameters(
    options?: CallOptions,
  ): Promise<{ node: string; deadtimeMs: number; keepaliveMs: number; logFacility: number }> {
    return this.rpc.getParameters({}, options);
  }

  async parameter(name: string, options?: CallOptions): Promise<string> {
    return (await this.rpc.getParameter({ name }, options)).value;
  }

  /** Gives nothing if there is no failover service. */
  async resourceState(options?: CallOptions): Promise<ResourceState | undefined> {
    const { state } = await this.rpc.getResourceState({}, options);
    return state ? (state as ResourceState) : undefined;
  }
}
