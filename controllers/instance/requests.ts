import type { Request } from '../../crds/orders.js';
import { KedgeError } from '../../src/errors.js';
import { monotonicNow } from '../../src/util/time.js';
import { takesActions } from './declared.js';
import type { Executor } from './executor.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer } from './observer.js';
import { type Plan, planFor, type ResourceState } from './plan.js';
import { obstacleToStarting, snapshotOf } from './snapshot.js';
import { isTask } from './tasks.js';

/** An operator's request as plans: the ordinary ones, for the resources that it names, frozen or not. */
export class RequestPlans {
  constructor(
    private readonly request: Request,
    private readonly local: LocalInstance,
    private readonly observer: Observer,
  ) {}

  /** The relatives that must get there first, if any. */
  get waitsFor(): 'parents' | 'children' | undefined {
    const { action, local, force, rids } = this.request;
    if (local || force || rids || action === 'clear' || action === 'restart') return undefined;
    return action === 'start' || action === 'provision' ? 'parents' : 'children';
  }

  async carryOut(executor: Executor): Promise<void> {
    const { action, local, keepStarted } = this.request;
    if (action === 'clear' || this.local.declared?.object.disable) return;
    // Before a restart has stopped anything that it could not start again.
    const obstacle = action === 'stop' ? undefined : obstacleToStarting(this.local);
    if (obstacle && (!this.local.declared || !['unprovision', 'purge'].includes(action)))
      throw new KedgeError('precondition', obstacle.message);

    if (action === 'unprovision' || action === 'purge')
      return executor.unprovision(this.#named(), this.#stopPlan().stop);
    if (action === 'stop' || action === 'restart') await executor.run(this.#stopPlan());
    if (action === 'stop') return;
    if (action !== 'provision' || !local || keepStarted) await executor.run(this.#startPlan());
    if (action === 'provision') await executor.provision(this.#named());
  }

  #names(rid: string): boolean {
    return this.request.rids?.includes(rid) ?? true;
  }

  #named(): string[] {
    const resources = [...(this.local.declared?.resources.values() ?? [])].filter(takesActions);
    return resources.map(({ config }) => config.rid).filter((rid) => this.#names(rid));
  }

  #startPlan(): Plan {
    const resources = snapshotOf(this.local, this.observer, { aim: 'started' });
    return planFor(
      resources.map((state) => (this.#names(state.rid) ? state : { ...state, goal: 'ignored' })),
      monotonicNow(),
    );
  }

  #stopPlan(): Plan {
    const { action, force } = this.request;
    const stopsStandby = force || action === 'unprovision' || action === 'purge';
    const aimed = (state: ResourceState): ResourceState => {
      const isStandby = state.goal === 'started';
      if (!this.#names(state.rid) || state.goal === 'ignored' || (isStandby && !stopsStandby))
        return { ...state, goal: 'ignored' };
      // Asked to stop, Kedge also stops what it did not start and cannot see to be down.
      const declared = this.local.declared?.resources.get(state.rid);
      const isInDoubt = action === 'stop' && this.observer.observation(state.rid).status !== 'down';
      const hasRuns = declared !== undefined && isTask(declared) && this.local.runsOf(state.rid) > 0;
      return { ...state, goal: 'stopped', isFoundUp: state.isFoundUp || isInDoubt || hasRuns };
    };
    return planFor(snapshotOf(this.local, this.observer, { aim: 'stopped' }).map(aimed), monotonicNow());
  }
}
