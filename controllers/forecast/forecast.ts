import { type Instance, instanceKind } from '../../crds/instance.js';
import { membershipKind } from '../../crds/membership.js';
import type { KedgeObject } from '../../crds/meta.js';
import { nodeKind } from '../../crds/node.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { kindOfRunnable, RUNNABLE_KINDS, runnableKind } from '../../crds/volume.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import type { Catalog } from '../../src/config/catalog.js';
import type { ObjectValues } from '../../src/config/keywords/object.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import { describeObject, pathOf } from '../../src/config/language/object-path.js';
import type { Driver } from '../../src/drivers/driver.js';
import { Effect, Hold, type InstanceEffect, RollbackEffect } from '../../src/gen/kedge/v1/effect.js';
import type { HostLoad } from '../../src/host/system/load.js';
import { DataUsers, isData, refTo } from '../../src/operations/objects/data-users.js';
import type { Reader } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { Overlay } from '../../src/runtime/overlay.js';
import type { Vault } from '../../src/secrets/vault.js';
import { markedForDeletion, objectKey, revised } from '../../src/store/objects.js';
import { getOrAdd, sameJson } from '../../src/util/records.js';
import { instanceKey } from '../instance-facts.js';
import { ServiceController, workersOf } from '../service/controller.js';
import type { Rollout } from '../service/rollout/rollout.js';
import { targetOf } from '../service/rollout/target.js';
import { Scaler } from '../service/scaler.js';
import { nodeStateOf } from '../service/scheduling/candidates.js';
import { amongNodes, Evaluations } from '../service/scheduling/evaluations.js';
import { effectOnInstance } from './instance-effect.js';
import { InstanceView, type World } from './instance-view.js';
import { withRoles } from './role-effect.js';

interface Setting {
  vault: Vault;
  catalog: Catalog<Driver>;
  evalContexts: EvalContextReader;
  loadOf(node: string): Partial<HostLoad> | undefined;
}

type Part = Partial<Effect>;

/** Of a service's own instances and of its slices, as it may be going from the one to the other. */
function merged(parts: readonly Part[]): Part {
  return {
    instances: parts.flatMap(({ instances = [] }) => instances),
    startsOnPrimary: parts.flatMap(({ startsOnPrimary = [] }) => startsOnPrimary),
    isRolling: parts.some(({ isRolling }) => isRolling),
    canaries: parts.find(({ canaries }) => canaries)?.canaries,
    isPaused: parts.some(({ isPaused }) => isPaused),
    isUnplaced: parts.some(({ isUnplaced }) => isUnplaced),
    problem: parts.find(({ problem }) => problem)?.problem,
  };
}

function paceOf({ hasQueue, target }: Rollout): Part {
  if (!hasQueue || target.orders.paused) return {};
  const isProven = target.isSlice || target.orders.pin || target.before?.provenTarget === target.id;
  return { isRolling: true, canaries: isProven ? undefined : target.settings?.rollout_canary };
}

function rollbackOf(before: Service | undefined, after: Service): RollbackEffect | undefined {
  if (!before?.orders?.rollout?.pin || after.metadata.deletionTimestamp) return undefined;
  return after.orders?.rollout?.pin ? RollbackEffect.STANDS : RollbackEffect.ENDS;
}

/** What some writes would do to what runs. It asks the controllers' own pure functions, and stores nothing. */
export class Forecast {
  readonly #after: Overlay;
  readonly #evalContext: EvalContext;
  readonly #worlds: Record<'before' | 'after', World>;
  readonly #evaluations: Evaluations;
  readonly #changesSettings: boolean;

  constructor(
    private readonly writes: readonly KedgeObject[],
    private readonly before: Reader,
    private readonly setting: Setting,
  ) {
    const { catalog, evalContexts } = setting;
    const worldOf = (reader: Reader, evalContext: EvalContext): World => {
      const contexts = new Map<string, EvalContext>();
      return { reader, catalog, contextOf: (node) => getOrAdd(contexts, node, () => evalContext.as(node)) };
    };
    const present = evalContexts.read(before);
    this.#after = new Overlay(before, writes);
    this.#changesSettings = writes.some(({ kind }) => EVAL_CONTEXT_KINDS.some(({ name }) => name === kind));
    this.#evalContext = this.#changesSettings ? evalContexts.readOnce(this.#after) : present;
    this.#worlds = { before: worldOf(before, present), after: worldOf(this.#after, this.#evalContext) };
    this.#evaluations = new Evaluations(catalog);
  }

  /** Of each service that is written, and of each other one to which something happens. */
  effects(): Effect[] {
    const written = this.writes.filter(({ kind }) => runnableKind(kind)) as Service[];
    const names = new Set(written.map(describeObject));
    const others = this.#reached().filter((service) => !names.has(describeObject(service)));
    return [
      ...written.map((service) => this.#effectOn(service)),
      ...others
        .map((service) => this.#effectOn(service))
        .filter(({ instances, isPaused }) => instances.length > 0 || isPaused),
    ];
  }

  /** Any keyword may refer to the settings of the cluster or of a node. */
  #reached(): Service[] {
    if (this.#changesSettings)
      return RUNNABLE_KINDS.flatMap((kind) => this.#after.list(kind)).filter(
        ({ metadata }) => !metadata.scalerUid && !metadata.deletionTimestamp,
      );
    const users = new DataUsers(this.#after, this.#evalContext, this.setting.catalog);
    return [...new Set(this.writes.filter(isData).flatMap((data) => users.servicesOf(data)))];
  }

  #effectOn(service: Service): Effect {
    const stored = this.before.get(kindOfRunnable(service), objectKey(service.metadata));
    return Effect.fromPartial({
      ref: refTo(service),
      rollback: rollbackOf(stored, service),
      ...this.#partOf(service),
    });
  }

  /** Takes the branches that the Service controller's `reconcile` takes. */
  #partOf(service: Service): Part {
    const isDeleted = service.metadata.deletionTimestamp !== undefined;
    const { values, problem } = isDeleted
      ? {}
      : amongNodes(
          this.#evaluations.of(service, this.#evalContext),
          workersOf(this.#evalContext, this.#after),
        );
    if (problem) return { ...(values && this.#withdrawn(service)), problem: problem.message };
    const isScaler = values?.scale !== undefined && !values.scaler_slave && service.kind === serviceKind.name;
    return merged([
      values && !isScaler ? this.#placed(service, values) : this.#withdrawn(service),
      isScaler || service.status?.slices ? this.#scaled(service, isScaler ? values : undefined) : {},
    ]);
  }

  #withdrawn(service: Service): Part {
    const instances = this.#evalContext.members.flatMap(
      (node) => this.before.get(instanceKind, instanceKey(pathOf(service), node)) ?? [],
    );
    return { instances: instances.flatMap((one) => this.#follow(service, one, markedForDeletion(one))) };
  }

  #placed(service: Service, values: ObjectValues): Part {
    const { catalog, evalContexts, vault, loadOf } = this.setting;
    const controller = new ServiceController(
      kindOfRunnable(service),
      catalog,
      evalContexts,
      this.#evaluations,
      vault,
      loadOf,
    );
    const schedule = controller.scheduleOf(service, values, this.#evalContext, this.#after);
    if (typeof schedule === 'string') return { problem: schedule };
    const { rollout, placement, constraints, candidates, roles } = schedule;
    const { stamp, orders } = rollout.target;
    const config = { ...constraints.config, ...stamp };
    const changes = new Map(schedule.changes().map((instance) => [instance.spec.node, instance]));
    const pairs = candidates.flatMap(({ node, instance }) => {
      const next = changes.get(node) ?? instance;
      if (!next) return [];
      // The schedule is only the first step of a rollout, at whose end every instance has the new config.
      const isKept = orders.paused || next.metadata.deletionTimestamp;
      return { instance, last: isKept ? next : { ...next, spec: { ...next.spec, config } } };
    });
    const instances = pairs.flatMap(({ instance, last }) => this.#follow(service, instance, last));
    const staying = roles && pairs.find(({ last }) => !last.metadata.deletionTimestamp)?.last;
    const view = staying && new InstanceView(pathOf(service), staying, this.#worlds.after);
    return {
      ...paceOf(rollout),
      ...(view ? withRoles(instances, { roles, view, primary: service.status?.primary }) : { instances }),
      isPaused: orders.paused && pairs.some(({ last }) => !sameJson(last.spec.config, config)),
      isUnplaced:
        constraints.values.state === 'started' && placement.wanted > 0 && placement.placed.length === 0,
    };
  }

  /** Without `values` every slice goes. */
  #scaled(service: Service, values: ObjectValues | undefined): Part {
    const evaluation = values && { ...this.#evaluations.of(service, this.#evalContext), values };
    const scaling = evaluation && {
      values: evaluation.values,
      target: targetOf(service, evaluation, this.#after, this.setting.vault),
    };
    const scaler = new Scaler(service, scaling, this.#after);
    const { conditions, message } = scaler.status(new Date());
    if (conditions.some(({ reason }) => reason === 'CannotScale')) return { problem: message };
    const isPaused = service.orders?.rollout?.paused === true;
    const heldBack = new Set(scaler.rollout?.heldBack);
    const slices = new Map(scaler.changes().map((slice) => [slice.metadata.name, slice]));
    for (const { name, spec, found } of scaler.slices) {
      const next = slices.get(name) ?? found;
      if (next) slices.set(name, spec && heldBack.has(name) && !isPaused ? revised(next, { spec }) : next);
    }
    const parts = [...slices]
      .sort(([a], [b]) => Number.parseInt(a, 10) - Number.parseInt(b, 10))
      .map(([slice, object]): Part => {
        const part = this.#partOf(object);
        return { ...part, instances: part.instances?.map((instance) => ({ ...instance, slice })) };
      });
    return merged([
      { ...(scaler.rollout && paceOf(scaler.rollout)), isPaused: isPaused && heldBack.size > 0 },
      ...parts,
    ]);
  }

  /** The instance is noted, so that a later service with an affinity sees where this one goes. */
  #follow(service: Service, stored: Instance | undefined, next: Instance): InstanceEffect[] {
    this.#after.write(next);
    const { node } = next.spec;
    const path = pathOf(service);
    const effect = effectOnInstance(
      stored && new InstanceView(path, stored, this.#worlds.before),
      new InstanceView(path, next, this.#worlds.after),
    );
    if (!effect) return [];
    const membership = this.before.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    const { state } = nodeStateOf(node, this.before.get(nodeKind, objectKey({ name: node })), membership);
    return [
      {
        node,
        slice: '',
        isPrimary: false,
        switchesOver: false,
        ...(state === 'working' ? effect : { resources: [], hold: Hold.NODE_AWAY }),
      },
    ];
  }
}
