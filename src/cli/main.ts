import { type Command, CommanderError } from 'commander';
import { hasCode, messageOf } from '../errors.js';
import { resolvePaths } from '../host/paths.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { COMPLETE } from './completion/scripts.js';
import { connections, splitContext } from './connecting.js';
import { type Cli, Reported, UsageError, type Wiring } from './context.js';
import { buildObjectProgram } from './object/program.js';
import { actionFirst } from './object/spellings.js';
import { print, tell } from './output.js';
import { buildProgram } from './program.js';

const isNoun = (word: string | undefined): boolean => word === 'pool' || word === 'network';

/** A service may have the name of one of these commands, and keeps its actions. */
const NAMESAKES = ['backup', 'restore', 'dashboard', 'doctor', 'completion'];

/** A backup file that is named like an action is given as ./NAME. */
function isActionOnNamesake(cli: Cli, first: string | undefined, rest: string[]): boolean {
  if (first === undefined || !NAMESAKES.includes(first)) return false;
  const program = buildObjectProgram(cli, first);
  const [action] = actionFirst(program, rest);
  return program.commands.some((command) => command.name() === action);
}

/** The program that understands the words, and the words that are left for it. */
function route(cli: Cli, args: string[]): [Command, string[]] {
  const program = buildProgram(cli);
  const commands = ['help', ...program.commands.map((command) => command.name())];
  // `{svcmgr} -s PATH ACTION` is how OpenSVC 2's files call back.
  const [first, ...rest] = args[0] === '-s' ? args.slice(1) : args;
  if (first === 'node' && isNoun(rest[0])) return [program, rest];
  // A service may be named pool or network, and keeps its other actions.
  const isCommand =
    commands.includes(first ?? '') &&
    !isActionOnNamesake(cli, first, rest) &&
    (!isNoun(first) || /^(ls|list|status|-h|--help|)$/.test(rest[0] ?? ''));
  if (first === undefined || isCommand || /^-./.test(first)) return [program, args];

  const objectProgram = buildObjectProgram(cli, first);
  const words = actionFirst(objectProgram, rest);
  const [action = ''] = words;
  const isKnown =
    objectProgram.commands.some((command) => command.name() === action) || rest.includes('--help');
  const hint = isKnown || ['cluster', 'node'].includes(first) ? '' : didYouMean(first, commands);
  const isTypo =
    hint &&
    !didYouMean(
      action,
      objectProgram.commands.map((command) => command.name()),
    );
  if (isTypo && rest.length > 0)
    throw new UsageError(
      `${quoted(action)} is not an action on an object, and ${quoted(first)} is not a command${hint}`,
    );
  if (rest.length === 0) {
    throw new UsageError(
      `${quoted(first)} is not a command${hint || `; if it names an object, add an action (see \`kedge ${first} --help\`)`}`,
    );
  }
  return [objectProgram, words];
}

function exitCodeOf(error: unknown, env: NodeJS.ProcessEnv): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (error instanceof Reported) return error.exitCode;
  tell(`error: ${env.KEDGE_DEBUG && error instanceof Error ? error.stack : messageOf(error)}`);
  return error instanceof UsageError ? 2 : 1;
}

/** What a command is given, and the words that are left for its grammar. */
function prepare(args: string[], program: string, wiring: Wiring): [Cli, string[]] {
  const { env } = process;
  const { context = env.KEDGE_CONTEXT || undefined, rest } = splitContext(args);
  const where = { paths: resolvePaths(env), env, context };
  return [{ ...wiring, ...where, ...connections(where), program }, rest];
}

async function run(args: string[], program: string, wiring: Wiring): Promise<void> {
  const [command, words] = route(...prepare(args, program, wiring));
  await command.parseAsync(words, { from: 'user' });
}

async function complete(args: string[], program: string, wiring: Wiring): Promise<void> {
  // A context that is still being typed is not yet the one to ask.
  const unfinished = args.slice(args.at(-2) === '--context' ? -2 : -1);
  const [cli, words] = prepare(args.slice(0, -unfinished.length), program, wiring);
  const { candidatesFor } = await import('./completion/candidates.js');
  print(
    (await candidatesFor(cli, unfinished.length > 1 ? unfinished : [...words, ...unfinished])).join('\n'),
  );
}

/** Runs one command line, and ends the process with its exit code. */
export async function main(argv: string[], wiring: Wiring): Promise<never> {
  const [, program = 'kedge', ...args] = argv;
  const { env } = process;
  process.stderr.on('error', () => {});
  // A reader that has seen enough, such as `head`, is no failure. `up` takes it as its cue to stop.
  process.stdout.on(
    'error',
    (error) => process.emit('SIGHUP', 'SIGHUP') || process.exit(hasCode(error, 'EPIPE') ? 0 : 1),
  );

  let code = 0;
  try {
    await (args[0] === COMPLETE ? complete(args.slice(1), program, wiring) : run(args, program, wiring));
  } catch (error) {
    code = exitCodeOf(error, env);
  }
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((flushed) => stream.write('', flushed))),
  );
  process.exit(code);
}
