import { Command } from 'commander';
import { parsePath } from '../config/object-path.js';
import type { Cli } from './context.js';
import { countArgument } from './options.js';

/** The grammar of `kedge PATH ACTION`. */
export function buildObjectProgram(cli: Cli, selector: string): Command {
  const program = new Command(`kedge ${selector}`).exitOverride();
  program
    .command('logs')
    .description('show what Kedge did to a service, and what its resources printed')
    .option('-f, --follow', 'then print what is added')
    .option('--rid <ids>', 'only these resources, joined by commas; "actions" is Kedge\'s own record')
    .option('-n, --lines <count>', 'only the last lines of each log', countArgument)
    .action(async (options) => (await import('./commands/logs.js')).logs(cli, parsePath(selector), options));
  return program;
}
