import { BUILT_IN } from '../../crds/index.js';
import type { KindRegistry } from '../../crds/registry.js';
import type { CallOptions } from '../wire/stubs.js';
import type { KedgeClient } from './client.js';

/** The built-in kinds, and those that the daemon's users have defined. */
export async function kindsAt(client: KedgeClient, options?: CallOptions): Promise<KindRegistry> {
  const { kinds } = await client.objects.listKinds({}, options);
  const { kindDefinedBy } = await import('../kinds/defined-kinds.js');
  return BUILT_IN.with(
    kinds.flatMap(({ definitionJson }) => (definitionJson ? kindDefinedBy(JSON.parse(definitionJson)) : [])),
  );
}
