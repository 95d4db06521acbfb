import type { ActiveCondition } from '../../crds/conditions.js';
import { drbdResourceKind } from '../../crds/drbd-resource.js';
import { instanceKind, leftoversOf } from '../../crds/instance.js';
import type { Kind } from '../../crds/kind.js';
import { membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { poolKind } from '../../crds/pool.js';
import { retainedVolumeKind } from '../../crds/retained-volume.js';
import { revisionKind } from '../../crds/revision.js';
import { SERVICE_FINALIZER, type Service, type ServiceStatus, serviceKind } from '../../crds/service.js';
import { RUNNABLE_KINDS, volumeKind } from '../../crds/volume.js';
import { memberOf } from '../../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import type { Catalog } from '../../src/config/catalog.js';
import type { ObjectValues } from '../../src/config/keywords/object.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import { pathOf } from '../../src/config/language/object-path.js';
import { messageOf } from '../../src/errors.js';
import type { HostLoad } from '../../src/host/system/load.js';
import { revisionsOf } from '../../src/operations/objects/revisions.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  type Reader,
  stalled,
} from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { DATA_KINDS } from '../../src/secrets/data-reader.js';
import type { Vault } from '../../src/secrets/vault.js';
import { markedForDeletion, objectKey, preconditionOn, withoutFinalizer } from '../../src/store/objects.js';
import type { Precondition } from '../../src/store/store.js';
import { sameJson } from '../../src/util/records.js';
import { instanceKey } from '../instance-facts.js';
import { rollBackIfFailed, rolloutNews } from './rollout/outcome.js';
import type { Rollout } from './rollout/rollout.js';
import { targetOf } from './rollout/target.js';
import { Scaler } from './scaler.js';
import { readAffinities } from './scheduling/affinity.js';
import {
  type Candidate,
  candidatesOf,
  isLeftOnPurpose,
  nodeStateOf,
  wasPlaced,
} from './scheduling/candidates.js';
import { amongNodes, type Evaluations } from './scheduling/evaluations.js';
import { isAbandoned, removal, withOrdersOnly } from './scheduling/instances.js';
import { type Constraints, Schedule } from './scheduling/schedule.js';
import { nextOverdueAt } from './status/overdue.js';
import { roleNews } from './status/roles.js';
import { serviceStatus } from './status/status.js';
import { withTasksAsConfigured } from './status/unheard-tasks.js';
import { constraintsOf } from './volumes/constraints.js';
import { retainedOf, retentionOf } from './volumes/retained.js';

const FIRST_STATUS_MS = 5000;
/** Timers are monotonic and schedules follow the wall clock, so a long wait is checked this often. */
const CLOCK_CHECK_MS = 10 * 60_000;

/** The nodes that may run services. */
export function workersOf(evalContext: EvalContext, pass: Reader): string[] {
  const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
  return evalContext.members.filter(
    (node) => !membership || (memberOf(membership, node) && !memberOf(membership, node)?.isWitness),
  );
}

async function finalize(service: Service, pass: Pass): Promise<Outcome> {
  const retention = service.kind === volumeKind.name ? retentionOf(service, pass) : [];
  const history = revisionsOf(service, pass).map(markedForDeletion);
  await pass.write(...history, ...retention, withoutFinalizer(service, SERVICE_FINALIZER));
  pass.record(service, { type: 'Normal', reason: 'Deleted', message: 'Deleted.' });
  return done;
}

/** Places each Service or Volume, gives it an Instance on each of its nodes, and folds their statuses into its own. */
export class ServiceController implements Controller {
  readonly name: string;
  readonly reads = [
    instanceKind,
    membershipKind,
    poolKind,
    retainedVolumeKind,
    drbdResourceKind,
    revisionKind,
    ...DATA_KINDS,
    ...RUNNABLE_KINDS,
    ...EVAL_CONTEXT_KINDS,
  ];
  readonly writes;
  readonly passTimeoutMs = 60_000;
  readonly #evaluations: Evaluations;

  constructor(
    readonly kind: Kind<Service>,
    private readonly catalog: Catalog,
    private readonly evalContexts: EvalContextReader,
    evaluations: Evaluations,
    private readonly vault: Vault,
    private readonly loadOf: (node: string) => Partial<HostLoad> | undefined = () => undefined,
  ) {
    this.name = kind.name.toLowerCase();
    this.writes = [
      { kind: instanceKind, part: 'object', among: kind.name },
      { kind, part: 'status' },
      { kind: retainedVolumeKind, part: 'object', among: kind.name },
      { kind: revisionKind, part: 'object', among: kind.name },
    ] as const;
    this.#evaluations = evaluations;
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const service = pass.get(this.kind, key);
    if (!service) {
      this.#evaluations.forget(this.kind.name, key);
      return done;
    }
    const evalContext = this.evalContexts.read(pass);
    const workers = workersOf(evalContext, pass);
    const isDeleted = service.metadata.deletionTimestamp !== undefined;
    const { values, problem } = isDeleted
      ? {}
      : amongNodes(this.#evaluations.of(service, evalContext), workers);
    const isScaler = values?.scale !== undefined && !values.scaler_slave && this.kind === serviceKind;
    const placeable = isScaler || problem ? undefined : values;
    const candidatesNow = (): Candidate[] =>
      this.#candidatesOf(service, placeable, { evalContext, workers }, pass);

    // Its slices run the same workload, so they go before it is placed itself.
    const shrinking = !isScaler && service.status?.slices && (isDeleted || placeable);
    const unscaled = shrinking && (await this.#scale(service, undefined, pass));
    if (unscaled) return unscaled;
    if (placeable) return this.#place(service, placeable, candidatesNow, evalContext, pass);

    await this.#withdraw(service, candidatesNow(), isDeleted || values !== undefined, pass);
    const candidates = candidatesNow();
    if (candidates.some(({ instance }) => instance) || problem)
      return this.#report(service, candidates, { problem }, pass);
    return isDeleted ? finalize(service, pass) : ((await this.#scale(service, values, pass)) ?? done);
  }

  async #place(
    service: Service,
    values: ObjectValues,
    candidatesNow: () => Candidate[],
    evalContext: EvalContext,
    pass: Pass,
  ): Promise<Outcome> {
    const schedule = await this.#applySchedule(service, values, candidatesNow, evalContext, pass);
    if (typeof schedule === 'string') {
      const problem: ActiveCondition = { phase: 'stalled', reason: 'NoPool', message: schedule };
      return this.#report(service, candidatesNow(), { problem }, pass);
    }
    if (await this.#rollBackIfFailed(service, schedule.rollout, pass)) return again(0);
    const outcome = await this.#report(service, schedule.candidates, { schedule }, pass);
    // Once the Volume's own status says where the data is, the record would only go out of date.
    const retained = this.kind === volumeKind ? retainedOf(service, pass) : undefined;
    if (retained && sameJson(service.status?.lastUse, schedule.constraints.status?.lastUse) && service.status)
      await pass.write(markedForDeletion(retained));
    return outcome;
  }

  /** Why placement would refuse the request of a service that is not stored yet, if it would. */
  refusalOf(service: Service, reader: Reader): string | undefined {
    const evalContext = this.evalContexts.readOnce(reader);
    const workers = workersOf(evalContext, reader);
    const { values, problem } = amongNodes(this.#evaluations.of(service, evalContext), workers);
    if (!values || problem || values.scale !== undefined) return undefined;
    const schedule = this.scheduleOf(service, values, evalContext, reader);
    return typeof schedule === 'string' ? undefined : schedule.refusal;
  }

  /** For a service that need not be stored. A text is why there is no schedule. */
  scheduleOf(
    service: Service,
    values: ObjectValues,
    evalContext: EvalContext,
    reader: Reader,
  ): Schedule | string {
    const workers = workersOf(evalContext, reader);
    const candidates = this.#candidatesOf(service, values, { evalContext, workers }, reader);
    const planned = this.#plan(service, values, candidates, evalContext, reader);
    return typeof planned === 'string' ? planned : planned.schedule;
  }

  #candidatesOf(
    service: Service,
    values: ObjectValues | undefined,
    { evalContext, workers }: { evalContext: EvalContext; workers: string[] },
    pass: Reader,
  ): Candidate[] {
    const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    return candidatesOf(service, values, {
      members: evalContext.members,
      workers,
      disabledOn: values && this.#evaluations.of(service, evalContext).disabledOn,
      instanceOn: (node) => pass.get(instanceKind, instanceKey(pathOf(service), node)),
      stateOf: (node) => ({
        ...nodeStateOf(node, pass.get(nodeKind, objectKey({ name: node })), membership),
        ...this.loadOf(node),
      }),
    });
  }

  /** The preconditions hold for as long as what it has an affinity with stays put. A text is why there is no schedule. */
  #plan(
    service: Service,
    values: ObjectValues,
    candidates: Candidate[],
    evalContext: EvalContext,
    reader: Reader,
  ): { schedule: Schedule; preconditions: Precondition[] } | string {
    const evaluationOf = (other: Service) => this.#evaluations.of(other, evalContext);
    const { affinities, preconditions } = readAffinities(
      service,
      (other) => evaluationOf(other).values,
      evalContext.members,
      reader,
    );
    let constraints: Constraints;
    try {
      constraints = constraintsOf(service, { ...evaluationOf(service), values }, candidates, {
        reader,
        evalContext,
        catalog: this.catalog,
        evaluationOf,
      });
    } catch (error) {
      return `It cannot be laid out, as ${messageOf(error)}.`;
    }
    const target = targetOf(service, { ...evaluationOf(service), values }, reader, this.vault);
    return {
      schedule: new Schedule(service, constraints, candidates, affinities, target, new Date()),
      preconditions,
    };
  }

  /** Gives the schedule that the store has once it is written, so that the status is never behind, or why there is none. */
  async #applySchedule(
    service: Service,
    values: ObjectValues,
    candidatesNow: () => Candidate[],
    evalContext: EvalContext,
    pass: Pass,
  ): Promise<Schedule | string> {
    for (;;) {
      const candidates = candidatesNow();
      const planned = this.#plan(service, values, candidates, evalContext, pass);
      if (typeof planned === 'string') return planned;
      const { schedule, preconditions } = planned;
      const changes = schedule.changes();
      if (changes.length === 0) return schedule;
      // A write whose reply was lost may still land, and must not make a second claim beside this one.
      const siblings = candidates.map(({ node, instance }) =>
        preconditionOn(instanceKind, instanceKey(pathOf(service), node), instance),
      );
      const hasRivals = candidates.length > 1 && values.topology !== 'flex';
      const own = preconditionOn(this.kind, objectKey(service.metadata), service);
      await pass.writeIf(
        [...preconditions, ...(hasRivals ? siblings : []), ...(candidates[0]?.host.member ? [own] : [])],
        changes,
      );
      this.#announce(service, schedule, pass);
    }
  }

  #rollBackIfFailed(service: Service, rollout: Rollout, pass: Pass): Promise<boolean> {
    return rollBackIfFailed(
      service,
      rollout,
      { catalog: this.catalog, evalContext: this.evalContexts.read(pass) },
      pass,
    );
  }

  #announce(service: Service, { candidates, placement }: Schedule, pass: Pass): void {
    const [[from, why] = []] = placement.departures;
    const to = candidates
      .filter((candidate) => !wasPlaced(candidate) && placement.placed.includes(candidate.node))
      .map(({ node }) => node);
    if (!from || to.length === 0) return;
    const isPlanned =
      !why || candidates.some((candidate) => candidate.node === from && isLeftOnPurpose(candidate));
    const message = `Moving from ${[...placement.departures.keys()].join(', ')} to ${to.join(', ')}: ${why ?? 'an order'}.`;
    pass.record(service, { type: isPlanned ? 'Normal' : 'Warning', reason: 'Moving', message });
  }

  /** For a service that is not placed: its instances go, or stay as they are. */
  async #withdraw(service: Service, candidates: Candidate[], removes: boolean, pass: Pass): Promise<void> {
    const goes = (candidate: Candidate): boolean => removes || isAbandoned(service, candidate);
    await pass.write(
      ...candidates.flatMap(
        (candidate) =>
          (goes(candidate) ? removal(service, candidate) : withOrdersOnly(service, candidate)) ?? [],
      ),
    );
    for (const { node, instance } of candidates.filter((candidate) => isAbandoned(service, candidate))) {
      const message = `Given up on ${node}, where this may remain: ${leftoversOf(instance?.status)}.`;
      pass.record(service, { type: 'Warning', reason: 'Abandoned', message });
    }
  }

  /** Returns nothing once a service that is no longer a scaler has no slice left. */
  async #scale(service: Service, values: ObjectValues | undefined, pass: Pass): Promise<Outcome | undefined> {
    const evaluation = values && { ...this.#evaluations.of(service, this.evalContexts.read(pass)), values };
    const scaling = evaluation && {
      values: evaluation.values,
      target: targetOf(service, evaluation, pass, this.vault),
    };
    const scaler = new Scaler(service, scaling, pass);
    if (!values && !scaler.hasSlices) return undefined;
    if (scaler.isOnRecord) await pass.write(...scaler.changes());
    const after = new Scaler(service, scaling, pass);
    if (after.rollout && (await this.#rollBackIfFailed(service, after.rollout, pass))) return again(0);
    await this.#conclude(service, after.status(new Date()), pass);
    return scaler.isOnRecord ? done : again(0);
  }

  async #report(
    service: Service,
    candidates: Candidate[],
    found: { schedule?: Schedule; problem?: ActiveCondition },
    pass: Pass,
  ): Promise<Outcome> {
    // An instance answers within moments, so a new service's first status can be a real one.
    const newFor = Date.now() - Date.parse(service.metadata.creationTimestamp);
    const isUnanswered =
      !service.status &&
      candidates.some(({ instance, host }) => !instance?.status && host.state === 'working');
    if (isUnanswered && newFor >= 0 && newFor < FIRST_STATUS_MS) return again(FIRST_STATUS_MS - newFor);
    const reported = candidates.map((candidate) =>
      withTasksAsConfigured(candidate, (node) =>
        this.#evaluations.evaluatorOn(node, service, this.evalContexts.read(pass)),
      ),
    );
    const status = serviceStatus(service, reported, found, new Date());
    await this.#conclude(service, status, pass);
    if (found.problem) return stalled(found.problem.message);
    const forgetsInMs = (found.schedule?.forgetsAt ?? Number.POSITIVE_INFINITY) - Date.now();
    const overdueInMs = nextOverdueAt(status) - Date.now();
    const waits = [
      ...(Number.isFinite(forgetsInMs) && forgetsInMs > 0 ? [forgetsInMs] : []),
      ...(Number.isFinite(overdueInMs) ? [Math.min(Math.max(overdueInMs, 1), CLOCK_CHECK_MS)] : []),
    ];
    return waits.length > 0 ? again(Math.min(...waits)) : done;
  }

  /** Writes the status, and with it the deletion that a finished purge ends in. */
  async #conclude(service: Service, status: ServiceStatus, pass: Pass): Promise<void> {
    const request = service.orders?.request;
    const isPurged =
      request?.action === 'purge' && status.request?.id === request.id && !status.request.error;
    if (isPurged && !service.metadata.deletionTimestamp)
      await pass.write(markedForDeletion({ ...service, status }));
    else await pass.writeStatus(service, status);
    for (const news of [rolloutNews(service, status), roleNews(service.status, status)])
      if (news) pass.record(service, news);
  }
}
