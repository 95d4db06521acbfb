import type { ActiveCondition } from '../../../crds/conditions.js';
import type { Instance, InstanceSpec } from '../../../crds/instance.js';
import type { KeywordSpec } from '../../../crds/keywords.js';
import { type Request, type RequestResult, startsSomething } from '../../../crds/orders.js';
import { isAssignedPrimary } from '../../../crds/replication.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { volumeKind } from '../../../crds/volume.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { isStonithSection } from '../../../src/config/keywords/stonith.js';
import { pathOf } from '../../../src/config/language/object-path.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import { isRoleRequest, policyOf, Roles, recordAmong } from '../roles/roles.js';
import type { Rollout } from '../rollout/rollout.js';
import type { Target } from '../rollout/target.js';
import type { Affinity } from './affinity.js';
import { type Candidate, isGone, wasPlaced } from './candidates.js';
import { type Grant, grantFor } from './claims.js';
import { InstanceRollout } from './instance-rollout.js';
import { instanceFor, removal } from './instances.js';
import { describeChoice, type Placement, place } from './placement.js';
import { leadOf, provisioningOf, sharersOf } from './provisioning.js';
import { carries, type Handout, handOut, resultOf } from './requests.js';
import { canAllPreempt, preemptsFor } from './reservations.js';
import { peerOf } from './role-peers.js';

/** How long after a failure a healthy service may use that node again. Sooner could be a merry-go-round. */
export const FAILURE_MEMORY_MS = 10 * 60_000;

type Failure = NonNullable<InstanceSpec['failure']>;

/** What placement is to keep to, beside the object's keywords. */
export interface Constraints {
  /** The keywords as they count. */
  values: ObjectValues;
  /** The spec that its instances get. */
  config: KeywordSpec;
  /** Why a node cannot have it. */
  exclusions: ReadonlyMap<string, string>;
  /** For a volume that goes by its consumers: the nodes on which they ask for it. */
  demand?: string[];
  /** For a volume: what its next placement is numbered. */
  nextTurn?: number;
  /** For a volume: the first start that its data descends from. */
  origin?: string;
  /** Its volume has copies that were written apart. */
  divergence?: ActiveCondition;
  /** A replicated disk of its own or of its volumes lacks a current copy, or is about to have it back. */
  degradation?: ActiveCondition;
  isResyncing?: boolean;
  /** What a volume that it needs is stuck on. */
  blockage?: ActiveCondition;
  status?: Pick<ServiceStatus, 'consumers' | 'lastUse' | 'dataOn' | 'olderOn' | 'divergedOn' | 'layout'>;
}

/** All that follows for a service's instances from one snapshot. Pure. */
export class Schedule {
  readonly placement: Placement;
  readonly rollout: Rollout;
  /** Of a replicated service. */
  readonly roles: Roles | undefined;
  readonly sharedBy: Record<string, string> | undefined;
  /** Of the latest request. */
  readonly result: RequestResult | undefined;
  /** The candidates that the pending request waits for. */
  readonly handout: Handout | undefined;
  readonly #members: Candidate[];
  readonly #placed: Candidate[];
  readonly #instanceRollout: InstanceRollout;
  readonly #failures: Map<string, Failure>;

  constructor(
    private readonly service: Service,
    readonly constraints: Constraints,
    readonly candidates: Candidate[],
    affinities: Affinity[],
    target: Target,
    private readonly now: Date,
  ) {
    const { orders, status } = service;
    const { values, exclusions, demand } = constraints;
    const pending = status?.request?.id === orders?.request?.id ? undefined : orders?.request;
    // A planned move begins only once the other copy has caught up.
    const awaitsResync =
      pending &&
      constraints.isResyncing &&
      isRoleRequest(pending) &&
      !candidates.some((one) => carries(one, pending));
    const request = awaitsResync ? undefined : pending;
    const isReplicated = values.topology === 'replicated';
    // That moves the role, and no instance.
    const forInstances = isReplicated && isRoleRequest(request) ? undefined : request;
    this.#members = candidates.filter(({ role }) => role !== 'former');
    this.#failures = this.#rememberedFailures();
    this.#instanceRollout = new InstanceRollout(target, constraints.config, values, this.#members);
    const choose = (): Placement =>
      place({
        path: pathOf(service),
        values,
        candidates,
        affinities,
        exclusions,
        demand,
        newRequest:
          forInstances && !candidates.some((candidate) => carries(candidate, forInstances))
            ? request
            : undefined,
        failures: new Map([...this.#failures].map(([node, { message }]) => [node, message])),
        isRolling: this.#instanceRollout.holdsPlacement,
      });
    this.placement = choose();
    // With its node lost or without its data, a service is better off trying where it once failed than staying down.
    const isHopeless = (candidate: Candidate): boolean =>
      this.placement.stuck.has(candidate.node) && (isGone(candidate) || exclusions.has(candidate.node));
    if (!isReplicated && this.#failures.size > 0 && this.#members.some(isHopeless)) {
      this.#failures.clear();
      this.placement = choose();
    }
    this.#placed = this.placement.placed.flatMap(
      (node) => candidates.find((candidate) => candidate.node === node) ?? [],
    );
    this.#noteNewFailures();
    this.roles = isReplicated ? this.#rolesFor(request) : undefined;
    this.sharedBy =
      this.#members.length > 1 || status?.sharedBy ? sharersOf(candidates, status?.sharedBy) : undefined;
    const { refusal } = this.placement;
    this.handout =
      forInstances && !refusal
        ? handOut(forInstances, this.#members, this.#inTurn(forInstances), Object.values(this.sharedBy ?? {}))
        : undefined;
    this.result = (request && this.#resultOf(request)) ?? status?.request;
    this.rollout = this.#instanceRollout.among(this.#placed, forInstances, this.roles);
  }

  get isExclusive(): boolean {
    return this.constraints.values.topology !== 'flex' && this.#members.length > 1;
  }

  /** Why the pending request cannot be met, if that is known before anything is done. */
  get refusal(): string | undefined {
    const isForced = this.service.orders?.request?.force;
    const isFutile = isRoleRequest(this.service.orders?.request) && !isForced;
    return this.placement.refusal ?? this.roles?.refusal ?? (isFutile ? this.roles?.blockage : undefined);
  }

  get #needsStonith(): boolean {
    const hasDevice = Object.keys(this.constraints.config.resources ?? {}).some(isStonithSection);
    return this.isExclusive && (this.constraints.values.stonith || hasDevice);
  }

  /** When the oldest failure may be forgotten, on the wall clock. */
  get forgetsAt(): number {
    return Math.min(...[...this.#failures.values()].map(({ at }) => Date.parse(at) + FAILURE_MEMORY_MS));
  }

  grantOf(candidate: Candidate): Grant {
    const rules = {
      isFailover: this.constraints.values.topology !== 'flex',
      isExclusive: this.isExclusive,
    };
    if (!this.roles) return grantFor(candidate, this.#placed.includes(candidate), this.candidates, rules);
    // Only the role is claimed, and an instance that waits for it runs as a replica meanwhile.
    const isPrimary = isAssignedPrimary(this.roles.record, candidate.node);
    return { claim: grantFor(candidate, isPrimary, this.candidates, rules).claim };
  }

  #rolesFor(request: Request | undefined): Roles {
    const { values } = this.constraints;
    const rankOf = ({ node, role }: Candidate): number =>
      role === 'node' ? this.placement.ranked.indexOf(node) : this.candidates.length;
    const peers = this.candidates
      .toSorted((a, b) => rankOf(a) - rankOf(b))
      .map((one) =>
        peerOf(one, this.#placed.includes(one) && values.state === 'started', this.#failures.has(one.node)),
      );
    const isWiped = this.#members.every(
      ({ orders, report }) => orders.unprovisioned && report?.provisioned === 'false',
    );
    const stored = recordAmong(this.candidates.map(({ instance }) => instance));
    return new Roles(stored, peers, policyOf(values), { request, isWiped });
  }

  /** A primary restarts last. Those that have had their turn stay in front, as the role may move meanwhile. */
  #inTurn(request: Request): Candidate[] {
    if (request.action !== 'restart' || !this.roles) return this.#placed;
    const placeOf = (one: Candidate): number =>
      Number(one.node === this.roles?.record.primary) -
      2 * Number(one.instance?.status?.request?.id === request.id) -
      Number(carries(one, request)) * 2;
    return this.#placed.filter((one) => !isGone(one)).sort((a, b) => placeOf(a) - placeOf(b));
  }

  /** The instances to write. Once there are none, the store holds this schedule. */
  changes(): Instance[] {
    return this.candidates.flatMap(
      (one) =>
        (one.role === 'former'
          ? removal(this.service, one)
          : instanceFor(this.service, one, this.#specOf(one))) ?? [],
    );
  }

  #specOf(candidate: Candidate): InstanceSpec {
    const { kind, metadata } = this.service;
    const before = candidate.instance?.spec;
    const isPlaced = this.#placed.includes(candidate);
    const { config, trial } = this.#instanceRollout.specOf(candidate, isPlaced, this.rollout);
    const { claim, wait } = this.grantOf(candidate);
    const hasChoice = this.#members.length > 1;
    const provisioning = provisioningOf(candidate, {
      isPlaced,
      lead: leadOf(this.#placed),
      isPrimary: this.roles && isAssignedPrimary(this.roles.record, candidate.node),
      sharedBy: this.sharedBy,
      keepsConfig: sameJson(before?.config, config),
    });
    const { started: _, ...standing } = candidate.orders;
    const orders = { ...standing, request: this.#requestOf(candidate) };
    return {
      node: candidate.node,
      owner: { kind, name: metadata.name, uid: metadata.uid },
      target: isPlaced && this.constraints.values.state === 'started' ? 'started' : 'stopped',
      config,
      trial,
      orders: this.service.orders && orders,
      isSpare: !isPlaced || undefined,
      placedAt:
        isPlaced && hasChoice && !(wasPlaced(candidate) && before?.placedAt)
          ? this.now.toISOString()
          : before?.placedAt,
      turn: isPlaced && !(wasPlaced(candidate) && before?.turn) ? this.constraints.nextTurn : before?.turn,
      origin: this.constraints.origin,
      isExclusive: this.isExclusive || undefined,
      needsStonith: this.#needsStonith || undefined,
      isPreemptible: (this.isExclusive && canAllPreempt(this.#members)) || undefined,
      preempts: preemptsFor(candidate, this.candidates),
      claim,
      replication: this.roles?.record,
      ...provisioning,
      wait: wait ?? provisioning.wait ?? this.#waitForData(candidate),
      failure: this.#failures.get(candidate.node),
      lastRuns: claim && !before?.claim && this.isExclusive ? this.#lastRuns() : before?.lastRuns,
    };
  }

  /** A volume with one node needs no claim, so nothing else would keep a consumer from starting it empty. */
  #waitForData({ node }: Candidate): InstanceSpec['wait'] {
    const isUnclaimed = this.service.kind === volumeKind.name && !this.isExclusive;
    const exclusion = isUnclaimed && this.constraints.exclusions.get(node);
    return exclusion ? { state: 'wait peers', message: `It waits, as ${exclusion}.` } : undefined;
  }

  /** An instance that is created, or returns, after a request has ended must not carry it out. */
  #requestOf(candidate: Candidate): Request | undefined {
    const request = this.service.orders?.request;
    const kept =
      request && carries(candidate, request) ? candidate.instance?.spec.orders?.request : undefined;
    const isAnswered = kept && candidate.instance?.status?.request?.id === kept.id;
    if (this.handout) return isAnswered ? kept : this.handout.now.get(candidate.node);
    // A switch whose stop has failed must not leave its start to happen at some later time as an order.
    return isAnswered || kept?.action === 'stop' ? kept : undefined;
  }

  #resultOf(request: Request): RequestResult | undefined {
    const { id, action } = request;
    const primary = this.candidates.find(({ node }) => node === this.roles?.primary);
    if (this.roles && isRoleRequest(request)) return this.roles.resultOf(request, primary?.report);
    if (!this.handout) return { id, error: this.placement.refusal };
    const isUnplaced =
      this.#placed.length === 0 &&
      this.placement.wanted > 0 &&
      ['start', 'restart', 'provision'].includes(action);
    if (isUnplaced && request.node === undefined)
      return {
        id,
        error: `no node can run it. ${[...this.placement.reasons.values()].map(describeChoice).join(' ')}`,
      };
    const missed = request.to?.find((node) => !this.placement.placed.includes(node));
    const result = resultOf(request, this.handout, this.#members);
    // Started replicas are not yet a service that takes writes.
    const awaitsPrimary =
      this.roles && result && !result.error && startsSomething(request) && !request.node && !request.rids;
    if (awaitsPrimary && this.roles?.blockage) return { id, error: this.roles.blockage };
    if (awaitsPrimary && primary?.report?.state !== 'idle') return undefined;
    return missed && !result?.error
      ? { id, error: `it could not stay on ${missed}; \`describe\` tells why` }
      : result;
  }

  /** Any order and any change of the spec makes a new generation, and so a fresh start. */
  #rememberedFailures(): Map<string, Failure> {
    const isHealthy = !this.#members.some(({ report }) => report?.yields);
    const holds = ({ generation, at }: Failure): boolean =>
      generation === this.service.metadata.generation &&
      !(isHealthy && this.now.getTime() >= Date.parse(at) + FAILURE_MEMORY_MS);
    return new Map(
      this.#members.flatMap(({ node, instance }) =>
        instance?.spec.failure && holds(instance.spec.failure) ? [[node, instance.spec.failure]] : [],
      ),
    );
  }

  #noteNewFailures(): void {
    for (const candidate of this.#members) {
      const { yields, failure } = candidate.report ?? {};
      const isLeft = wasPlaced(candidate) && !this.#placed.includes(candidate);
      const hasFailedInRole = candidate.instance?.spec.replication && !this.#failures.has(candidate.node);
      if (!yields || yields === 'shut down' || !(isLeft || hasFailedInRole)) continue;
      const message = failure ? `${failure.rid}: ${failure.message}` : yields;
      this.#failures.set(candidate.node, {
        message,
        generation: this.service.metadata.generation,
        at: this.now.toISOString(),
      });
    }
  }

  #lastRuns(): Record<string, string> | undefined {
    const runs = this.candidates
      .flatMap(({ instance }) => Object.entries(instance?.status?.resources ?? {}))
      .flatMap(([rid, { runs }]) => (runs?.lastAt ? [[rid, runs.lastAt] as const] : []));
    const latest = Object.fromEntries(runs.sort(([, a], [, b]) => Date.parse(a) - Date.parse(b)));
    return isEmpty(latest) ? undefined : latest;
  }
}
