import type { KindRegistry } from '../../crds/registry.js';
import { parseGrant, type User } from '../../crds/user.js';
import type { Findings } from './findings.js';

/** A kind that is not known may be defined later, and until then its grant gives nothing. */
export function checkGrants(
  { spec }: User,
  kinds: KindRegistry,
  findings: Findings,
): { isLimitedToKinds: boolean } {
  const words = (spec.grants ?? []).flatMap((grant) => parseGrant(grant).kinds ?? []);
  for (const word of new Set(words)) {
    const kind = kinds.find(word);
    if (!kind) findings.warn(['spec', 'grants'], `there is no kind ${word} yet`);
    else if (kind.definition && kind.short !== word)
      findings.error(
        ['spec', 'grants'],
        `write ${kind.short} for ${word}, as a definition's other names may change`,
      );
  }
  return { isLimitedToKinds: words.length > 0 };
}
