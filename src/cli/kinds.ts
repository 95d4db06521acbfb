import { BUILT_IN, findKind } from '../../crds/index.js';
import type { KindRegistry } from '../../crds/registry.js';
import type { KedgeClient } from '../client/client.js';
import { KedgeError } from '../errors.js';
import type { CallOptions } from '../wire/stubs.js';
import type { Cli } from './context.js';

/** The built-in kinds, and those that the daemon's users have defined. */
export async function kindsAt(client: KedgeClient, options?: CallOptions): Promise<KindRegistry> {
  const { kinds } = await client.objects.listKinds({}, options);
  const { kindDefinedBy } = await import('../kinds/defined-kinds.js');
  return BUILT_IN.with(
    kinds.flatMap(({ definitionJson }) => (definitionJson ? kindDefinedBy(JSON.parse(definitionJson)) : [])),
  );
}

/** It asks the daemon only if a word is no built-in kind. Without an answer, the word is then an unknown kind. */
export async function kindsFor(cli: Cli, words: readonly string[]): Promise<KindRegistry> {
  if (words.every((word) => findKind(word))) return BUILT_IN;
  return kindsAt(await cli.client()).catch((error: unknown) => {
    if (error instanceof KedgeError) return BUILT_IN;
    throw error;
  });
}
