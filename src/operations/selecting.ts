import { KINDS } from '../../crds/index.js';
import { availabilitySchema } from '../../crds/instance.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { configured, configuredInForce, Evaluator } from '../config/evaluator.js';
import { formatPath, pathOf } from '../config/language/object-path.js';
import { type Candidate, select } from '../config/selector/match.js';
import { parseSelector, solePath } from '../config/selector/parse.js';
import { describeNoMatch, selectResources } from '../config/selector/resources.js';
import { invalid, KedgeError } from '../errors.js';
import type { SelectRequest } from '../gen/kedge/v1/config_service.js';
import type { ResourceFilter } from '../gen/kedge/v1/object.js';
import { objectKey } from '../store/objects.js';
import { compareText, quoted } from '../util/text.js';
import type { ApiContext } from './context.js';

const SELECTABLE = KINDS.filter(({ declarable, namespaced }) => declarable && namespaced);

export function evaluatorOf(api: ApiContext, object: KedgeObject): Evaluator {
  return new Evaluator(configuredInForce(object), api.evalContext(), api.catalog);
}

function allCandidates(api: ApiContext): (Candidate & { object: KedgeObject })[] {
  const evalContext = api.evalContext();
  const candidates = SELECTABLE.flatMap((kind) => api.mirror.list(kind))
    .filter((object) => api.caller.sees(object))
    .map((object) => {
      let evaluator: Evaluator | undefined;
      const evaluatorOnce = (): Evaluator => {
        evaluator ??= new Evaluator(configured(object), evalContext, api.catalog);
        return evaluator;
      };
      const path = pathOf(object);
      return { object, path, name: formatPath(path), evaluator: evaluatorOnce };
    });
  return candidates.sort((a, b) => compareText(a.name, b.name));
}

function chosenBy(api: ApiContext, { selectors, namespace }: SelectRequest): KedgeObject[] {
  const parsed = selectors.map((text) => parseSelector(text, namespace || ROOT_NAMESPACE));
  const paths = parsed.map(solePath);
  if (paths.includes(undefined)) return select(parsed.flat(), allCandidates(api)).map(({ object }) => object);
  // Paths alone are the usual case, and need no look at other objects.
  const objects = paths.flatMap((path) => {
    const kind = SELECTABLE.find(({ short }) => short === path?.kind);
    if (path && paths.length === 1) api.caller.require('guest', path.namespace, 'this', kind?.name);
    const object =
      kind &&
      path &&
      api.caller.has('guest', path.namespace, kind.name) &&
      api.mirror.get(kind, objectKey(path));
    if (!object && path && paths.length === 1)
      throw new KedgeError('not-found', `${formatPath(path)} is not found`);
    return object || [];
  });
  return [...new Set(objects)];
}

export function selectObjects(api: ApiContext, request: SelectRequest): KedgeObject[] {
  const stranger = request.statuses.find((status) => !availabilitySchema.safeParse(status).success);
  if (stranger !== undefined)
    throw invalid(`${quoted(stranger)} is not a status; use up, down, warn, n/a or undef`);
  return chosenBy(api, request).filter((object) => {
    const { avail = 'n/a', overall = 'n/a' } = (object as Service).status ?? {};
    return (
      request.statuses.length === 0 || request.statuses.includes(avail) || request.statuses.includes(overall)
    );
  });
}

/** The resources that a request names, or nothing if it is for the whole object. Throws if it names none. */
export function ridsOf(evaluator: Evaluator, filter: ResourceFilter | undefined): string[] | undefined {
  const rids = selectResources(evaluator, filter ?? {});
  if (rids?.length === 0) throw new KedgeError('not-found', describeNoMatch(evaluator, filter ?? {}));
  return rids;
}
