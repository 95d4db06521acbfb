import { BUILT_IN } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import type { KindRegistry } from '../../crds/registry.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { type Cli, UsageError } from './context.js';
import { kindsFor } from './kinds.js';
import { sessionNamespace } from './options.js';

export interface Target {
  kind: Kind;
  namespace: string;
  name: string | undefined;
}

/** `get` takes these words in place of a kind. */
export const namesEndpoints = (word: string): boolean => /^(ep|endpoints?)$/i.test(word);

/** Reads `KIND [NAME]`, where either word may also be a path such as `svc/web` or `demo/svc/web`. */
export function parseTarget(
  first: string,
  second: string | undefined,
  namespaceOption: string | undefined,
  kinds: KindRegistry = BUILT_IN,
): Target {
  const path = [second, first].find((word) => word?.includes('/'));
  const [name = second, kindWord = first, namespace = namespaceOption, ...rest] =
    path?.split('/').reverse() ?? [];
  const kind = kinds.find(kindWord);
  if (
    path &&
    (rest.length > 0 || !name || (second !== undefined && (path === first || kind !== kinds.find(first))))
  ) {
    throw new UsageError(
      `${quoted(path)} is not a path of that kind; write KIND NAME -n NAMESPACE, or NAMESPACE/KIND/NAME`,
    );
  }
  if (!kind) {
    const names = kinds.all.map((known) => known.name.toLowerCase());
    throw new UsageError(
      `there is no kind ${quoted(kindWord)}${didYouMean(kindWord, names) || `; the kinds are ${names.join(', ')}`}`,
    );
  }
  return { kind, name, namespace: namespace ?? sessionNamespace() ?? ROOT_NAMESPACE };
}

export function parseNamedTarget(
  first: string,
  second: string | undefined,
  namespace: string | undefined,
  kinds?: KindRegistry,
): Target & { name: string } {
  const { name, ...target } = parseTarget(first, second, namespace, kinds);
  if (!name) throw new UsageError(`the name of the ${target.kind.name.toLowerCase()} is missing`);
  return { ...target, name };
}

/** The kinds among which to read `KIND [NAME]`. */
export const kindsOfTarget = (cli: Cli, first: string): Promise<KindRegistry> =>
  kindsFor(cli, [first.split('/').at(-2) ?? first]);

/** With a namespace chosen, a wildcard or a keyword reaches no other one, unless a selector spells that out. */
export function within(
  namespace: string | undefined,
  selectors: readonly string[],
  objects: KedgeObject[],
): KedgeObject[] {
  if (!namespace) return objects;
  const terms = selectors
    .flatMap((selector) => selector.split(/[,+]/))
    .map((term) => term.trim().toLowerCase());
  const named = terms.flatMap((term) => /^([\w.-]+)\/(?:.*\/|\*\*)/.exec(term)?.[1] ?? []);
  const reached = new Set([namespace.toLowerCase(), ...named]);
  return objects.filter(({ metadata }) => reached.has(metadata.namespace ?? ''));
}
