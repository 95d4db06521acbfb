import type { Command } from 'commander';
import { own } from '../util/records.js';
import { didYouMean, typosIn } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { type Cli, UsageError } from './context.js';
import { withKubectlSpellings } from './grammar/kubectl.js';
import { buildProgram } from './grammar/program.js';
import { hasAction, isForNamesake } from './namesakes.js';
import { buildObjectProgram } from './object/program.js';
import { actionFirst } from './object/spellings.js';
import { adviceOnAction } from './opensvc-advice.js';
import { sessionNamespace } from './options.js';

// Which of the two grammars a command line is in: `kedge COMMAND`, or `kedge SELECTOR ACTION`.

/** What people bring along from other tools. */
const HABITS: Record<string, string> = {
  status: 'mon',
  ps: 'get svc',
  ls: 'get svc',
  list: 'get svc',
  start: 'daemon start',
  stop: 'daemon stop',
};

/** A service may be named pool, network, rollout or drbd too, and keeps all actions but these. */
const NOUN_COMMANDS: Record<string, RegExp> = {
  pool: /^(ls|list|status|volume|create vol(ume)?|-h|--help|)( |$)/,
  network: /^(ls|list|status|ip|setup|-h|--help|)( |$)/,
  drbd: /^(force|discard|-h|--help|)( |$)/,
  rollout: /^(status( -\S+ \S+| --wait)* ([^-]\S*|-h|--help)|history|undo|pause|resume|-h|--help|)( |$)/,
};

const isNoun = (word = ''): boolean => own(NOUN_COMMANDS, word) !== undefined;
const namesOf = ({ commands }: Command): string[] =>
  commands.flatMap((command) => [command.name(), ...command.aliases()]);

/** For a first word that is no command and is followed by no action. Nothing if the object's grammar can say it better. */
function mistakeIn(
  first: string,
  action: string | undefined,
  commands: string[],
  actions: string[],
): string | undefined {
  if (first === 'cluster' || first === 'node') return undefined;
  const hint = didYouMean(first, commands);
  if (action === undefined || action.startsWith('-')) {
    const habit = own(HABITS, first);
    const otherwise = `; if it names an object, add an action (see \`kedge ${first} --help\`)`;
    return `${quoted(first)} is not a command${habit ? `; try \`kedge ${habit}\`` : hint || otherwise}`;
  }
  if (actions.includes(first)) return `the object comes first: kedge ${action} ${first}`;
  if (!hint || didYouMean(action, actions)) return undefined;
  return `${quoted(action)} is not an action on an object, and ${quoted(first)} is not a command${hint}`;
}

/** OpenSVC's other names for commands. Each yields to a service of that name. */
async function withCommandSpelled(cli: Cli, args: string[]): Promise<string[]> {
  const [first, ...rest] = args;
  if (first === 'monitor' && !hasAction(cli, first, rest)) return ['mon', ...rest];
  if (first === 'node' && (isNoun(rest[0]) || rest[0] === 'net'))
    return [rest[0] === 'net' ? 'network' : (rest[0] ?? ''), ...rest.slice(1)];
  if (first !== 'net' || !NOUN_COMMANDS.network?.test(rest.join(' '))) return args;
  const client = await cli.client();
  const namesake = await client
    .select({ selectors: ['ne[t]'], namespace: sessionNamespace() })
    .catch(() => []);
  return namesake.length > 0 || rest.includes('--namespace') ? args : ['network', ...rest];
}

function refuseUnsupported(first: string, words: readonly string[]): void {
  const advice = adviceOnAction(first, words);
  if (advice) throw new UsageError(advice);
}

/** The program that understands the words, and the words that are left for it. */
export async function route(cli: Cli, given: string[]): Promise<[Command, string[]]> {
  const program = buildProgram(cli);
  const commands = ['help', ...namesOf(program)];
  const args = await withCommandSpelled(cli, given);
  // `{svcmgr} -s PATH ACTION` is how OpenSVC 2's files call back.
  const [first, ...rest] = args[0] === '-s' ? args.slice(1) : args;
  if (first === undefined || /^-./.test(first)) return [program, args];
  if (first === 'daemon') refuseUnsupported(first, rest);
  const command = program.commands.find((one) => one.name() === first);
  const isCommand =
    commands.includes(first) &&
    !(command && isForNamesake(cli, command, rest, args[0] === '-s')) &&
    (own(NOUN_COMMANDS, first)?.test(rest.join(' ')) ?? true);
  if (isCommand) return [program, command ? withKubectlSpellings(command, args) : args];

  const objectProgram = buildObjectProgram(cli, first);
  const words = actionFirst(objectProgram, rest);
  refuseUnsupported(first, words);
  const actions = namesOf(objectProgram);
  const isKnown = actions.includes(words[0] ?? '') || rest.includes('--help');
  // After a mistyped command, what follows an option is its value and not a mistyped action.
  const action =
    didYouMean(first, commands) && typosIn(first, commands) < typosIn(words[0] ?? '', actions)
      ? rest[0]
      : words[0];
  const mistake = !isKnown && mistakeIn(first, action, commands, actions);
  if (mistake) throw new UsageError(mistake);
  return [objectProgram, words];
}
