import type { KedgeObject } from '../../../../crds/meta.js';
import { KedgeError } from '../../../errors.js';
import { own } from '../../../util/records.js';
import { indent, quoted } from '../../../util/text.js';
import { type Cli, UsageError } from '../../context.js';
import { fullNameOf } from '../../output/formats.js';
import { labelPairs } from '../../output/listing.js';
import { print, tell } from '../../output/terminal.js';
import { type Change, type ChangeOptions, changeAll, choose } from './changing.js';

// `kedge label` and `kedge annotate`.

type Field = 'labels' | 'annotations';
/** By key, the new value, or null to remove it. */
type Marks = Map<string, string | null>;

interface MarkOptions extends ChangeOptions {
  overwrite?: boolean;
  list?: boolean;
}

function parseMarks(words: readonly string[]): Marks {
  const marks: Marks = new Map();
  for (const word of words) {
    const [, key, value = null] = /^([^=]+)=(.*)$/s.exec(word) ?? /^([^=]+)-$/s.exec(word) ?? [];
    if (!key) throw new UsageError(`${quoted(word)} is neither KEY=VALUE nor KEY-; the objects come first`);
    if (marks.has(key) && marks.get(key) !== value)
      throw new UsageError(`the key ${quoted(key)} is given twice`);
    marks.set(key, value);
  }
  return marks;
}

function changeOf(object: KedgeObject, field: Field, marks: Marks, overwrite = false): Change {
  for (const [key, value] of marks) {
    const old = own(object.metadata[field], key);
    if (value !== null && old !== undefined && old !== value && !overwrite)
      throw new KedgeError(
        'precondition',
        `${fullNameOf(object)} has ${key}=${quoted(old)} already; add --overwrite to replace it`,
      );
  }
  const sets = [...marks.values()].some((value) => value !== null);
  const verb = field === 'labels' ? 'labeled' : 'annotated';
  return {
    patch: { metadata: { [field]: Object.fromEntries(marks) } },
    restsOnObject: sets && !overwrite,
    verbs: { changed: sets || field === 'annotations' ? verb : 'unlabeled', unchanged: `not ${verb}` },
  };
}

export async function mark(cli: Cli, field: Field, words: string[], options: MarkOptions): Promise<void> {
  // The first word is never a removal, as a name may end with a hyphen too.
  const at = words.findIndex((word, index) => word.includes('=') || (index > 0 && word.endsWith('-')));
  if (at === 0) throw new UsageError('the objects come first, as in: svc web tier=front');
  const marks = parseMarks(at < 0 ? [] : words.slice(at));
  if (marks.size === 0 && !options.list)
    throw new UsageError('say what to set with KEY=VALUE, or what to remove with KEY-');
  if (options.list && options.output) throw new UsageError('give either --list or -o');
  const verb = field === 'labels' ? 'label' : 'annotate';
  const { objects } = await choose(
    cli,
    marks.size > 0 ? verb : undefined,
    at < 0 ? words : words.slice(0, at),
    options,
  );
  const listOf = (object: KedgeObject): string => {
    const pairs = labelPairs(object.metadata[field]).join('\n');
    return objects.length > 1 ? `${fullNameOf(object)}:\n${indent(pairs, '  ')}`.trimEnd() : pairs;
  };
  if (marks.size === 0) return print(objects.map(listOf).join('\n'));
  for (const [key, value] of marks)
    if (
      value === null &&
      objects.length > 0 &&
      objects.every(({ metadata }) => own(metadata[field], key) === undefined)
    )
      tell(`warning: there is no ${field.slice(0, -1)} ${quoted(key)} to remove`);
  const plan = (object: KedgeObject): Change => changeOf(object, field, marks, options.overwrite);
  await changeAll(cli, objects, plan, options, options.list ? listOf : undefined);
}
