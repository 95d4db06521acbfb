import { type Command, InvalidArgumentError } from 'commander';
import type { Cli } from '../context.js';

function portArgument(text: string): number {
  if (!/^\d{1,5}$/.test(text) || Number(text) > 65_535)
    throw new InvalidArgumentError('expected a port from 1 to 65535, or 0 for a free one');
  return Number(text);
}

export function addDashboardCommand(program: Command, cli: Cli): void {
  program
    .command('dashboard')
    .description('serve a live web page on 127.0.0.1, and print its one-time link')
    .option('--port <port>', 'where to listen (default: a free port)', portArgument)
    .option('--actions', 'let the page give orders with your role (default: read-only)')
    .action(async (options) => (await import('../commands/dashboard.js')).dashboard(cli, options));
}
