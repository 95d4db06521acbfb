import type { Command, Option } from 'commander';
import type { Cli } from './context.js';
import { KUBECTL_COMMANDS } from './grammar/kubectl.js';
import { buildObjectProgram } from './object/program.js';
import { actionFirst, flagsOf } from './object/spellings.js';

// Whether `kedge logs ...` is the command, or an action on a service that is named logs. Only the
// words decide, so that a script means the same whichever services exist.

/** A service may have the name of one of these commands, and keeps its actions. */
const NAMESAKES = [
  'backup',
  'restore',
  'dashboard',
  'doctor',
  'completion',
  'import',
  'notifier',
  'top',
  ...KUBECTL_COMMANDS,
];

const valueFlagsOf = (options: readonly Option[]): Set<unknown> =>
  flagsOf(options.filter(({ required }) => required));

export function actionIn(program: Command, [word]: readonly string[]): Command | undefined {
  return program.commands.find((action) => action.name() === word || action.aliases().includes(word ?? ''));
}

/** A backup file that is named like an action is given as ./NAME. */
export function hasAction(cli: Cli, first: string, rest: readonly string[]): boolean {
  const program = buildObjectProgram(cli, first);
  return actionIn(program, actionFirst(program, rest)) !== undefined;
}

/** Drops the options that only the command has, as their values are no actions: `logs -l run`. */
function withoutOwnOptions(command: Command, program: Command, words: readonly string[]): string[] {
  const ofActions = program.commands.flatMap(({ options }) => options);
  const [known, takesValue, own] = [
    flagsOf(ofActions),
    valueFlagsOf(ofActions),
    valueFlagsOf(command.options),
  ];
  const kept: string[] = [];
  for (let at = 0; at < words.length; ) {
    const isOwn = own.has(words[at]) && !known.has(words[at]);
    const length = isOwn || takesValue.has(words[at]) ? 2 : 1;
    if (!isOwn) kept.push(...words.slice(at, at + length));
    at += length;
  }
  return kept;
}

function hasOperand(words: readonly string[], options: readonly Option[]): boolean {
  const takesValue = valueFlagsOf(options);
  // In a group such as -fn, the last letter may take the next word.
  const wantsValue = (word = ''): boolean => takesValue.has(/^-\w+$/.test(word) ? `-${word.at(-1)}` : word);
  return words.some((word, at) => !word.startsWith('-') && !wantsValue(words[at - 1]));
}

/** `isSelected` is for `kedge -s NAME ...`, which names an object whatever follows. */
export function isForNamesake(
  cli: Cli,
  command: Command,
  rest: readonly string[],
  isSelected = false,
): boolean {
  const name = command.name();
  if (!NAMESAKES.includes(name)) return false;
  const program = buildObjectProgram(cli, name);
  // This action is newer than these commands, so `kedge backup runs` goes on meaning a file.
  if (['backup', 'restore'].includes(name) && !isSelected && actionFirst(program, rest)[0] === 'runs')
    return false;
  if (!KUBECTL_COMMANDS.includes(name)) return hasAction(cli, name, rest);
  if (isSelected) return true;
  const words = actionFirst(program, withoutOwnOptions(command, program, rest));
  const action = actionIn(program, words);
  if (!action) return false;
  // `config` is an action and a kind. The action takes no name, so `edit config site` can only be the command.
  return (
    action.registeredArguments.length > 0 ||
    !hasOperand(words.slice(1), [...action.options, ...command.options])
  );
}
