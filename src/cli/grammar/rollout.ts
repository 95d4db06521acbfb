import { type Command, InvalidArgumentError } from 'commander';
import type { Cli } from '../context.js';
import { namespaceOption, timeoutOption, withFormats } from '../options.js';

function revisionNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text))
    throw new InvalidArgumentError('Give a number from `kedge rollout history`.');
  return Number(text);
}

export function addRolloutCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/rollout.js');
  const rollout = program.command('rollout').description('follow, steer or undo a change to a service');
  const command = (name: string, description: string): Command =>
    rollout
      .command(name)
      .description(description)
      .argument('<path>', 'such as web or demo/svc/web')
      .addOption(namespaceOption());
  const waiting = (plain: Command): Command =>
    plain
      .option('--wait', 'show progress until the rollout ends, and exit with 1 if it fails')
      .addOption(timeoutOption());

  withFormats(waiting(command('status', 'show how far the latest change has got'))).action(
    async (path, options) => (await load()).status(cli, path, options),
  );
  withFormats(command('history', 'list the revisions: who made each, when, and what it changed')).action(
    async (path, options) => (await load()).history(cli, path, options),
  );
  waiting(command('undo', 'run an earlier revision, until the spec next changes; it ends a pause'))
    .option('--to <revision>', 'which one (default: the last that ran well)', revisionNumber)
    .action(async (path, options) => (await load()).undo(cli, path, options));
  command('pause', 'let no further instance take a change').action(async (path, options) =>
    (await load()).pause(cli, path, options),
  );
  waiting(command('resume', 'go on after a pause, a canary or a halt')).action(async (path, options) =>
    (await load()).resume(cli, path, options),
  );
}
