import { type Command, Option } from 'commander';
import type { Cli } from '../context.js';
import { durationArgument, fileOption, iniNameOption, outputOption, timeoutOption } from '../options.js';

// The grammar of the commands for sources, credentials and remote clusters.

export function addSourceCommands(program: Command, cli: Cli): void {
  program
    .command('sync')
    .description('have a GitSource or FolderSource look for changes now')
    .argument('<name>')
    .option('--wait', 'return once what it applied is ready, or has failed')
    .option('--confirm <revision>', 'let the mass deletion of this revision go ahead')
    .addOption(timeoutOption())
    .action(async (name, options) => (await import('../commands/sync.js')).sync(cli, name, options));
  program
    .command('seal')
    .description('print Secrets with their values encrypted to the cluster, to commit to Git')
    .addOption(fileOption())
    .addOption(iniNameOption())
    .addOption(outputOption(['yaml', 'ini']))
    .option('--print-key', "print the cluster's public key instead")
    .option('--public-key <file>', 'use this key, and ask no daemon')
    .action(async (options) => (await import('../commands/manifests/seal.js')).sealSecrets(cli, options));
}

export function addNotifierCommands(program: Command, cli: Cli): void {
  program
    .command('notifier')
    .description('try the Notifiers, which tell you of failovers and faults')
    .command('test')
    .description('deliver a notice from this node, and say why if the receiver does not take it')
    .argument('<name>')
    .action(async (name) => (await import('../commands/notifier.js')).test(cli, name));
}

export function addAccessCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/access.js');
  const lifetime = (standard: string): Option =>
    new Option('--duration <duration>', `how long it lasts (default: ${standard})`).argParser(
      durationArgument,
    );
  const token = program.command('token').description("issue, list and revoke Users' tokens");
  token
    .command('create')
    .description('print a new token')
    .argument('<user>')
    .addOption(lifetime('1d'))
    .action(async (user, options) => (await load()).createToken(cli, user, options));
  const certificate = program
    .command('certificate')
    .description("issue, list and revoke Users' client certificates");
  certificate
    .command('create')
    .description('write USER.key and USER.crt')
    .argument('<user>')
    .addOption(lifetime('90d'))
    .option('--out-dir <folder>', 'where to write them', '.')
    .action(async (user, options) => (await load()).createCertificate(cli, user, options));
  for (const command of [token, certificate]) {
    command
      .command('list')
      .description('list tokens and certificates')
      .addOption(outputOption(['table', 'json', 'yaml']))
      .action(async (options) => (await import('../commands/get.js')).get(cli, ['Credential'], options));
    command
      .command('revoke')
      .description('revoke one, and end its open calls')
      .argument('<id>', 'as `list` gives it')
      .action(async (id) => (await load()).revoke(cli, id));
  }
  program
    .command('ca')
    .description("print the cluster's CA certificate")
    .action(async () => (await load()).printAuthority(cli));
  program
    .command('whoami')
    .description('print who the daemon takes you for, and your grants')
    .action(async () => (await load()).whoami(cli));
}

export function addContextCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/context.js');
  const context = program.command('context').description('keep and choose the clusters that commands go to');
  context
    .command('add')
    .description('add a remote cluster')
    .argument('<name>')
    .requiredOption('--server <host:port>', 'its listener; the port defaults to 1217')
    .requiredOption('--ca <file>', 'what `kedge ca` prints there')
    .option('--token-file <file>', 'a file that holds a token, or - for stdin')
    .option('--certificate <file>', 'a client certificate')
    .option('--key <file>', 'its key')
    .option('--force', 'replace a context of that name')
    .action(async (name, options) => (await load()).add(cli, name, options));
  const named = {
    use: "send commands to this one; `local` is this host's daemon",
    remove: 'forget one',
  } as const;
  for (const action of ['use', 'remove'] as const) {
    context
      .command(action)
      .description(named[action])
      .argument('<name>')
      .action(async (name) => (await load())[action](cli, name));
  }
  context
    .command('list')
    .description('list them')
    .action(async () => (await load()).list(cli));
  context
    .command('current')
    .description('print the name of the one in use')
    .action(async () => (await load()).current(cli));
}
