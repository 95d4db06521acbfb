import type { KedgeObject } from '../../crds/meta.js';
import type { KindRegistry } from '../../crds/registry.js';
import { serviceKind } from '../../crds/service.js';
import type { KedgeClient, ListFilter } from '../client/client.js';
import { type Cli, UsageError } from './context.js';
import { kindsFor } from './kinds.js';
import { parseNamedTarget, parseTarget, type Target } from './targets.js';

// kubectl's ways to name several objects: `svc a b`, `svc/a vol/b`, `svc,vol` and `all`.

export interface Scope {
  namespace?: string;
  allNamespaces?: boolean;
  selector?: string;
}

export const ALL = 'all';

/** `all` is what users declare in a namespace. */
const spelledOut = (word: string, kinds: KindRegistry): string[] =>
  word === ALL
    ? kinds.all.filter((kind) => kind.namespaced && kind.declarable).map(({ name }) => name)
    : [word];

function withoutRepeats(targets: readonly Target[]): Target[] {
  return [...new Map(targets.map((one) => [`${one.kind.name}/${one.namespace}/${one.name}`, one])).values()];
}

/** With `mayBeService`, a lone word that is no kind names a service. */
export async function parseTargets(
  cli: Cli,
  words: readonly string[],
  { namespace, mayBeService }: { namespace?: string; mayBeService?: boolean },
): Promise<Target[]> {
  const [first = '', ...names] = words;
  if (words.includes('')) throw new UsageError('a kind or a name is empty');
  if (first.includes('/')) {
    const kinds = await kindsFor(
      cli,
      words.flatMap((word) => word.split('/').at(-2) ?? []),
    );
    const stray = names.find((name) => !name.includes('/'));
    if (stray) throw new UsageError(`${first} is a path, so write ${stray} as one too: KIND/${stray}`);
    return withoutRepeats(words.map((path) => parseNamedTarget(path, undefined, namespace, kinds)));
  }
  const given = first.split(',');
  const kinds = await kindsFor(cli, given);
  if (mayBeService && words.length === 1 && given.length === 1 && first !== ALL && !kinds.find(first))
    return [parseTarget(serviceKind.short, first, namespace)];
  const targetsOf = (kind: string): Target[] =>
    (names.length > 0 ? names : [undefined]).map((name) => parseTarget(kind, name, namespace, kinds));
  return withoutRepeats(given.flatMap((word) => spelledOut(word, kinds)).flatMap(targetsOf));
}

export function filterOf({ kind, name, namespace }: Target, { allNamespaces, selector }: Scope): ListFilter {
  return {
    kind: kind.name,
    name,
    namespace: kind.namespaced && allNamespaces ? '' : namespace,
    labelSelector: selector,
  };
}

/** Whether it is one object, which must exist, and not a search. */
export const isExact = ({ kind, name }: Target, { allNamespaces, selector }: Scope): boolean =>
  name !== undefined && !(kind.namespaced && allNamespaces) && !selector;

export async function objectsAt(client: KedgeClient, target: Target, scope: Scope): Promise<KedgeObject[]> {
  const filter = filterOf(target, scope);
  return isExact(target, scope)
    ? [await client.get({ ...filter, name: target.name ?? '' })]
    : client.list(filter);
}

/** What to say when a search has found nothing. */
export function noneFound(targets: readonly Target[], { allNamespaces }: Scope): string {
  const [kind, ...others] = new Set(targets.map((target) => target.kind));
  const what =
    kind && others.length === 0
      ? (kind.definition?.names.plural ?? `${kind.name.toLowerCase()}s`)
      : 'objects';
  const namespace = allNamespaces ? undefined : targets.find((target) => target.kind.namespaced)?.namespace;
  return `no ${what} found${namespace ? ` in the namespace ${namespace}` : ''}`;
}
