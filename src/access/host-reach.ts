import { type DataSpec, dataKeys } from '../../crds/data.js';
import type { Manifest } from '../../crds/meta.js';
import {
  type Catalog,
  CONFIG_SYNC_SECTION,
  type DriverDeclaration,
  driverIdOf,
  KeywordSet,
} from '../config/catalog.js';
import { configured, Evaluator } from '../config/evaluator.js';
import { objectKeywords } from '../config/keywords/object.js';
import { resourceKeywords } from '../config/keywords/resource.js';
import { parseBoolean } from '../config/language/converters.js';
import { valueOfKey } from '../config/language/data.js';
import type { EvalContext } from '../config/language/eval-context.js';
import { formatPath, pathOf } from '../config/language/object-path.js';
import {
  DEFAULT,
  ENV,
  fieldPath,
  layoutOf,
  sameSpec,
  sectionsOf,
  splitScope,
} from '../config/language/sections.js';
import { dataReferences } from '../drivers/data-environment.js';
import type { Problem } from '../errors.js';
import { globMatcher, hasGlob } from '../util/glob.js';

// Whoever may run a command on a host is root there, so only root may write what reaches the host.
//
// A value can evaluate differently on another node, or after a label changes. So these checks do not
// judge values: they allow only the drivers and keywords that are harmless whatever they evaluate to,
// under every scope and alias. All that is unknown is refused, as a later Kedge may honour it.

const ONLY_ROOT = 'only the role root may write this';
/** What others may change of a service that root wrote. */
const HANDLING_KEYWORDS = ['state', 'disable', 'priority', 'comment'];
const LATE_REFERENCE = /safe:|\.exposed_devs|\.mnt\b/;

function whyKeywordReaches(
  name: string,
  text: string,
  keywords: KeywordSet,
  driver?: DriverDeclaration,
): string | undefined {
  const found = keywords.find(name);
  if (!found) return 'Kedge does not know this keyword';
  if (found.keyword.type.runsCommand) return 'it runs a command on the host';
  if (found.name === 'monitor_action' && !/^\s*((none|freezestop)\s*)*$/.test(text))
    return 'it could take the host down';
  if (found.name === 'stonith' && parseBoolean(text) !== false) return 'it could power a node off';
  return driver?.whyReachesHost?.(found.name, text);
}

function whySectionReaches(section: string, keys: Map<string, string>, catalog: Catalog): string | undefined {
  if (section === DEFAULT || section === ENV || section.startsWith('subset#')) return undefined;
  const types = [...keys].filter(([key]) => splitScope(key).name === 'type');
  if (types.some(([key, text]) => key !== 'type' || text.includes('{'))) return 'its type is not written out';
  const id = driverIdOf(section, keys.get('type'));
  const driver = catalog.driver(id);
  return driver?.isConfined || driver?.whyReachesHost ? undefined : `${id} acts on the host`;
}

/** Each part of a service that reaches beyond its namespace. */
export function hostReachOf({ spec }: Manifest, catalog: Catalog): Problem[] {
  const layout = layoutOf('svc');
  return [...sectionsOf(spec)].flatMap(([section, keys]): Problem[] => {
    if (
      section === CONFIG_SYNC_SECTION &&
      [...keys.keys()].every((key) => key === 'disable') &&
      !LATE_REFERENCE.test(keys.get('disable') ?? '')
    )
      return [];
    const why = whySectionReaches(section, keys, catalog);
    if (why) return [{ path: fieldPath(layout, section), message: `${ONLY_ROOT}, as ${why}` }];
    const id = driverIdOf(section, keys.get('type'));
    const keywords = section.startsWith('subset#') ? catalog.subset : catalog.keywordsOf(id);
    return [...keys].flatMap(([key, text]) => {
      const { name } = splitScope(key);
      let reason =
        section === ENV
          ? undefined
          : whyKeywordReaches(
              name,
              text,
              section === DEFAULT ? CONFINED_DEFAULTS : keywords,
              catalog.driver(id),
            );
      if (LATE_REFERENCE.test(text)) reason = 'its reference reads from outside the namespace';
      return reason ? { path: fieldPath(layout, section, key), message: `${ONLY_ROOT}, as ${reason}` } : [];
    });
  });
}

/** DEFAULT without the keywords that only drivers inherit. */
const CONFINED_DEFAULTS = new KeywordSet({ ...resourceKeywords, ...objectKeywords });

/** What keeps someone other than root from storing `next`, in place of `previous` if there is one. */
export function serviceWriteProblems(
  next: Manifest,
  previous: Manifest | undefined,
  catalog: Catalog,
): Problem[] {
  if (!previous || hostReachOf(previous, catalog).length === 0) return hostReachOf(next, catalog);
  // Any other value might flow into one of root's commands, through a reference or a scope.
  const text = JSON.stringify(previous.spec);
  const free = HANDLING_KEYWORDS.filter((name) => !new RegExp(`[{.:#]${name}[}[]`).test(text));
  const [before, after]: Record<string, unknown>[] = [{ ...previous.spec }, { ...next.spec }];
  return Object.keys({ ...before, ...after }).flatMap((key) => {
    const isPlain = !/[{}]/.test(String(after?.[key] ?? ''));
    if (sameSpec(before?.[key], after?.[key]) || (free.includes(key) && isPlain)) return [];
    return {
      path: ['spec', key],
      message: `${ONLY_ROOT}, as this service acts on the host; others may change only its ${free.join(', ')} and labels`,
    };
  });
}

/** A glob by which a service makes variables of the keys of a Config or Secret. */
export interface KeyGlob {
  service: string;
  kind: string;
  /** Absent if it cannot be told, and then it counts for every object. */
  object?: string;
  matches(key: string): boolean;
}

const KIND_BY_KEYWORD = new Map([
  ['secrets_environment', 'Secret'],
  ['configs_environment', 'Config'],
]);

/** Under any scope. */
export function keyGlobsOf(
  manifest: Manifest,
  { catalog, evalContext }: { catalog: Catalog; evalContext: EvalContext },
): KeyGlob[] {
  // A variable of a confined container runs no code on the host.
  if (hostReachOf(manifest, catalog).length === 0) return [];
  const evaluator = new Evaluator(configured(manifest), evalContext, catalog);
  const service = formatPath(pathOf(manifest));
  return [...evaluator.object.sections].flatMap(([section, keys]) =>
    [...keys].flatMap(([key, text]): KeyGlob[] => {
      const kind = KIND_BY_KEYWORD.get(splitScope(key).name);
      if (!kind) return [];
      try {
        return dataReferences
          .parse(evaluator.expand(section, text).text)
          .filter(({ variable, key: glob }) => !variable && hasGlob(glob))
          .map(({ object, key: glob }) => ({
            service,
            kind,
            object,
            matches: globMatcher(glob.replaceAll('*', '**')),
          }));
      } catch {
        return [{ service, kind, matches: () => true }];
      }
    }),
  );
}

/**
 * A key that a glob picks up names a variable of a host process, and some names, such as
 * LD_PRELOAD, run code. So such keys are root's to write. Both objects have their values open.
 */
export function dataWriteProblems(
  next: Manifest,
  previous: Manifest | undefined,
  globs: readonly KeyGlob[],
): Problem[] {
  const [after, before]: [DataSpec, DataSpec] = [next.spec, previous?.spec ?? {}];
  const changed = dataKeys(after).filter(
    (key) => valueOfKey(after, key)?.toString('base64') !== valueOfKey(before, key)?.toString('base64'),
  );
  const { name } = next.metadata;
  return globs
    .filter(({ kind, object = name }) => kind === next.kind && object === name)
    .flatMap(({ service, matches }) => {
      const message = `${ONLY_ROOT}, as ${service} makes a variable of every key that matches`;
      return changed.filter((key) => matches(key)).map((key) => ({ path: ['spec', 'data', key], message }));
    });
}
