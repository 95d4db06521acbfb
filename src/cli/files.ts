import { existsSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { kindNameIn, validatorFor } from '../admission/custom-kinds.js';
import type { AppliedObject, KedgeClient } from '../client/client.js';
import { ClusterEvalContext } from '../config/cluster-eval-context.js';
import { parsePath } from '../config/language/object-path.js';
import { invalid, KedgeError } from '../errors.js';
import { defaultNodeName } from '../host/system/paths.js';
import { type Decoded, type Diagnostic, formatDiagnostic } from '../manifest/document.js';
import { checkDocuments, type Loaded, locateProblems } from '../manifest/load.js';
import { readSources, STDIN } from '../manifest/sources.js';
import { checkoutAround, DiskTree } from '../overlays/disk-tree.js';
import { KUSTOMIZATION_NAMES } from '../overlays/file-tree.js';
import { plural } from '../util/text.js';
import { type Cli, Reported, UsageError } from './context.js';
import { kindsFor } from './kinds.js';
import type { FileOptions } from './options.js';
import { tell } from './output/terminal.js';

// What the commands that take -f or -k have in common.

function tellDiagnostics(diagnostics: readonly Diagnostic[]): void {
  for (const diagnostic of diagnostics) tell(formatDiagnostic(diagnostic));
}

async function readOverlay(folder: string): Promise<Decoded> {
  const { buildOverlay } = await import('../overlays/build.js');
  const tree = new DiskTree(folder, checkoutAround(folder));
  // Through a link, `FOLDER/../base` would name another file than the one that was read.
  const built = await buildOverlay(tree, { prefix: resolve(folder) === tree.base ? folder : tree.base });
  if (built.documents.length + built.diagnostics.length > 0) return built;
  throw invalid(`the kustomization in ${folder} gives no object`);
}

function overlayHint(path: string): Diagnostic[] {
  const folder = KUSTOMIZATION_NAMES.includes(basename(path)) ? dirname(path) : path;
  const file = KUSTOMIZATION_NAMES.map((name) => join(folder, name)).find((one) => existsSync(one));
  if (!file || path === STDIN) return [];
  return [{ severity: 'warning', file, message: `-f does not build an overlay; for that, use -k ${folder}` }];
}

async function checkFiles(cli: Cli, { file, name, kustomize }: FileOptions): Promise<Loaded> {
  if (kustomize !== undefined) return checkDecoded(cli, await readOverlay(kustomize));
  if (!file) throw new UsageError('name the manifests with -f PATH, or an overlay with -k FOLDER');
  const decoded = await readSources(file, { iniPath: name === undefined ? undefined : parsePath(name) });
  return checkDecoded(cli, {
    ...decoded,
    diagnostics: [...decoded.diagnostics, ...file.flatMap(overlayHint)],
  });
}

export async function checkDecoded(cli: Cli, decoded: Decoded): Promise<Loaded> {
  const catalog = await cli.loadCatalog();
  const local = {
    nodename: defaultNodeName(cli.env),
    etc: cli.paths.etc,
    var: cli.paths.var,
    program: cli.program,
  };
  const validator = await validatorFor(decoded.documents);
  const kinds = await kindsFor(cli, decoded.documents.map(({ value }) => kindNameIn(value)).filter(Boolean));
  return checkDocuments(decoded, {
    catalog,
    evalContext: new ClusterEvalContext(local, catalog),
    kinds,
    validator,
  });
}

/** Prints all that is wrong, and fails unless the files are valid and hold an object. */
export function assertUsable(loaded: Loaded, sources: readonly string[], consequence = ''): void {
  tellDiagnostics(loaded.diagnostics);
  if (!loaded.isValid) {
    const errors = loaded.diagnostics.filter(({ severity }) => severity === 'error');
    tell(`${plural(errors.length, 'error')}${consequence}`);
    throw new Reported();
  }
  if (loaded.manifests.length === 0) {
    throw invalid(
      `found no object in ${sources.join(', ')}; a folder is searched for .yaml, .yml, .json, .conf and .ini files`,
    );
  }
}

export async function loadFiles(cli: Cli, options: FileOptions, consequence?: string): Promise<Loaded> {
  const loaded = await checkFiles(cli, options);
  assertUsable(loaded, options.file ?? [], consequence);
  return loaded;
}

type SubmitOptions = Parameters<KedgeClient['apply']>[1];

export async function submit(
  client: KedgeClient,
  loaded: Loaded,
  options: SubmitOptions = {},
): Promise<AppliedObject[]> {
  return (await submitForReply(client, loaded, options)).applied;
}

/** Applies, and shows what the daemon refuses, or alone can warn of, by file and line. */
export async function submitForReply(
  client: KedgeClient,
  { manifests, documents, diagnostics }: Loaded,
  options: SubmitOptions,
): ReturnType<KedgeClient['apply']> {
  try {
    const request = manifests.map((manifest, index) => ({ manifest, lenient: documents[index]?.lenient }));
    const reply = await client.apply(request, options);
    const told = new Set(diagnostics.map(formatDiagnostic));
    tellDiagnostics(
      locateProblems(reply.warnings, documents, 'warning').filter((one) => !told.has(formatDiagnostic(one))),
    );
    return reply;
  } catch (error) {
    if (!(error instanceof KedgeError) || error.problems.length === 0) throw error;
    tellDiagnostics(locateProblems(error.problems, documents, 'error'));
    tell('nothing was stored');
    throw new Reported();
  }
}
