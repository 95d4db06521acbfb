import { type Pool, poolKind } from '../../../crds/pool.js';
import { messageOf } from '../../errors.js';
import { type PoolReport, PoolServiceDefinition } from '../../gen/kedge/v1/pool_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { discarding, forcing, rule } from '../../operations/pools/drbd-copies.js';
import { BoundPool, volumesIn } from '../../operations/pools/pools.js';
import { readArray } from '../../secrets/array-reader.js';
import { compareText } from '../../util/text.js';
import { peerAt } from '../forwarding.js';
import type { Handlers } from '../server.js';

async function measure(api: ApiContext, object: Pool, signal: AbortSignal): Promise<Partial<PoolReport>> {
  const { name } = object.metadata;
  const report: Partial<PoolReport> = {
    name,
    type: String(object.spec.type ?? 'directory'),
    volumes: volumesIn(api.mirror, name),
  };
  try {
    const pool = new BoundPool(object, api.evalContext(), api.catalog);
    Object.assign(report, { capabilities: pool.capabilities, head: pool.head });
    const array = (id: string) => readArray(api.mirror, api.vault, api.evalContexts, id);
    return { ...report, usage: await pool.usage({ host: api.host, array, signal }) };
  } catch (error) {
    return { ...report, error: messageOf(error) };
  }
}

export function poolService(api: ApiContext): Handlers<PoolServiceDefinition> {
  return {
    forceCopy: (request, { signal }) => rule(api, request, forcing, signal),
    discardCopy: (request, { signal }) => rule(api, request, discarding, signal),

    async measure({ node }, { signal }) {
      const peer = node ? peerAt(api, node, PoolServiceDefinition) : undefined;
      if (peer) return peer.measure({}, { signal });
      await catchUp(api, signal);
      const pools = api.mirror.list(poolKind).sort((a, b) => compareText(a.metadata.name, b.metadata.name));
      return { pools: await Promise.all(pools.map((pool) => measure(api, pool, signal))) };
    },
  };
}
