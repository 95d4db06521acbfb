import { CLUSTER_OBJECT } from '../../../crds/cluster.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { LOCAL_NODE } from '../../../crds/node.js';
import type { Ref } from '../../client/client.js';
import { PATH_KINDS, pathOf } from '../../config/language/object-path.js';
import { invalid, KedgeError } from '../../errors.js';
import { indent } from '../../util/text.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { nameOf } from '../each-object.js';
import { confirm } from '../output/prompt.js';
import { tell } from '../output/terminal.js';
import { within } from '../targets.js';

/** The first word of `kedge SELECTOR ACTION`, and the options that narrow it. */
export interface Selection {
  word: string;
  /** With a kind as the first word, as in `kedge svc ls -s 'web*'`. */
  selector?: string;
  namespace?: string;
  status?: string;
  /** After `node` as the first word: which one. */
  node?: string;
}

const SETTINGS = new Map<string, Ref>([
  ['cluster', { kind: 'Cluster', name: CLUSTER_OBJECT }],
  ['node', { kind: 'Node', name: LOCAL_NODE }],
]);

async function selectorsFromStdin(): Promise<string[]> {
  const [{ readBounded }, { decodeText }] = await Promise.all([
    import('../../manifest/sources.js'),
    import('../../manifest/text.js'),
  ]);
  const lines = decodeText(await readBounded(process.stdin)).split('\n');
  return lines.map((line) => line.trim()).filter((line) => line !== '' && !/^[#;]/.test(line));
}

/** Whether the first word stands for every object of a kind, or of all kinds. */
function isKindWord(word: string): boolean {
  return word === 'all' || PATH_KINDS.includes(word);
}

async function selectorsOf({ word, selector }: Selection): Promise<string[]> {
  if (selector !== undefined && !isKindWord(word))
    throw new UsageError(`-s goes with a kind, as in \`kedge svc ls -s 'web*'\`; join two selectors with +`);
  if (word === '-' || selector === '-') return selectorsFromStdin();
  if (!isKindWord(word)) return [word];
  // A bare name after `kedge cfg` is a Config's.
  if (selector !== undefined)
    return [
      word === 'all' || !/^[\w.*?-]+$/.test(selector) || selector === '*' ? selector : `${word}/${selector}`,
    ];
  return [word === 'all' ? '**' : `*/${word}/*`];
}

export async function selectedObjects(cli: Cli, selection: Selection): Promise<KedgeObject[]> {
  const client = await cli.client();
  const settings = SETTINGS.get(selection.word);
  if (settings)
    return [
      await client.get({ ...settings, name: (selection.word === 'node' && selection.node) || settings.name }),
    ];
  const { word, namespace, status } = selection;
  const statuses = status?.split(',').map((text) => text.trim());
  const selectors = await selectorsOf(selection);
  const objects = within(namespace, selectors, await client.select({ selectors, namespace, statuses }));
  return PATH_KINDS.includes(word) ? objects.filter((object) => pathOf(object).kind === word) : objects;
}

/** Those of the selected objects that the action applies to. It is an error if it applies to none of them. */
export async function selectedOfKinds(
  cli: Cli,
  selection: Selection,
  kinds: readonly string[],
  action: string,
): Promise<KedgeObject[]> {
  const objects = await selectedObjects(cli, selection);
  const fitting = objects.filter((object) => kinds.includes(pathOf(object).kind));
  const [first] = objects;
  if (first && fitting.length === 0)
    throw invalid(`${action} is for ${kinds.join(' and ')} objects, and ${nameOf(first)} is none`);
  if (!first) tell('no object matches');
  return fitting;
}

export function theOnly(objects: readonly KedgeObject[], action: string): KedgeObject {
  const [first] = objects;
  if (!first) throw new Reported();
  if (objects.length > 1)
    throw new UsageError(`${action} takes one object, and the selector matches ${objects.length}`);
  return first;
}

/** What cannot be undone is listed first, if it is for more than one object. */
export async function assertConfirmed(
  verb: string,
  objects: readonly KedgeObject[],
  { yes, confirm: isConfirmed }: { yes?: boolean; confirm?: boolean },
): Promise<void> {
  if (objects.length < 2 || yes || isConfirmed) return;
  tell(`${verb} acts on ${objects.length} objects:\n${indent(objects.map(nameOf).join('\n'), '  ')}`);
  if (!(await confirm(`Really ${verb} them all?`)))
    throw new KedgeError('cancelled', 'nothing was done; answer yes, or add --yes');
}
