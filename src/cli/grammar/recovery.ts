import { Argument, type Command } from 'commander';
import type { Cli } from '../context.js';
import { nonEmptyArgument, outputOption, timeoutOption } from '../options.js';

// The grammar of the commands that back up, restore, renew and rotate.

const load = () => import('../commands/node/recovery.js');

export function addRecoveryCommands(program: Command, cli: Cli): void {
  program
    .command('backup')
    .description("save all objects, secrets and keys in a file; not the volumes' data")
    .argument('<file>', 'or - for stdout')
    .option('--passphrase-file <file>', 'encrypt it with the first line of this file, or of stdin for -')
    .action(async (file, options) => (await load()).backup(cli, file, options));
  program
    .command('restore')
    .description('bring back what a backup holds; what runs unchanged is adopted')
    .argument('<file>', 'or - for stdin')
    .option('--dry-run', 'say what would change, and change nothing')
    .option('--overwrite', "needed if the store has objects; the backup's specs replace theirs")
    .option('--prune', 'delete the objects that the backup lacks, but no Volume; data is kept')
    .option('--take-over', "start services at once, on your word that the backup's other nodes are off")
    .option('--passphrase-file <file>', 'the file whose first line it was encrypted with, or - for stdin')
    .addOption(outputOption(['table', 'json']))
    .action(async (file, options) => (await load()).restore(cli, file, options));
}

export function addRenewCommand(cluster: Command, cli: Cli): void {
  cluster
    .command('renew')
    .description("renew every node's certificate now; nothing restarts")
    .option('--node <name>', 'of that node alone', nonEmptyArgument)
    .action(async (options) => (await load()).renew(cli, options));
}

export function addRotateCommand(cluster: Command, cli: Cli): void {
  cluster
    .command('rotate')
    .description(
      "replace the Secrets' key or the peers' CA; no service restarts, and it is safe to interrupt",
    )
    .addArgument(new Argument('<key>', 'which to replace').choices(['secrets-key', 'peer-ca']))
    .addOption(timeoutOption())
    .action(async (key, options) => (await import('../commands/node/rotate.js')).rotate(cli, key, options));
}
