import { destroysData, type Request, startsSomething } from '../../../crds/orders.js';
import { KedgeError } from '../../../src/errors.js';
import { monotonicNow } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import { obstacleToStarting, snapshotOf } from '../local/snapshot.js';
import { dataPathsOf, movedSince } from '../model/data-layout.js';
import { type BoundResource, takesActions } from '../model/declared.js';
import { isTask } from '../model/jobs.js';
import { type Plan, planFor, type ResourceState } from '../model/plan.js';
import { sectionOf } from '../model/resource-config.js';
import type { Executor } from './executor.js';

export const DISABLED_KEEPS_DATA = 'it is disabled, so its data is left alone; enable it first';

/** Why the data of the named resources cannot be destroyed, if a resource that may use it stays up. */
export function whyDataIsInUse(
  resources: readonly BoundResource[],
  named: readonly string[],
  staysUp: (rid: string) => boolean,
): string | undefined {
  const holders = resources.filter(
    (resource) => named.includes(resource.config.rid) && dataPathsOf(resource).length > 0,
  );
  const above = resources.find(({ config: { rid, rank }, driver }) => {
    const isUser = !driver?.isFoundation && !driver?.run && !driver?.replication;
    return isUser && staysUp(rid) && holders.some(({ config }) => config.rank < rank);
  });
  return above && `${above.config.rid} would still be running on that data; stop it first, or add --force`;
}

/** An operator's request as plans: the ordinary ones, for the resources that it names, frozen or not. */
export class RequestPlans {
  constructor(
    private readonly request: Request,
    private readonly local: LocalInstance,
  ) {}

  /** The relatives that must get there first, if any. */
  get waitsFor(): 'parents' | 'children' | undefined {
    const { action, local, force, rids } = this.request;
    if (local || force || rids || action === 'clear') return undefined;
    return ['start', 'restart', 'provision'].includes(action) ? 'parents' : 'children';
  }

  /** Whether it would start something that only the node with the claim may. */
  get needsLease(): boolean {
    const isExclusive = (rid: string): boolean => !this.local.declared?.resources.get(rid)?.values.standby;
    return startsSomething(this.request) && !this.local.replica.record && this.#named().some(isExclusive);
  }

  /** What it would stop. */
  get stops(): string[] {
    const { action } = this.request;
    const mayStop = action === 'stop' || action === 'restart' || destroysData(action);
    const isSkipped = this.local.declared?.object.disable || this.local.ledger.hasStoppedFor(this.request);
    return mayStop && !isSkipped ? this.#stopPlan().stop : [];
  }

  async carryOut(executor: Executor): Promise<void> {
    const { action, local, keepStarted } = this.request;
    if (action === 'clear') return this.local.ledger.forgetCrashes();
    if (this.local.declared?.object.disable) return this.#skip();
    // Before a restart has stopped anything that it could not start again.
    const obstacle = action === 'stop' ? undefined : obstacleToStarting(this.local);
    if (obstacle && (!this.local.declared || !destroysData(action)))
      throw new KedgeError('precondition', obstacle.message);

    this.#assertAllowed();
    if (destroysData(action)) return this.#unprovision(executor);
    if (action === 'stop' || action === 'restart') await this.#stop(executor);
    if (action === 'stop') return;
    if (action === 'provision') await this.#reopenMoved();
    if (action !== 'provision' || !local || keepStarted) await executor.run(this.#startPlan());
    if (action === 'provision') await executor.provision(this.#named());
  }

  #assertAllowed(): void {
    const { isSpare, isExclusive } = this.local.spec ?? {};
    if (this.needsLease && isSpare && isExclusive)
      throw new KedgeError(
        'precondition',
        'the service is placed on another node; `switch` or `takeover` moves it',
      );
    const [holder] = destroysData(this.request.action) ? this.local.ledger.consumers : [];
    if (holder) throw new KedgeError('precondition', `it is in use by ${holder}; stop that first`);
  }

  /** Only on an order: a typo in a path must not start the service on new, empty storage. */
  async #reopenMoved(): Promise<void> {
    const { dataLedger, declared } = this.local;
    for (const { config } of movedSince(dataLedger.state.provisioned, [
      ...(declared?.resources.values() ?? []),
    ])) {
      if (this.#names(config.rid) && dataLedger.provisionOf(config))
        await dataLedger.amendProvision(config, { isComplete: false });
    }
  }

  #skip(): void {
    const { action } = this.request;
    // A purge that passed for done would delete the service and leave its data.
    if (destroysData(action)) throw new KedgeError('precondition', DISABLED_KEEPS_DATA);
    this.local.log(undefined, `${action} skipped: the service is disabled`, 'warning');
  }

  async #stop(executor: Executor): Promise<void> {
    const { action, force } = this.request;
    const { ledger } = this.local;
    // A restart that a new daemon takes up must not stop what it has just started.
    if (ledger.hasStoppedFor(this.request)) return;
    for (const rid of force ? [] : this.#named()) {
      if (this.local.running(rid)?.values.standby)
        this.local.log(rid, `${action} skipped: a standby resource needs --force`, 'warning');
    }
    await executor.run(this.#stopPlan());
    ledger.completeStopsFor(this.request);
  }

  #unprovision(executor: Executor): Promise<void> {
    const [named, { stop }] = [this.#named(), this.#stopPlan()];
    const staysUp = (rid: string): boolean => this.local.running(rid) !== undefined && !stop.includes(rid);
    const why = this.request.force ? undefined : whyDataIsInUse(this.local.resources(), named, staysUp);
    if (why) throw new KedgeError('precondition', why);
    return executor.unprovision(named, stop);
  }

  #names(rid: string): boolean {
    const config = this.local.declared?.resources.get(rid)?.config;
    return this.request.rids?.includes(config ? sectionOf(config) : rid) ?? true;
  }

  #named(): string[] {
    const resources = [...(this.local.declared?.resources.values() ?? [])].filter(takesActions);
    return resources.map(({ config }) => config.rid).filter((rid) => this.#names(rid));
  }

  #startPlan(): Plan {
    const resources = snapshotOf(this.local, { state: 'started' });
    return planFor(
      resources.map((state) => (this.#names(state.rid) ? state : { ...state, desired: 'ignored' })),
      monotonicNow(),
    );
  }

  #stopPlan(): Plan {
    const { action, force } = this.request;
    const stopsStandby = force || destroysData(action);
    const forStop = (state: ResourceState): ResourceState => {
      const isStandby = state.desired === 'started';
      if (!this.#names(state.rid) || state.desired === 'ignored' || (isStandby && !stopsStandby))
        return { ...state, desired: 'ignored' };
      // Asked to stop, Kedge also stops what it did not start and cannot see to be down.
      const declared = this.local.declared?.resources.get(state.rid);
      // Not where the service is placed elsewhere, as its `stop` might reach the owner through its address.
      const isElsewhere = this.local.spec?.isSpare && this.local.isExclusive(declared);
      const isInDoubt =
        action === 'stop' && !isElsewhere && this.local.observations.of(state.rid).status !== 'down';
      const hasRuns = declared !== undefined && isTask(declared) && this.local.jobs.countOf(state.rid) > 0;
      return { ...state, desired: 'stopped', isFoundUp: state.isFoundUp || isInDoubt || hasRuns };
    };
    return planFor(snapshotOf(this.local, { state: 'stopped' }).map(forStop), monotonicNow());
  }
}
