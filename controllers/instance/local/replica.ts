import type { InstanceSpec, ResourceFailure } from '../../../crds/instance.js';
import { isAssignedPrimary, type ReplicationRecord, type Role } from '../../../crds/replication.js';
import { monotonicNow } from '../../../src/util/time.js';
import { type BoundResource, roleOf } from '../model/declared.js';
import type { RoleRecord } from '../model/records.js';
import { holdsRole, isReigning, type RoleFacts, type RoleStep } from '../model/role.js';
import type { Ledger } from '../state/ledger.js';
import type { Observations } from './observations.js';

/** What a replica needs of its instance. */
interface Owner {
  ledger: Ledger;
  observations: Observations;
  spec: InstanceSpec | undefined;
  resources(): BoundResource[];
}

export interface RoleFailure {
  step: RoleStep;
  term: number;
  failure: ResourceFailure;
  count: number;
  /** On the monotonic clock. */
  retryAt: number;
  /** The primary had yet to be promoted, so nothing need be wrong. */
  wasEarly: boolean;
}

const FIRST_DELAY_MS = 250;
const LONGEST_DELAY_MS = 30_000;

/** This node's part in a replicated service: the leader's record, and what has come of it here. */
export class Replica {
  /** What a rewind or a clone that is under way last said. */
  rebuilding: string | undefined;
  #failure: RoleFailure | undefined;
  #inTouchAt: number | undefined;

  constructor(private readonly owner: Owner) {}

  /** The one in the ledger is never older than the one in a spec that was kept on the disk. */
  get record(): ReplicationRecord | undefined {
    return this.owner.ledger.replication;
  }

  /** The resource that replicates, as it was started if it was. */
  get resource(): BoundResource | undefined {
    if (!this.record && !this.owner.ledger.promotion) return undefined;
    const all = this.owner.resources().filter(({ config }) => config.inReplicaSet === 'replicates');
    return all.find(({ config }) => this.owner.ledger.started[config.rid]) ?? all[0];
  }

  get isRunning(): boolean {
    const rid = this.resource?.config.rid;
    return rid !== undefined && this.owner.ledger.started[rid]?.phase === 'started';
  }

  get held(): Readonly<RoleRecord> | undefined {
    const rid = this.resource?.config.rid;
    return rid === undefined ? undefined : this.owner.ledger.started[rid]?.role;
  }

  get isAssignedPrimary(): boolean {
    return isAssignedPrimary(this.record, this.owner.spec?.node);
  }

  /** Nothing unless the resource runs. */
  get facts(): RoleFacts | undefined {
    const { record, resource, held, owner } = this;
    if (!record || !resource || !owner.spec || !this.isRunning) return undefined;
    const { promotion, started } = owner.ledger;
    const isUp = ({ config: { rid } }: BoundResource): boolean => started[rid] !== undefined;
    return {
      node: owner.spec.node,
      record,
      held,
      mayResume:
        resource.driver?.replicates?.canSync === true &&
        promotion?.term === record.term &&
        !promotion.isGivenUp,
      isDisconnected: this.disconnection !== undefined,
      rolesInUse: owner.resources().flatMap((one) => (isUp(one) && roleOf(one)) || []),
    };
  }

  get disconnection(): string | undefined {
    return this.#seen?.disconnection;
  }

  get lagBytes(): number | undefined {
    return this.#seen?.lagBytes;
  }

  /** The role whose resources are to be up. A replica's stay up through an election, and wait for its first data. */
  get activeRole(): Role | undefined {
    const { facts } = this;
    if (!facts) return undefined;
    if (isReigning(facts)) return 'primary';
    if (this.isAssignedPrimary || holdsRole(facts.held) || this.rebuilding) return undefined;
    return facts.held?.phase === 'following' || facts.rolesInUse.includes('replica') ? 'replica' : undefined;
  }

  /** Whether the resource is one of the other role, and so is rightly down. */
  isOffDuty(resource: BoundResource): boolean {
    const role = roleOf(resource);
    return role !== undefined && (role === 'primary') !== this.isAssignedPrimary;
  }

  /** When it was last seen to follow the primary, or to be it. */
  get inTouchAt(): number | undefined {
    return this.#inTouchAt;
  }

  /** Of the last step, while that has not worked since. */
  get failure(): Readonly<RoleFailure> | undefined {
    return this.#failure;
  }

  /** A failed promotion outlasts its term, as each is followed by a new election. */
  retryAtOf(step: RoleStep): number {
    const { failure, record } = this;
    if (failure?.step !== step || (step !== 'promote' && failure.term !== record?.term)) return 0;
    return failure.wasEarly && record?.phase === 'serving' ? 0 : failure.retryAt;
  }

  noteObserved(): void {
    const isFollowing = this.isRunning && this.held?.phase === 'following' && !this.disconnection;
    if (isFollowing) this.#inTouchAt = monotonicNow();
    else if (!this.isRunning) this.#inTouchAt = undefined;
  }

  noteFailure(step: RoleStep, failure: ResourceFailure): void {
    const { term = 0, phase } = this.record ?? {};
    const count = (this.#failure?.step === step ? this.#failure.count : 0) + 1;
    const retryAt = monotonicNow() + Math.min(FIRST_DELAY_MS * 2 ** (count - 1), LONGEST_DELAY_MS);
    this.#failure = {
      step,
      term,
      failure,
      count,
      retryAt,
      wasEarly: step === 'follow' && phase === 'promoting',
    };
  }

  noteSuccess(step: RoleStep): void {
    // Being detached again says nothing of whether the next promotion will work.
    if (step !== 'detach' || this.#failure?.step !== 'promote') this.#failure = undefined;
  }

  /** It says nothing of a new spec. */
  forgetFailure(): void {
    this.#failure = undefined;
  }

  /** An operator may have mended the cause. */
  retryNow(): void {
    if (this.#failure) this.#failure.retryAt = 0;
  }

  get #seen() {
    const rid = this.resource?.config.rid;
    return rid === undefined ? undefined : this.owner.observations.of(rid).replication;
  }
}
