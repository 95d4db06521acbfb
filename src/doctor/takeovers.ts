import { RUNNABLE_KINDS } from '../../crds/volume.js';
import { takeoverRisksOf } from '../admission/takeover-check.js';
import type { Catalog } from '../config/catalog.js';
import { ClusterEvalContext } from '../config/cluster-eval-context.js';
import { configured, Evaluator } from '../config/evaluator.js';
import { describeObject } from '../config/language/object-path.js';
import { capitalize } from '../util/text.js';
import { type Finding, warning } from './finding.js';
import type { Survey } from './survey.js';

/** What an apply warns of, for the objects that were stored before it did, or before the cluster grew. */
export function checkTakeovers({ daemon, nodes, objects, settings }: Survey, catalog: Catalog): Finding[] {
  const evalContext = new ClusterEvalContext(
    { nodename: daemon.node, etc: '', var: '', program: '' },
    catalog,
    {
      cluster: settings[0] && { uid: settings[0].metadata.uid, spec: settings[0].spec },
      nodes: nodes.map(({ metadata, spec }) => ({
        name: metadata.name,
        labels: metadata.labels ?? {},
        spec,
      })),
    },
  );
  const runnable = objects.filter(({ kind }) => RUNNABLE_KINDS.some(({ name }) => name === kind));
  return [...settings, ...runnable].flatMap((object) => {
    try {
      return takeoverRisksOf(new Evaluator(configured(object), evalContext, catalog)).map(
        ({ section, problem, remedy }) =>
          warning('fencing', `${describeObject(object)}, ${section}: ${problem}.`, `${capitalize(remedy)}.`),
      );
    } catch {
      // Its own status says that it is not valid.
      return [];
    }
  });
}
