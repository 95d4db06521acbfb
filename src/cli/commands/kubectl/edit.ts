import { readFileSync, writeFileSync } from 'node:fs';
import { type KedgeObject, ROOT_NAMESPACE } from '../../../../crds/meta.js';
import { type KedgeClient, refOf } from '../../../client/client.js';
import { hasCode, KedgeError } from '../../../errors.js';
import { type Diagnostic, formatDiagnostic, type SourceDocument } from '../../../manifest/document.js';
import { locateProblems } from '../../../manifest/load.js';
import { readSources } from '../../../manifest/sources.js';
import { writeYamlDocuments } from '../../../manifest/write.js';
import { isRecord } from '../../../util/records.js';
import { oneLine } from '../../../util/text.js';
import type { Cli } from '../../context.js';
import { editing, unlessChanged } from '../../editor.js';
import { fullNameOf } from '../../output/formats.js';
import { print, tell } from '../../output/terminal.js';
import { parseTargets, type Scope } from '../../target-lists.js';
import { choose, tellProblems } from './changing.js';

/** Marks Kedge's own lines at the top of the file, apart from the user's comments. */
const NOTE = '# kedge: ';
const NOTES = new RegExp(`^(${NOTE}.*\\n)*`);
const HOW_TO_LEAVE = 'Save to store this. To give up, leave it as it is, or empty it.';

interface Edit {
  original: KedgeObject;
  document: SourceDocument;
}

function manifestOf({ apiVersion, kind, metadata, spec }: KedgeObject) {
  const { name, namespace, labels, annotations, ownerReferences } = metadata;
  return { apiVersion, kind, metadata: { name, namespace, labels, annotations, ownerReferences }, spec };
}

function textOf(objects: readonly KedgeObject[], format: string): string {
  const manifests = objects.map(manifestOf);
  if (format === 'yaml') return `${NOTE}${HOW_TO_LEAVE}\n${writeYamlDocuments(manifests)}`;
  return `${JSON.stringify(manifests.length === 1 ? manifests[0] : { items: manifests }, null, 2)}\n`;
}

function isFor({ kind, metadata }: KedgeObject, value: unknown): boolean {
  if (!isRecord(value) || !isRecord(value.metadata)) return false;
  const { name, namespace = ROOT_NAMESPACE } = value.metadata;
  return (
    value.kind === kind && name === metadata.name && namespace === (metadata.namespace ?? ROOT_NAMESPACE)
  );
}

/** As a patch, the edit is checked by the daemon alone, which lets a service keep the unknown keywords that it had. */
function patchOf({ document }: Edit, resourceVersion: string): object[] {
  const { metadata, ...rest } = document.value as { metadata: object };
  const set = (parent: string, fields: object): object[] =>
    Object.entries(fields).map(([key, value]) => ({
      op: 'add',
      path: `${parent}/${key.replaceAll('~', '~0').replaceAll('/', '~1')}`,
      value,
    }));
  return [
    ...set('', { spec: {}, ...rest }),
    ...set('/metadata', {
      labels: {},
      annotations: {},
      ownerReferences: [],
      ...metadata,
      resourceVersion,
    }),
  ];
}

const faultIn = (document: SourceDocument, message: string): Diagnostic => ({
  severity: 'error',
  file: document.file,
  line: document.lineOf([]),
  message,
});

async function faultsOf(client: KedgeClient, edit: Edit, version: string): Promise<Diagnostic[]> {
  try {
    await client.patch(refOf(edit.original), patchOf(edit, version), { dryRun: true });
    return [];
  } catch (error) {
    if (!(error instanceof KedgeError) || !hasCode(error, 'invalid')) throw error;
    const { document } = edit;
    return error.problems.length > 0
      ? locateProblems(error.problems, [document], 'error')
      : [faultIn(document, error.message)];
  }
}

/** Checks all objects before any is stored. */
async function check(
  client: KedgeClient,
  objects: readonly KedgeObject[],
  file: string,
): Promise<{ edits: Edit[]; faults: Diagnostic[] }> {
  const { documents, diagnostics: faults } = await readSources([file]);
  const edits: Edit[] = [];
  for (const document of documents) {
    const original = objects.find((object) => isFor(object, document.value));
    if (!original)
      faults.push(
        faultIn(
          document,
          'this is no object that was opened; the kind, the name and the namespace cannot change',
        ),
      );
    else if (edits.some((edit) => edit.original === original))
      faults.push(faultIn(document, `${fullNameOf(original)} appears twice`));
    else edits.push({ original, document });
  }
  for (const edit of edits)
    faults.push(
      ...(await unlessChanged(client, edit.original, (version) => faultsOf(client, edit, version))),
    );
  return { edits, faults };
}

const withoutNotes = (file: string): string => readFileSync(file, 'utf8').replace(NOTES, '');

/** Puts the faults above the user's text, and gives them the numbers that their lines then have. */
function annotate(file: string, faults: readonly Diagnostic[]): void {
  const text = readFileSync(file, 'utf8');
  const shift = faults.length + 2 - (NOTES.exec(text)?.[0] ?? '').split('\n').length;
  const moved = faults.map((fault) => ({ ...fault, line: fault.line && fault.line + shift }));
  for (const fault of moved) tell(formatDiagnostic(fault));
  const notes = [
    HOW_TO_LEAVE,
    ...moved.map((fault) =>
      oneLine(formatDiagnostic({ ...fault, file: '' }))
        .replace(/^:(\d+)/, 'line $1')
        .replace(/^: /, ''),
    ),
  ];
  writeFileSync(file, notes.map((note) => `${NOTE}${note}\n`).join('') + text.replace(NOTES, ''));
}

async function store(client: KedgeClient, edit: Edit): Promise<void> {
  const { original } = edit;
  const { outcome, warnings } = await unlessChanged(client, original, (version) =>
    client.patch(refOf(original), patchOf(edit, version)),
  );
  tellProblems(original, 'warning', warnings);
  print(`${fullNameOf(original)} ${outcome === 'unchanged' ? 'unchanged' : 'edited'}`);
}

export async function edit(cli: Cli, words: string[], options: Scope & { output: string }): Promise<void> {
  // A kind alone opens all its objects.
  const targets = await parseTargets(cli, words, { ...options, mayBeService: !options.selector });
  const all = !options.selector && targets.every(({ name }) => name === undefined);
  const { objects } = await choose(cli, 'edit', words, { ...options, all });
  if (objects.length === 0) return;
  const client = await cli.client();
  const draft = {
    editor: cli.env.KUBE_EDITOR || cli.env.EDITOR || cli.env.VISUAL,
    name: `${objects.length === 1 ? objects[0]?.metadata.name : 'objects'}.${options.output}`,
    content: Buffer.from(textOf(objects, options.output)),
  };
  await editing(draft, async (file, reopen) => {
    for (;;) {
      const { edits, faults } = await check(client, objects, file);
      if (faults.length === 0) {
        if (edits.length === 0) tell('the file is empty, so nothing was changed');
        for (const one of edits) await store(client, one);
        return;
      }
      annotate(file, faults);
      const refused = withoutNotes(file);
      await reopen();
      if (withoutNotes(file) === refused)
        throw new KedgeError('cancelled', 'the edit is not valid; nothing was stored');
    }
  });
}
