import type { Verdict } from '../../../crds/conditions.js';
import type { InstanceSpec } from '../../../crds/instance.js';
import type { KeywordSpec } from '../../../crds/keywords.js';
import type { Request, RequestResult } from '../../../crds/orders.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { volumeKind } from '../../../crds/volume.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { isStonithSection } from '../../../src/config/keywords/stonith.js';
import { pathOf } from '../../../src/config/language/object-path.js';
import { isEmpty, sameJson } from '../../../src/util/records.js';
import { type Rollout, rollOut } from '../rollout.js';
import type { Affinity } from './affinity.js';
import { isFrozen, isGone, isWorking, type Seat, wasPlaced } from './candidates.js';
import { type Grant, grantFor } from './claims.js';
import { describeChoice, type Placement, place } from './placement.js';
import { leadOf, provisioningOf, sharersOf } from './provisioning.js';
import { carries, type Handout, handOut, resultOf } from './requests.js';

/** How long after a failure a healthy service may use that node again. Sooner could be a merry-go-round. */
export const FAILURE_MEMORY_MS = 10 * 60_000;

type Failure = NonNullable<InstanceSpec['failure']>;

/** What placement is to keep to, beside the object's keywords. */
export interface Ties {
  /** The keywords as they count. */
  values: ObjectValues;
  /** The spec that its instances get. */
  config: KeywordSpec;
  /** Why a node cannot have it. */
  bars: ReadonlyMap<string, string>;
  /** For a volume that goes by its consumers: the nodes on which they ask for it. */
  demand?: string[];
  /** For a volume: what its next placement is numbered. */
  nextTurn?: number;
  /** For a volume: the first start that its data descends from. */
  origin?: string;
  /** Its volume has copies that were written apart. */
  divergence?: Verdict;
  /** What a volume that it needs is stuck on. */
  blockage?: Verdict;
  status?: Pick<ServiceStatus, 'consumers' | 'lastUse' | 'dataOn' | 'olderOn' | 'divergedOn' | 'layout'>;
}

/** All that follows for a service's instances from one snapshot. Pure. */
export class Arrangement {
  readonly placement: Placement;
  readonly rollout: Rollout;
  readonly sharedBy: Record<string, string> | undefined;
  /** Of the latest request. */
  readonly result: RequestResult | undefined;
  /** The seats that the pending request waits for. */
  readonly handout: Handout | undefined;
  readonly #members: Seat[];
  readonly #placed: Seat[];
  readonly #failures: Map<string, Failure>;

  constructor(
    private readonly service: Service,
    readonly ties: Ties,
    readonly seats: Seat[],
    affinities: Affinity[],
    private readonly now: Date,
  ) {
    const { orders, status } = service;
    const { values, bars, demand } = ties;
    const request = status?.request?.id === orders?.request?.id ? undefined : orders?.request;
    this.#members = seats.filter(({ role }) => role !== 'former');
    this.#failures = this.#rememberedFailures();
    const choose = (): Placement =>
      place({
        path: pathOf(service),
        values,
        seats,
        affinities,
        bars,
        demand,
        newRequest: request && !seats.some((seat) => carries(seat, request)) ? request : undefined,
        failures: new Map([...this.#failures].map(([node, { message }]) => [node, message])),
        isRolling: this.#members.some(
          (seat) => this.#runsOldSpec(seat) && isWorking(seat) && !isFrozen(seat),
        ),
      });
    this.placement = choose();
    // With its node lost or without its data, a service is better off trying where it once failed than staying down.
    const isHopeless = (seat: Seat): boolean =>
      this.placement.stuck.has(seat.node) && (isGone(seat) || bars.has(seat.node));
    if (this.#failures.size > 0 && this.#members.some(isHopeless)) {
      this.#failures.clear();
      this.placement = choose();
    }
    this.#placed = this.placement.placed.flatMap((node) => seats.find((seat) => seat.node === node) ?? []);
    this.#noteNewFailures();
    this.sharedBy =
      this.#members.length > 1 || status?.sharedBy ? sharersOf(seats, status?.sharedBy) : undefined;
    const { refusal } = this.placement;
    this.handout =
      request && !refusal
        ? handOut(request, this.#members, this.#placed, Object.values(this.sharedBy ?? {}))
        : undefined;
    this.result = (request && this.#resultOf(request)) ?? status?.request;
    this.rollout = rollOut(
      this.#placed.map((seat) => ({
        name: seat.node,
        object: seat.instance,
        isOutdated: this.#runsOldSpec(seat) && !(request?.node === seat.node && request.action !== 'clear'),
        isSkipped: !isWorking(seat) || isFrozen(seat),
      })),
    );
  }

  get isExclusive(): boolean {
    return this.ties.values.topology === 'failover' && this.#members.length > 1;
  }

  get #needsStonith(): boolean {
    const hasDevice = Object.keys(this.service.spec.resources ?? {}).some(isStonithSection);
    return this.isExclusive && (this.ties.values.stonith || hasDevice);
  }

  /** When the oldest failure may be forgotten, on the wall clock. */
  get forgetsAt(): number {
    return Math.min(...[...this.#failures.values()].map(({ at }) => Date.parse(at) + FAILURE_MEMORY_MS));
  }

  grantOf(seat: Seat): Grant {
    const rules = { isFailover: this.ties.values.topology === 'failover', isExclusive: this.isExclusive };
    return grantFor(seat, this.#placed.includes(seat), this.seats, rules);
  }

  specOf(seat: Seat): InstanceSpec {
    const { kind, metadata } = this.service;
    const before = seat.instance?.spec;
    const isPlaced = this.#placed.includes(seat);
    const config = (this.rollout.heldBack.includes(seat.node) && before?.config) || this.ties.config;
    const { claim, wait } = this.grantOf(seat);
    const hasChoice = this.#members.length > 1;
    const provisioning = provisioningOf(seat, {
      isPlaced,
      lead: leadOf(this.#placed),
      sharedBy: this.sharedBy,
      keepsConfig: sameJson(before?.config, config),
    });
    const { started: _, ...standing } = seat.orders;
    const orders = { ...standing, request: this.#requestOf(seat) };
    return {
      node: seat.node,
      owner: { kind, name: metadata.name, uid: metadata.uid },
      target: isPlaced && this.ties.values.state === 'started' ? 'started' : 'stopped',
      config,
      orders: this.service.orders && orders,
      isSpare: !isPlaced || undefined,
      placedAt:
        isPlaced && hasChoice && !(wasPlaced(seat) && before?.placedAt)
          ? this.now.toISOString()
          : before?.placedAt,
      turn: isPlaced && !(wasPlaced(seat) && before?.turn) ? this.ties.nextTurn : before?.turn,
      origin: this.ties.origin,
      isExclusive: this.isExclusive || undefined,
      needsStonith: this.#needsStonith || undefined,
      claim,
      ...provisioning,
      wait: wait ?? provisioning.wait ?? this.#waitForData(seat),
      failure: this.#failures.get(seat.node),
      lastRuns: claim && !before?.claim && this.isExclusive ? this.#lastRuns() : before?.lastRuns,
    };
  }

  /** A volume with one node needs no claim, so nothing else would keep a consumer from starting it empty. */
  #waitForData({ node }: Seat): InstanceSpec['wait'] {
    const isUnclaimed = this.service.kind === volumeKind.name && !this.isExclusive;
    const bar = isUnclaimed && this.ties.bars.get(node);
    return bar ? { state: 'wait peers', message: `It waits, as ${bar}.` } : undefined;
  }

  /** Only the running instances of a flex service take a change one at a time. */
  #runsOldSpec(seat: Seat): boolean {
    const { values, config } = this.ties;
    const isRunning =
      wasPlaced(seat) &&
      seat.instance?.spec.target === 'started' &&
      !seat.orders.stopped &&
      !seat.orders.hold;
    const rolls = values.topology === 'flex' && values.state === 'started' && this.#members.length > 1;
    return rolls && isRunning && !sameJson(seat.instance?.spec.config, config);
  }

  /** An instance that is created, or returns, after a request has ended must not carry it out. */
  #requestOf(seat: Seat): Request | undefined {
    const request = this.service.orders?.request;
    const kept = request && carries(seat, request) ? seat.instance?.spec.orders?.request : undefined;
    const isAnswered = kept && seat.instance?.status?.request?.id === kept.id;
    if (this.handout) return isAnswered ? kept : this.handout.now.get(seat.node);
    // A switch whose stop has failed must not leave its start to happen at some later time as an order.
    return isAnswered || kept?.action === 'stop' ? kept : undefined;
  }

  #resultOf(request: Request): RequestResult | undefined {
    const { id, action } = request;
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
    for (const seat of this.#members) {
      const { yields, failure } = seat.report ?? {};
      if (!yields || yields === 'shut down' || !wasPlaced(seat) || this.#placed.includes(seat)) continue;
      const message = failure ? `${failure.rid}: ${failure.message}` : yields;
      this.#failures.set(seat.node, {
        message,
        generation: this.service.metadata.generation,
        at: this.now.toISOString(),
      });
    }
  }

  #lastRuns(): Record<string, string> | undefined {
    const runs = this.seats
      .flatMap(({ instance }) => Object.entries(instance?.status?.resources ?? {}))
      .flatMap(([rid, { runs }]) => (runs?.lastAt ? [[rid, runs.lastAt] as const] : []));
    const latest = Object.fromEntries(runs.sort(([, a], [, b]) => Date.parse(a) - Date.parse(b)));
    return isEmpty(latest) ? undefined : latest;
  }
}
