import { type ActiveCondition, conditionsFor } from '../crds/conditions.js';
import { DEFAULT_POOL, poolKind } from '../crds/pool.js';
import { volumeKind } from '../crds/volume.js';
import type { Catalog } from '../src/config/catalog.js';
import { messageOf } from '../src/errors.js';
import { BoundPool, volumesIn } from '../src/operations/pools/pools.js';
import { type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../src/runtime/eval-context-reader.js';
import { newObject, objectKey } from '../src/store/objects.js';
import { plural } from '../src/util/text.js';

const DEFAULT_KEY = objectKey({ name: DEFAULT_POOL });

/** Sees to it that the default pool exists, and says what each pool offers. Usage changes too often to be stored. */
export class PoolController implements Controller {
  readonly name = 'pool';
  readonly kind = poolKind;
  readonly reads = [volumeKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [{ kind: poolKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;

  constructor(
    private readonly catalog: Catalog,
    private readonly evalContexts: EvalContextReader,
  ) {}

  start(wake: (key: string) => void): void {
    wake(DEFAULT_KEY);
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const pool = pass.get(poolKind, key);
    if (!pool && key === DEFAULT_KEY) await pass.write(newObject(poolKind, { name: DEFAULT_POOL }, {}));
    if (!pool) return done;
    const volumes = volumesIn(pass, pool.metadata.name);
    let capabilities: string[] = [];
    let condition: ActiveCondition = {
      phase: 'ready',
      reason: 'Declared',
      message: `It has ${plural(volumes, 'volume')}; \`pool status\` shows its usage.`,
    };
    try {
      ({ capabilities } = new BoundPool(pool, this.evalContexts.read(pass), this.catalog));
    } catch (error) {
      condition = {
        phase: 'stalled',
        reason: 'InvalidConfig',
        message: `The configuration is not valid: ${messageOf(error)}.`,
      };
    }
    const conditions = conditionsFor(condition, pool.status?.conditions, new Date());
    await pass.writeStatus(pool, {
      observedGeneration: pool.metadata.generation,
      conditions,
      message: condition.message,
      capabilities,
      volumes,
    });
    return done;
  }
}
