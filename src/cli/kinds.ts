import { BUILT_IN, findKind } from '../../crds/index.js';
import type { KindRegistry } from '../../crds/registry.js';
import { kindsAt } from '../client/kinds.js';
import { KedgeError } from '../errors.js';
import type { Cli } from './context.js';

/** It asks the daemon only if a word is no built-in kind. Without an answer, the word is then an unknown kind. */
export async function kindsFor(cli: Cli, words: readonly string[]): Promise<KindRegistry> {
  if (words.every((word) => findKind(word))) return BUILT_IN;
  return kindsAt(await cli.client()).catch((error: unknown) => {
    if (error instanceof KedgeError) return BUILT_IN;
    throw error;
  });
}
