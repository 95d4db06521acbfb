import type { Argument, Command, Option } from 'commander';
import { own } from '../../util/records.js';
import { FILES } from '../commands/completion.js';
import type { Cli } from '../context.js';
import { KUBECTL_COMMANDS } from '../grammar/kubectl.js';
import { buildProgram } from '../grammar/program.js';
import { actionIn, isForNamesake } from '../namesakes.js';
import { buildObjectProgram } from '../object/program.js';
import { actionFirst } from '../object/spellings.js';
import { namesEndpoints } from '../targets.js';
import { Names } from './names.js';

// What may come next on a command line, read off the two grammars.

type Words = string[] | Promise<string[]>;

interface Place {
  command: Command;
  /** The words that are neither commands nor options. */
  operands: string[];
  values: Map<string, string>;
  /** The option that wants the next word. */
  pending?: Option;
  /** The first word, if it selects objects. */
  selector?: string;
}

const subcommandsOf = (command: Command): string[] => command.commands.map((one) => one.name());

function placeAfter(cli: Cli, words: readonly string[]): Place {
  const program = buildProgram(cli);
  const [first = '-'] = words;
  const named = program.commands.find((one) => one.name() === first);
  const isCommand = named && !isForNamesake(cli, named, words.slice(1));
  const selector = first.startsWith('-') || isCommand ? undefined : first;
  const command = selector ? buildObjectProgram(cli, selector) : program;
  const place: Place = { command, operands: [], values: new Map(), selector };
  for (const word of words.slice(selector ? 1 : 0)) {
    const { pending, command: current } = place;
    place.pending = undefined;
    const next = current.commands.find((one) => one.name() === word || one.aliases().includes(word));
    if (pending) place.values.set(pending.name(), word);
    else if (next) place.command = next;
    else if (!word.startsWith('-')) place.operands.push(word);
    else place.pending = current.options.find((one) => one.required && [one.long, one.short].includes(word));
  }
  return place;
}

function valuesOf(
  option: Option,
  { operands, selector = operands.at(-1) ?? '' }: Place,
  names: Names,
): Words {
  if (option.argChoices) return option.argChoices;
  if (/<(file|folder|source|path\.\.\.)>/.test(option.flags)) return [FILES];
  const byName: Record<string, () => Words> = {
    node: () => names.of('Node'),
    impersonate: () => names.of('Node'),
    namespace: () => names.namespaces(),
    rid: () => names.resources(selector),
    container: () => names.resources(selector),
    context: () => names.contexts(),
    output: () => ['table', 'json', 'flat_json'],
  };
  return byName[option.name()]?.() ?? [];
}

/** What may follow in `KIND NAME...`, `KIND,KIND` or `KIND/NAME...`. */
async function objectsOf(
  command: Command,
  [first]: readonly string[],
  names: Names,
  typed: string,
): Promise<string[]> {
  const isGet = command.name() === 'get';
  const [, head = '', kind = '', mark] = /^((.*)([,/]))/.exec(typed) ?? [];
  if (mark === '/') return (await names.of(kind)).map((name) => head + name);
  if (first === undefined)
    return [...(await names.kinds()), ...(isGet ? ['all', 'endpoints'] : [])].map((word) => head + word);
  return names.of(isGet && namesEndpoints(first) ? 'Service' : first);
}

function operandsOf(argument: Argument, { command, operands }: Place, names: Names, typed: string): Words {
  if (argument.argChoices) return argument.argChoices;
  const takes = command.registeredArguments[0]?.name() ?? '';
  if (/^(kind|objects)/.test(takes) || (takes === 'service' && (operands.length > 0 || typed.includes('/'))))
    return objectsOf(command, operands, names, typed);
  if (command.parent?.name() === 'context') return command.name() === 'add' ? [] : names.contexts();
  if (command.name() === 'sync')
    return Promise.all([names.of('GitSource'), names.of('FolderSource')]).then((lists) => lists.flat());
  const byName: Record<string, () => Words> = {
    file: () => [FILES],
    folder: () => [FILES],
    node: () => names.of('Node'),
    user: () => names.of('User'),
    id: () => names.of('Credential'),
    service: () => names.of('Service'),
    subject: async () => [...(await names.topics(typed)), ...(await names.fields(typed))],
  };
  return byName[argument.name()]?.() ?? [];
}

async function allAt(place: Place, typed: string, names: Names): Promise<string[]> {
  const { command, pending, operands, selector } = place;
  if (pending) return valuesOf(pending, place, names);
  if (typed.startsWith('-'))
    return [...command.options.flatMap(({ long, hidden }) => (long && !hidden ? long : [])), '--help'];
  if (!command.parent && !selector)
    return [...subcommandsOf(command), 'cluster', 'node', ...(await names.paths())];
  if (command.commands.length > 0) return subcommandsOf(command);
  const last = command.registeredArguments.at(-1);
  const argument = command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined);
  return argument ? operandsOf(argument, place, names, typed) : [];
}

/** Right after a word such as `logs`, a service of that name has its actions, and a name like an action needs its kind. */
async function besideNamesake(
  cli: Cli,
  command: Command,
  offered: string[],
  names: Names,
): Promise<string[]> {
  const word = command.name();
  const kind = own({ service: 'svc', node: 'node' }, command.registeredArguments[0]?.name() ?? '');
  const program = buildObjectProgram(cli, word);
  const actions = (await names.of('Service')).includes(word) ? subcommandsOf(program) : [];
  return [
    ...offered.map((name) =>
      kind && actionIn(program, actionFirst(program, [name])) ? `${kind}/${name}` : name,
    ),
    ...actions,
  ];
}

/** The last of the words is the one being typed, and may be empty. */
export async function candidatesFor(cli: Cli, words: readonly string[]): Promise<string[]> {
  const typed = words.at(-1) ?? '';
  const place = placeAfter(cli, words.slice(0, -1));
  const names = new Names(cli, place.values.get('namespace'));
  const found = await allAt(place, typed, names);
  const isAmbiguous = words.length === 2 && KUBECTL_COMMANDS.includes(words[0] ?? '');
  const all = isAmbiguous ? await besideNamesake(cli, place.command, found, names) : found;
  // A shell puts these on the command line as they are, so nothing that it would interpret is offered.
  const isOffered = (word: string): boolean => word.startsWith(typed) && /^[\w#@:.,/-]+$/.test(word);
  return all.includes(FILES) ? all : [...new Set(all.filter(isOffered))].sort();
}
