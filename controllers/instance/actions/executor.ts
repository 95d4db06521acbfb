import { groupOf } from '../../../src/config/catalog.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import { Interrupted } from '../../../src/errors.js';
import { compareText } from '../../../src/util/text.js';
import { ownedPaths } from '../local/driver-view.js';
import { beneathProtected } from '../model/data-layout.js';
import { type BoundResource, containerOf, isOptional, isStorage, roleOf } from '../model/declared.js';
import type { Plan } from '../model/plan.js';
import type { RoleStep } from '../model/role.js';
import { ActionFailed } from './action.js';
import { mayUnprovision, provision, unprovision } from './provision.js';
import { endsReign, performRoleStep, stepDown } from './role-steps.js';
import { type PlanContext, start, stop, stopBluntly, undoStart } from './start-stop.js';

export interface Activity {
  action: ResourceAction | RoleStep;
  rids: string[];
}

interface ExecutorContext extends PlanContext {
  /** Whether the plan was made for a spec that has since changed. Checked between steps. */
  isOutdated(): boolean;
  onActivity(activity: Activity): void;
}

/** Neighbours of a parallel subset form one batch; any other resource is a batch of its own. */
function batchesOf(resources: readonly BoundResource[]): BoundResource[][] {
  const batches: BoundResource[][] = [];
  for (const resource of resources) {
    const last = batches.at(-1);
    if (resource.config.batch && last?.[0]?.config.batch === resource.config.batch) last.push(resource);
    else batches.push([resource]);
  }
  return batches;
}

const ridsOf = (resources: readonly BoundResource[]): string[] => resources.map(({ config }) => config.rid);
const FAILURE_REASONS = {
  start: 'StartFailed',
  stop: 'StopFailed',
  provision: 'ProvisionFailed',
  unprovision: 'UnprovisionFailed',
  run: 'TaskFailed',
  sync: 'SyncFailed',
};

/** Carries a plan out, one batch of resources after another. Each method throws the ActionFailed of the first required resource to fail. */
export class Executor {
  /** What has been started afresh, for a rollback. */
  readonly #started: BoundResource[] = [];

  constructor(private readonly context: ExecutorContext) {}

  async run(plan: Plan): Promise<void> {
    const { local } = this.context;
    // A change that could not be recorded must not take the old version down.
    if (plan.stop.length > 0 && plan.start.length > 0) local.ledger.assertSaved();
    const stopping = plan.stop.flatMap((rid) => local.running(rid) ?? this.#declared([rid]));
    if (endsReign(local, plan.stop)) await stepDown(this.context);
    const mustStop = (resource: BoundResource): boolean => !isOptional(resource) || local.isHandingOver;
    await this.#each('stop', stopping, (resource) => stop(this.context, resource), mustStop);
    // An optional resource that would not stop is still the old one, and must not be started beside itself.
    const stuck = plan.stop.filter((rid) => local.ledger.backoffs[rid]?.kind === 'stop');
    this.#announce(
      'Stopped',
      stopping.filter(({ config }) => !stuck.includes(config.rid)),
    );
    try {
      await this.#each(
        'start',
        this.#declared(plan.start.filter((rid) => !stuck.includes(rid))),
        (resource) => this.#start(resource),
      );
    } catch (error) {
      if (error instanceof ActionFailed && this.context.rollsBack) await this.#rollBack();
      throw error;
    }
    this.#announce('Started', this.#started.splice(0));
  }

  async takeRoleStep(step: RoleStep): Promise<void> {
    const { local } = this.context;
    const { resource } = local.replica;
    if (!resource) return;
    const { rid } = resource.config;
    this.context.onActivity({ action: step, rids: [rid] });
    const needsStop = await performRoleStep(this.context, resource, step);
    if (needsStop) await this.run({ stop: [rid], start: [] });
  }

  /** A last try, without triggers or requirements. What a resource that still runs stands on is left. */
  async stopBluntly(rids: readonly string[]): Promise<void> {
    const { local } = this.context;
    let hasFailed = false;
    for (const resource of rids.flatMap((rid) => local.running(rid) ?? [])) {
      if (hasFailed && resource.driver?.isFoundation) return;
      this.context.onActivity({ action: 'stop', rids: [resource.config.rid] });
      await stopBluntly(this.context, resource).then(
        () => local.ledger.completeStop(resource.config.rid),
        (error: unknown) => {
          if (!(error instanceof ActionFailed)) throw error;
          hasFailed = true;
        },
      );
      local.observations.markStale(resource.config.rid);
    }
  }

  /** Provisions without starting, except for what later resources stand on, which is stopped again. */
  async provision(rids: readonly string[]): Promise<void> {
    const { local } = this.context;
    try {
      // What has a role is provisioned by its first start.
      const resources = this.#declared(rids).filter((resource) => !roleOf(resource));
      await this.#each('provision', resources, async (resource) => {
        await provision(this.context, resource);
        const { driver, values, config } = resource;
        if (!driver?.isFoundation || local.running(config.rid)) return;
        const container = containerOf(resource);
        if (container && !local.running(container)) return;
        const isScaffold = isStorage(config.rid) && !values.shared && groupOf(config.rid) !== 'volume';
        if (isScaffold || (this.context.isLeader && !this.context.lackOfLease()))
          await this.#start(resource, isScaffold);
      });
    } finally {
      await this.#rollBack();
    }
  }

  /** In reverse, each right after its stop, while what it stands on is still up. */
  async unprovision(rids: readonly string[], toStop: readonly string[]): Promise<void> {
    const { local } = this.context;
    const resources = local
      .resources()
      .filter(({ config }) => rids.includes(config.rid) || toStop.includes(config.rid));
    resources.sort((a, b) => compareText(b.config.rank, a.config.rank));
    const spared = beneathProtected([...(local.declared?.resources.values() ?? [])]);
    const isKept = (resource: BoundResource): boolean =>
      !rids.includes(resource.config.rid) ||
      !mayUnprovision(this.context, resource) ||
      spared.includes(resource.config.rid);
    const kept = ownedPaths(local, local.resources().filter(isKept));
    const stopAndUnprovision = async (resource: BoundResource): Promise<void> => {
      const { rid } = resource.config;
      if (toStop.includes(rid)) await stop(this.context, resource);
      const [declared] = rids.includes(rid) ? this.#declared([rid]) : [];
      if (declared && spared.includes(rid))
        local.log(rid, 'kept, as what lies on it has unprovision = false');
      else if (declared) await unprovision(this.context, declared, kept);
    };
    // Data is not destroyed beneath a resource that is still running, even an optional one.
    await this.#each('unprovision', resources, stopAndUnprovision, () => true);
    this.#announce('Unprovisioned', this.#declared(rids));
  }

  #declared(rids: readonly string[]): BoundResource[] {
    return rids.flatMap((rid) => this.context.local.declared?.resources.get(rid) ?? []);
  }

  #announce(reason: string, resources: readonly BoundResource[]): void {
    if (resources.length > 0)
      this.context.local.record({
        type: 'Normal',
        reason,
        message: `${reason} ${ridsOf(resources).join(', ')}.`,
      });
  }

  async #start(resource: BoundResource, isScaffold = false): Promise<void> {
    const isRepair = this.context.local.ledger.backoffs[resource.config.rid]?.isRepair;
    await start(this.context, resource, isScaffold);
    if (isRepair) this.#announce('Restarted', [resource]);
    else this.#started.push(resource);
  }

  async #each(
    action: ResourceAction,
    resources: readonly BoundResource[],
    step: (resource: BoundResource) => Promise<void>,
    isRequired = (resource: BoundResource): boolean => !isOptional(resource),
  ): Promise<void> {
    const attempt = (resource: BoundResource): Promise<void> =>
      step(resource).catch((error: unknown) => {
        if (error instanceof ActionFailed)
          this.context.local.record({
            type: 'Warning',
            reason: FAILURE_REASONS[action],
            message: `${error.message}.`,
          });
        if (!(error instanceof ActionFailed) || isRequired(resource)) throw error;
      });
    for (const batch of batchesOf(resources)) {
      if (this.context.isOutdated()) throw new Interrupted('the instance has changed');
      this.context.onActivity({ action, rids: ridsOf(batch) });
      const results = await Promise.allSettled(batch.map(attempt));
      const errors = results.flatMap((result): unknown[] =>
        result.status === 'rejected' ? [result.reason] : [],
      );
      if (errors.length > 0) throw errors.find((error) => !(error instanceof ActionFailed)) ?? errors[0];
    }
  }

  async #rollBack(): Promise<void> {
    for (const resource of this.#started.splice(0).reverse()) {
      if (resource.values.standby) continue;
      this.context.onActivity({ action: 'stop', rids: [resource.config.rid] });
      // What a resource that will not stop stands on must stay.
      if (!(await undoStart(this.context, resource))) return;
    }
  }
}
