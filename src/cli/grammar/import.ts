import { type Command, Option } from 'commander';
import type { Cli } from '../context.js';
import { collect } from '../options.js';

export function addImportCommands(program: Command, cli: Cli): void {
  program
    .command('import')
    .description("print manifests for another tool's files; needs no daemon")
    .command('compose')
    .description('print the Services, Secrets and Configs of a Compose project')
    .argument('[files...]', "Compose files to merge, or the project's folder (default: this one)")
    .option(
      '--from-env-file <file>',
      'take variables from this file and not from .env; may be repeated',
      collect,
    )
    .option('--profile <name>', "also import this profile's services; may be repeated", collect)
    .option('-p, --project-name <name>', 'what Compose calls the project, and so its volumes')
    .option('-n, --namespace <name>', "where the objects go (default: the project's name)")
    .addOption(
      new Option('--engine <name>', 'what runs the containers')
        .choices(['docker', 'podman'])
        .default('docker'),
    )
    .option('--pool <name>', "make named volumes in this pool, empty, in place of the engine's")
    .option('--redact', "print <redacted> for the Secrets' values")
    .option('--inline-secrets', 'let a command or a label hold the value of a secret variable')
    .action(async (files, options) =>
      (await import('../commands/manifests/import-compose.js')).importCompose(cli, files, options),
    );
}
