import { catalog } from '../../bin/catalog.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { parsePath } from '../../src/config/object-path.js';
import { sectionsOf } from '../../src/config/sections.js';
import { siteOf } from '../../src/config/site.js';
import { formatDiagnostic } from '../../src/manifest/document.js';
import { checkDocuments } from '../../src/manifest/load.js';
import { decodeFile } from '../../src/manifest/sources.js';

export const SEED = Number(process.env.KEDGE_TEST_SEED ?? 20261220);

export const site = siteOf(
  { nodename: 'n1', etc: '/k/etc', var: '/k/var', program: '/k/kedge' },
  ['n1', 'n2', 'n3.example.org'].map((name, index) => ({ name, labels: { rack: index === 0 ? 'a' : 'b' } })),
);

/** Decodes and checks a file's content as `kedge validate` does. */
export function load(content, file = 'web.yaml') {
  let decoded;
  try {
    decoded = decodeFile(Buffer.from(content), file);
  } catch (fault) {
    decoded = { documents: [], diagnostics: [fault.in(file)] };
  }
  const loaded = checkDocuments(decoded, { catalog, site });
  return { ...loaded, spec: loaded.manifests[0]?.spec, messages: loaded.diagnostics.map(formatDiagnostic) };
}

export function evaluatorFor(spec, path = 'web') {
  return new Evaluator({ path: parsePath(path), uid: 'the-uid', sections: sectionsOf(spec) }, site, catalog);
}
