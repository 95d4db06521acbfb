import { CommanderError } from 'commander';
import { hasCode, messageOf } from '../errors.js';
import { resolvePaths } from '../host/system/paths.js';
import { COMPLETE } from './commands/completion.js';
import { connections, splitContext } from './connecting.js';
import { type Cli, Reported, UsageError, type Wiring } from './context.js';
import { print, tell } from './output/terminal.js';
import { route } from './route.js';

function exitCodeOf(error: unknown, env: NodeJS.ProcessEnv): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (error instanceof Reported) return error.exitCode;
  tell(`error: ${env.KEDGE_DEBUG && error instanceof Error ? error.stack : messageOf(error)}`);
  return error instanceof UsageError ? 2 : 1;
}

/** What a command is given, and the words that are left for its grammar. */
function prepare(args: string[], program: string, wiring: Wiring): [Cli, string[]] {
  const { env } = process;
  const { context = env.KEDGE_CONTEXT || env.OSVC_CONTEXT || undefined, rest } = splitContext(args);
  const where = { paths: resolvePaths(env), env, context };
  return [{ ...wiring, ...where, ...connections(where), program }, rest];
}

async function run(args: string[], program: string, wiring: Wiring): Promise<void> {
  const [command, words] = await route(...prepare(args, program, wiring));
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
