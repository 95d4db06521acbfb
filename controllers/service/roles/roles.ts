import type { Instance, InstanceStatus } from '../../../crds/instance.js';
import type { Request, RequestResult } from '../../../crds/orders.js';
import { isSynchronous, type ReplicationRecord } from '../../../crds/replication.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { own } from '../../../src/util/records.js';
import { describeObstacle, riskOfForcing } from './explain.js';
import { advance, firstRecord, type Order, type Step, successorsOf, whyNotSuccessor } from './machine.js';
import { isActive, type Peer, type Policy, stateIn } from './peers.js';
import { isSyncSettled } from './sync-set.js';

export const isRoleRequest = (request: Pick<Request, 'action'> | undefined): boolean =>
  request?.action === 'switch' || request?.action === 'giveback';

/** They are written together, but an instance that is being deleted keeps the one that it had. */
export function recordAmong(instances: readonly (Instance | undefined)[]): ReplicationRecord | undefined {
  const records = instances.flatMap((instance) => instance?.spec.replication ?? []);
  return records.sort((a, b) => b.term - a.term || b.serial - a.serial)[0];
}

export const policyOf = ({ orchestrate, sync_replicas, min_replicas }: ObjectValues): Policy => ({
  orchestrate,
  syncReplicas: sync_replicas,
  minReplicas: min_replicas,
});

/** The roles of one replicated service, as they follow from one snapshot and its pending request. Pure. */
export class Roles {
  readonly record: ReplicationRecord;
  readonly election: Step['election'];
  /** Why the request cannot be met. */
  readonly refusal: string | undefined;

  /** `isWiped` is for a service whose data has been destroyed by an order, and that is to begin anew. */
  constructor(
    stored: ReplicationRecord | undefined,
    readonly peers: readonly Peer[],
    readonly policy: Policy,
    { request, isWiped }: { request?: Request; isWiped?: boolean } = {},
  ) {
    let record = stored ?? firstRecord(peers);
    if (isWiped && record.phase === 'electing' && record.primary)
      record = { ...firstRecord(peers), term: record.term + 1, serial: record.serial + 1 };
    const order = request && isRoleRequest(request) ? this.#orderFor(record, request) : undefined;
    this.refusal = typeof order === 'string' ? order : undefined;
    const step = advance(record, { peers, policy, order: typeof order === 'string' ? undefined : order });
    [this.record, this.election] = [step.record, step.election];
  }

  /** The node that takes writes. */
  get primary(): string | undefined {
    const { phase, primary, term } = this.record;
    const peer = this.peers.find(({ node }) => node === primary);
    return phase === 'serving' && peer && stateIn(term, peer) === 'primary' ? primary : undefined;
  }

  /** Where a `giveback` would put the role. */
  get preferred(): string | undefined {
    return this.peers.find((peer) => peer.isListed && isActive(peer) && !peer.exclusion)?.node;
  }

  /** The replicas that follow, and that the primary does not yet count as caught up, or as synchronous. */
  get unsynchronized(): string[] {
    const { record } = this;
    const followers = this.peers.find(({ node }) => node === record.primary)?.report?.followers;
    const isBehind = (node: string): boolean =>
      (followers !== undefined && !own(followers, node)?.isStreaming) ||
      (record.syncSet !== undefined && !isSynchronous(record, node));
    return this.peers
      .filter((peer) => stateIn(record.term, peer) === 'following' && isActive(peer) && isBehind(peer.node))
      .map(({ node }) => node);
  }

  /** Whether a replica could take over from a primary that stopped now, as far as any will be able to. */
  get isSettled(): boolean {
    return this.primary !== undefined && isSyncSettled(this.record) && this.unsynchronized.length === 0;
  }

  /** Why no primary can be elected, as sentences. */
  get blockage(): string | undefined {
    return this.election?.type === 'blocked'
      ? describeObstacle(this.election.obstacle, this.record)
      : undefined;
  }

  get riskOfForcing(): string | undefined {
    return this.election?.type === 'blocked' ? riskOfForcing(this.election.obstacle, this.record) : undefined;
  }

  /** Of a switch or a giveback. `report` is the primary's status, if that is about its present spec. */
  resultOf({ id }: Request, report: InstanceStatus | undefined): RequestResult | undefined {
    const error = this.refusal ?? this.blockage;
    if (error) return { id, error };
    const { target, primary: node } = this.record;
    if (!report || target?.requestId !== id || target.askedAt !== undefined) return undefined;
    if (report.failure) return { id, error: `${node}: ${report.message}` };
    if (report.state !== 'idle' || report.serving?.state !== 'ready') return undefined;
    if (node === target.node) return { id };
    const hasFailed = this.peers.some((peer) => peer.node === target.node && peer.hasFailed);
    const why = hasFailed
      ? 'failed to take over; `events` tells why'
      : 'did not show that it has all of the data';
    return { id, error: `${node} is the primary, as ${target.node} ${why}` };
  }

  #orderFor(record: ReplicationRecord, request: Request): Order | string {
    const order = (node: string) => ({ requestId: request.id, node, isForced: request.force === true });
    const accepted = record.target?.requestId === request.id ? record.target : undefined;
    if (accepted && accepted.askedAt === undefined) return order(accepted.node);
    // A promotion that keeps failing is no primary to one who forces another.
    const hasPrimary = record.phase === 'serving' || (record.phase === 'promoting' && !request.force);
    if (request.force && !request.to && !hasPrimary) return 'name the node to promote, with --node';
    const node = accepted?.node ?? this.#nodeFor(record, request, hasPrimary);
    if (!node) return `no replica can take over: ${this.#whyNoSuccessor(record)}`;
    const peer = this.peers.find((one) => one.node === node && one.isListed);
    if (!peer) return `${node} is not one of the service's nodes`;
    if (peer.presence !== 'working') return `${peer.node} is not up`;
    if (hasPrimary && peer.node === record.primary) return order(peer.node);
    // Forcing is for a primary that is gone. One that serves can hand over all that it has.
    return (hasPrimary ? whyNotSuccessor(record, peer, this.peers) : peer.exclusion) ?? order(peer.node);
  }

  #nodeFor(record: ReplicationRecord, { action, to }: Request, hasPrimary: boolean): string | undefined {
    if (action === 'giveback') return this.preferred;
    const others = hasPrimary ? successorsOf(record, this.peers) : this.#replicasOf(record).filter(isActive);
    return to?.[0] ?? others[0]?.node;
  }

  #whyNoSuccessor(record: ReplicationRecord): string {
    const reasons = this.#replicasOf(record).flatMap(
      (peer) => whyNotSuccessor(record, peer, this.peers) ?? [],
    );
    return reasons.join('; ') || 'it has none';
  }

  #replicasOf({ primary }: ReplicationRecord): Peer[] {
    return this.peers.filter(({ isListed, node }) => isListed && node !== primary);
  }
}
