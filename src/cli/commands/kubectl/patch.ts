import { createReadStream } from 'node:fs';
import { parseDocument, visit } from 'yaml';
import { invalid, messageOf } from '../../../errors.js';
import { readBounded, STDIN } from '../../../manifest/sources.js';
import { decodeText } from '../../../manifest/text.js';
import { isRecord } from '../../../util/records.js';
import { type Cli, UsageError } from '../../context.js';
import { type ChangeOptions, changeAll, choose } from './changing.js';

interface PatchOptions extends ChangeOptions {
  patch?: string;
  patchFile?: string;
  type: 'merge' | 'json' | 'strategic';
}

async function textOf({ patch, patchFile }: PatchOptions): Promise<string> {
  if (patch !== undefined) return patch;
  if (patchFile === undefined) throw new UsageError('give the patch with -p or --patch-file');
  try {
    return decodeText(await readBounded(patchFile === STDIN ? process.stdin : createReadStream(patchFile)));
  } catch (error) {
    throw invalid(`the patch cannot be read from ${patchFile}: ${messageOf(error)}`);
  }
}

const DIRECTIVE = /^\$(patch$|retainKeys$|setElementOrder\/|deleteFromPrimitiveList\/)/;

/** A plain merge patch would store these as fields. With null it removes such a field, which is harmless. */
function assertNoDirective(patch: unknown): void {
  if (typeof patch !== 'object' || patch === null) return;
  for (const [key, value] of Object.entries(patch)) {
    if (DIRECTIVE.test(key) && value !== null)
      throw new UsageError(
        `${key} is not supported; remove a field with null, or replace one whole with --type json`,
      );
    assertNoDirective(value);
  }
}

/** A keyword keeps its spelling, as in a manifest: 0640 is not 640, nor 1.10 the same as 1.1. */
function parsePatch(text: string, { type }: PatchOptions, hasKeywords: boolean): object {
  const document = parseDocument(text);
  const [fault] = document.errors;
  if (fault)
    throw new UsageError(`the patch is neither JSON nor YAML: ${fault.message.replace(/:?\n.*/s, '')}`);
  visit(document, {
    Scalar(_, node) {
      if (typeof node.value !== 'number' || String(node.value) === node.source) return;
      if (hasKeywords || !Number.isFinite(node.value)) node.value = node.source;
    },
  });
  const patch: unknown = document.toJS();
  if (type !== 'json' && isRecord(patch)) assertNoDirective(patch);
  if (type === 'json' ? Array.isArray(patch) : isRecord(patch)) return patch as object;
  if (type === 'json')
    throw new UsageError('with --type json, the patch is a list of operations, each with op and path');
  const hint = Array.isArray(patch)
    ? '; for a list of operations add --type json'
    : ', such as {"spec": {"nodes": "n1 n2"}}';
  throw new UsageError(`a merge patch is a mapping${hint}`);
}

export async function patch(cli: Cli, words: string[], options: PatchOptions): Promise<void> {
  const text = await textOf(options);
  const [typed, spelled] = [parsePatch(text, options, false), parsePatch(text, options, true)];
  const { objects, kindOf } = await choose(cli, 'patch', words, options);
  const verbs = { changed: 'patched', unchanged: 'patched (no change)' };
  await changeAll(
    cli,
    objects,
    (object) => ({ patch: kindOf(object).apiVersion ? typed : spelled, verbs }),
    options,
  );
}
