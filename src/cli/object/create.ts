import { existsSync } from 'node:fs';
import { findKind } from '../../../crds/index.js';
import { API_VERSION, type Manifest } from '../../../crds/meta.js';
import { runnableKind } from '../../../crds/volume.js';
import { applyEdits, describeEmptyGroup } from '../../config/edits.js';
import { holdsData, withKey } from '../../config/language/data.js';
import { formatPath, type ObjectPath, pathOf } from '../../config/language/object-path.js';
import { parseSelector, solePath } from '../../config/selector/parse.js';
import { invalid, messageOf } from '../../errors.js';
import { type Decoded, type SourceDocument, SyntaxFault } from '../../manifest/document.js';
import { decodeFile, readBounded, readSources } from '../../manifest/sources.js';
import { isRecord } from '../../util/records.js';
import { describeApplied } from '../commands/manifests/apply.js';
import { type Cli, UsageError } from '../context.js';
import { assertUsable, checkDecoded, submit } from '../files.js';
import { print } from '../output/terminal.js';
import { type ActionOptions, act } from './actions.js';
import { type KeyValue, keysOfEnvFile } from './env-file.js';
import { parseAssignments } from './keywords.js';

export interface CreateOptions extends ActionOptions {
  config?: string;
  from?: string;
  fromEnvFile?: string;
  kw?: string[];
  env?: string[];
  restore?: boolean;
  provision?: boolean;
}

const FETCH_LIMIT_MS = 60_000;

async function download(url: string, iniPath: ObjectPath): Promise<Decoded> {
  // Neither a password nor a token in the URL belongs in a message.
  const { origin, pathname } = new URL(url);
  const name = origin + pathname;
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(FETCH_LIMIT_MS) });
    if (!response.ok || !response.body)
      throw new Error(`the server answered ${response.status} ${response.statusText}`);
    return decodeFile(await readBounded(response.body), name, { iniPath });
  } catch (error) {
    if (error instanceof SyntaxFault) return { documents: [], diagnostics: [error.in(name)] };
    throw invalid(`cannot fetch ${name}: ${messageOf((error as Error).cause ?? error).replace(url, name)}`);
  }
}

/** The spec of the object that `source` names, unless that is a file. */
async function specToCopy(
  cli: Cli,
  source: string,
  { namespace }: CreateOptions,
): Promise<object | undefined> {
  if (existsSync(source) || !/^\w[\w./-]*$/.test(source)) return undefined;
  const [original] = await (await cli.client()).select({ selectors: [source], namespace }).catch(() => []);
  if (original?.kind === 'Secret')
    throw invalid(`${source} is a Secret, whose values are copied only with decode and add`);
  return original?.spec;
}

async function template(
  cli: Cli,
  source: string | undefined,
  path: ObjectPath,
  options: CreateOptions,
): Promise<Decoded> {
  if (source !== undefined && /^https?:\/\//.test(source)) return download(source, path);
  const spec = source === undefined ? {} : await specToCopy(cli, source, options);
  if (source !== undefined && !spec) return readSources([source], { iniPath: path });
  const value = {
    apiVersion: API_VERSION,
    kind: findKind(path.kind)?.name ?? path.kind,
    metadata: {},
    spec,
  };
  const nameOf = (field: readonly string[]): string =>
    field.slice(field[1] === 'resources' ? 2 : 1).join('.');
  return { documents: [{ file: 'create', lenient: true, value, lineOf: () => 0, nameOf }], diagnostics: [] };
}

function instantiate(
  document: SourceDocument,
  path: ObjectPath,
  { kw = [], env = [], restore }: CreateOptions,
  keys: readonly KeyValue[],
): SourceDocument {
  if (!isRecord(document.value)) return document;
  const given = document.value as unknown as Partial<Manifest>;
  const { labels, annotations } = given.metadata ?? {};
  const manifest = {
    ...given,
    metadata: { labels, annotations, name: path.name, namespace: path.namespace },
    spec: keys.reduce((spec, { key, value }) => withKey(spec, key, value), given.spec ?? {}),
  } as Manifest;
  if (typeof manifest.kind !== 'string') return document;
  if (pathOf(manifest).kind !== path.kind)
    throw invalid(`${document.file} holds a ${manifest.kind}, and the path is that of a ${path.kind}`);
  // A template's id belongs to the object that it was copied from.
  const fresh = restore ? [] : [{ key: 'id', operator: 'unset' } as const];
  const edits = [...fresh, ...parseAssignments([...kw, ...env.map((text) => `env.${text}`)])];
  const miss = describeEmptyGroup(manifest, edits);
  if (miss) throw invalid(`${formatPath(path)} ${miss}`);
  return { ...document, value: applyEdits(manifest, edits) };
}

export async function create(cli: Cli, options: CreateOptions): Promise<void> {
  const path = solePath(parseSelector(options.selector ?? options.word, options.namespace));
  if (!path || ['cluster', 'node'].includes(options.word))
    throw new UsageError('create takes the path of one new object, such as web or demo/cfg/site');
  if (options.fromEnvFile !== undefined && !holdsData(path.kind))
    throw new UsageError('--from-env-file is for a cfg or a sec');
  const keys = options.fromEnvFile === undefined ? [] : await keysOfEnvFile(cli, options.fromEnvFile);
  const source = options.config ?? options.from;
  const { documents, diagnostics } = await template(cli, source, path, options);
  if (documents.length > 1)
    throw invalid(`${source} holds ${documents.length} objects, and create takes one; use apply`);
  const loaded = await checkDecoded(cli, {
    diagnostics,
    documents: documents.map((document) => instantiate(document, path, options, keys)),
  });
  assertUsable(loaded, [source ?? ''], '; nothing was stored');
  print((await submit(await cli.client(), loaded, { mode: 'create' })).map(describeApplied).join('\n'));
  // The leader's part too, as nobody else will provision it.
  if (options.provision && runnableKind(path.kind))
    await act(cli, 'provision', { ...options, leader: true, disableRollback: options.local });
}
