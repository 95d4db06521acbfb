import type { Instance } from '../../crds/instance.js';
import { nodeKind } from '../../crds/node.js';
import { isAssignedPrimary } from '../../crds/replication.js';
import type { Catalog } from '../../src/config/catalog.js';
import { dataUsesOf, digestsOf, kindOfUse, type ResourceUse } from '../../src/config/data-uses.js';
import { Evaluator } from '../../src/config/evaluator.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import type { ObjectPath } from '../../src/config/language/object-path.js';
import { sectionsOf } from '../../src/config/language/sections.js';
import type { Driver } from '../../src/drivers/driver.js';
import type { Reader } from '../../src/runtime/controller.js';
import { objectKey } from '../../src/store/objects.js';
import { own } from '../../src/util/records.js';
import { obstacleToStarting } from '../instance/local/snapshot.js';
import {
  type BoundResource,
  type Declared,
  declare,
  roleOf,
  takesActions,
} from '../instance/model/declared.js';
import { type Desired, desiredOfInstance, desiredOfResource } from '../instance/model/desired.js';
import { isJob } from '../instance/model/jobs.js';
import type { DesiredResourceState } from '../instance/model/plan.js';

/** The store and the nodes' settings, before a change or after it. */
export interface World {
  reader: Reader;
  catalog: Catalog<Driver>;
  contextOf(node: string): EvalContext;
}

export type Running = ReadonlyMap<string, BoundResource>;

/** An instance as its node would see it, worked out from the store alone. */
export class InstanceView {
  /** Absent if the configuration is not valid on that node. */
  readonly declared: Declared | undefined;
  readonly uses: ResourceUse[] = [];
  readonly desired: Desired;

  constructor(
    private readonly path: ObjectPath,
    readonly instance: Instance,
    private readonly world: World,
  ) {
    const { spec, status } = instance;
    const object = { path, uid: spec.owner.uid, sections: sectionsOf(spec.config) };
    try {
      const evaluator = new Evaluator(object, world.contextOf(spec.node), world.catalog);
      this.declared = declare(evaluator, world.catalog);
      this.uses = dataUsesOf(evaluator);
    } catch {
      this.declared = undefined;
    }
    const orders = world.reader.get(nodeKind, objectKey({ name: spec.node }))?.orders;
    this.desired = desiredOfInstance(
      instance,
      { ...orders, isShuttingDown: false, isFenced: false },
      { isDisabled: this.declared?.object.disable ?? false, hasConsumers: status?.heldBy !== undefined },
    );
  }

  /** What its status shows to be up. Where a status cannot tell, a resource runs if it is meant to. */
  running(): Running {
    const isMeantTo = this.desiredGiven(new Map());
    return new Map(
      [...(this.declared?.resources ?? [])].filter(([rid, resource]) => {
        const status = own(this.instance.status?.resources, rid)?.status;
        if (status === undefined) return false;
        return status === 'n/a' || isJob(resource)
          ? isMeantTo(rid) === 'started'
          : ['up', 'stdby up', 'warn'].includes(status);
      }),
    );
  }

  cannotStart(running: Running): boolean {
    const ledger = { started: Object.fromEntries(running) };
    return obstacleToStarting({ declared: this.declared, configError: undefined, ledger }) !== undefined;
  }

  desiredGiven(running: Running): (rid: string) => DesiredResourceState {
    const { isExclusive, claim, replication, node } = this.instance.spec;
    const isPrimary = isAssignedPrimary(replication, node);
    const facts = {
      ...this.desired,
      isDisabled: this.declared?.object.disable ?? false,
      isHandingOver: isExclusive === true && claim?.isRevoked === true,
      cannotStart: this.cannotStart(running),
      role: isPrimary ? ('primary' as const) : ('replica' as const),
      isAssignedPrimary: isPrimary,
    };
    return (rid) => {
      const [resource, started] = [this.declared?.resources.get(rid), running.get(rid)];
      const declared = resource && {
        hasDriver: resource.driver !== undefined,
        takesActions: takesActions(resource),
        isStandby: resource.values.standby,
      };
      return desiredOfResource(
        {
          rid,
          declared,
          started: started && { isStandby: started.values.standby },
          hasRuns: false,
          role: roleOf(resource),
        },
        facts,
      );
    };
  }

  digestsOf(uses: readonly ResourceUse[]): Record<string, string> {
    const { namespace } = this.path;
    return digestsOf(uses, (use) =>
      this.world.reader.get(kindOfUse(use), objectKey({ namespace, name: use.name })),
    );
  }
}
