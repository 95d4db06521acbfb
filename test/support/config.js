import { catalog } from '../../bin/catalog.js';
import { ClusterEvalContext } from '../../src/config/cluster-eval-context.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { sectionsOf } from '../../src/config/language/sections.js';
import { formatDiagnostic } from '../../src/manifest/document.js';
import { checkDocuments } from '../../src/manifest/load.js';
import { decodeFile } from '../../src/manifest/sources.js';

export const SEED = Number(process.env.KEDGE_TEST_SEED ?? 20261220);

const nodes = ['n1', 'n2', 'n3.example.org'].map((name, index) => ({
  name,
  labels: { rack: index === 0 ? 'a' : 'b' },
}));

export function evalContextWith(clusterSpec = {}, nodeSpec = {}) {
  const facts = {
    cluster: { uid: 'cluster-uid', spec: clusterSpec },
    nodes: nodes.with(0, { ...nodes[0], spec: nodeSpec }),
  };
  return new ClusterEvalContext(
    { nodename: 'n1', etc: '/k/etc', var: '/k/var', program: '/k/kedge' },
    catalog,
    facts,
  );
}
export const evalContext = evalContextWith();

/** Decodes and checks a file's content as `kedge validate` does. */
export function load(content, file = 'web.yaml') {
  let decoded;
  try {
    decoded = decodeFile(Buffer.from(content), file);
  } catch (fault) {
    decoded = { documents: [], diagnostics: [fault.in(file)] };
  }
  const loaded = checkDocuments(decoded, { catalog, evalContext });
  return { ...loaded, spec: loaded.manifests[0]?.spec, messages: loaded.diagnostics.map(formatDiagnostic) };
}

export function evaluatorFor(spec, path = 'web', where = evalContext) {
  return new Evaluator({ path: parsePath(path), uid: 'the-uid', sections: sectionsOf(spec) }, where, catalog);
}
