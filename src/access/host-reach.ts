import { type DataSpec, dataKeys } from '../../crds/data.js';
import type { Manifest } from '../../crds/meta.js';
import { type Catalog, CONFIG_SYNC_SECTION, driverIdOf, KeywordSet } from '../config/catalog.js';
import { valueOfKey } from '../config/data.js';
import { configured, Evaluator } from '../config/evaluator.js';
import { objectKeywords } from '../config/object-keywords.js';
import { formatPath, pathOf } from '../config/object-path.js';
import { resourceKeywords } from '../config/resource-keywords.js';
import { DEFAULT, ENV, fieldPath, layoutOf, sameSpec, sectionsOf, splitScope } from '../config/sections.js';
import type { Site } from '../config/site.js';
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

function whyKeywordReaches(name: string, text: string, keywords: KeywordSet): string | undefined {
  const found = keywords.find(name);
  if (!found) return 'Kedge does not know this keyword';
  if (found.keyword.type.name.startsWith('command')) return 'it runs a command on the host';
  if (found.name === 'monitor_action' && !/^\s*((none|freezestop)\s*)*$/.test(text))
    return 'it could take the host down';
  return undefined;
}

function whySectionReaches(section: string, keys: Map<string, string>, catalog: Catalog): string | undefined {
  if (section === DEFAULT || section === ENV || section.startsWith('subset#')) return undefined;
  const types = [...keys].filter(([key]) => splitScope(key).name === 'type');
  if (types.some(([key, text]) => key !== 'type' || text.includes('{'))) return 'its type is not written out';
  const id = driverIdOf(section, keys.get('type'));
  return catalog.driver(id)?.isConfined ? undefined : `${id} acts on the host`;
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
    const keywords = section.startsWith('subset#')
      ? catalog.subset
      : catalog.keywordsOf(driverIdOf(section, keys.get('type')));
    return [...keys].flatMap(([key, text]) => {
      const { name } = splitScope(key);
      let reason =
        section === ENV
          ? undefined
          : whyKeywordReaches(name, text, section === DEFAULT ? CONFINED_DEFAULTS : keywords);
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

/** The key matchers through which a service takes variables from a Config or Secret, under any scope. */
function matchersOf(
  service: Manifest,
  data: Manifest,
  { catalog, site }: { catalog: Catalog; site: Site },
): string[] {
  const keyword = data.kind === 'Secret' ? 'secrets_environment' : 'configs_environment';
  const evaluator = new Evaluator(configured(service), site, catalog);
  return [...evaluator.object.sections].flatMap(([section, keys]) =>
    [...keys].flatMap(([key, text]) => {
      if (splitScope(key).name !== keyword) return [];
      try {
        const references = dataReferences.parse(evaluator.expand(section, text).text);
        return references
          .filter(
            ({ variable, object, key: glob }) => !variable && object === data.metadata.name && hasGlob(glob),
          )
          .map((reference) => reference.key);
      } catch {
        // It cannot be told which keys this takes, so it counts as taking all.
        return ['*'];
      }
    }),
  );
}

/**
 * A key that a matcher picks up names a variable of a host process, and some names, such as
 * LD_PRELOAD, run code. So such keys are root's to write. Both objects have their values open.
 */
export function dataWriteProblems(
  next: Manifest,
  previous: Manifest | undefined,
  services: readonly Manifest[],
  context: { catalog: Catalog; site: Site },
): Problem[] {
  const [after, before]: DataSpec[] = [next.spec, previous?.spec ?? {}];
  const changed = dataKeys(after ?? {}).filter(
    (key) =>
      valueOfKey(after ?? {}, key)?.toString('base64') !== valueOfKey(before ?? {}, key)?.toString('base64'),
  );
  return services.flatMap((service) => {
    const matchers =
      changed.length > 0
        ? matchersOf(service, next, context).map((glob) => globMatcher(glob.replaceAll('*', '**')))
        : [];
    const message = `${ONLY_ROOT}, as ${formatPath(pathOf(service))} makes a variable of every key that matches`;
    return changed
      .filter((key) => matchers.some((matches) => matches(key)))
      .map((key) => ({ path: ['spec', 'data', key], message }));
  });
}
