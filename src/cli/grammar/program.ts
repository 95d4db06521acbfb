import { basename } from 'node:path';
import { Argument, Command, Option } from 'commander';
import { VERSION } from '../../version.js';
import { SCRIPTS } from '../commands/completion.js';
import type { Cli } from '../context.js';
import {
  allNamespacesOption,
  collect,
  fileOption,
  iniNameOption,
  kustomizeOption,
  namespaceOption,
  outputOption,
  sessionNamespace,
  sinceArgument,
  timeoutOption,
  withFormats,
} from '../options.js';
import { print } from '../output/terminal.js';
import { addDaemonCommands } from './daemon.js';
import { addDashboardCommand } from './dashboard.js';
import { addExamples } from './examples.js';
import { addImportCommands } from './import.js';
import { addGetCommand, addKubectlCommands } from './kubectl.js';
import { addRecoveryCommands } from './recovery.js';
import { addAccessCommands, addContextCommands, addNotifierCommands, addSourceCommands } from './remote.js';
import { addRolloutCommands } from './rollout.js';

// The grammar of the commands. Each is loaded only when it runs.

const OBJECT_HELP = `
A first word that is no command selects objects, as in OpenSVC: see
\`kedge NAME --help\`. Two such words are always there:
  kedge cluster init|token|join|leave|status|set|freeze
  kedge node set|freeze|unfreeze|drain|fence

A service that is named like a command, such as logs, keeps its actions:
\`kedge logs status\` is its status. For the logs of a service that is
named like an action, write \`kedge logs svc/status\`.`;

function withFiles(command: Command): Command {
  return command.addOption(fileOption()).addOption(kustomizeOption()).addOption(iniNameOption());
}

function addFileCommands(program: Command, cli: Cli): void {
  program
    .command('up')
    .description('run a daemon in the foreground, keep a folder applied and show its status')
    .argument('[folder]', 'the manifests', '.')
    .option('--exclude <glob>', 'pass over these files or folders; may be repeated', collect)
    .action(async (folder, options) =>
      (await import('../commands/manifests/up.js')).up(cli, folder, options),
    );
  withFiles(program.command('apply'))
    .description('store objects; services are then provisioned and started')
    .option('--wait', 'show progress until all are ready, or one fails')
    .addOption(timeoutOption())
    .option('--dry-run', 'check and report, but store nothing')
    .action(async (options) => (await import('../commands/manifests/apply.js')).apply(cli, options));
  program
    .command('diff')
    .description('show what apply or a source would change, and what would restart')
    .addOption(fileOption())
    .addOption(kustomizeOption().conflicts('source'))
    .addOption(iniNameOption().conflicts('source'))
    .option('--source <name>', 'show what this source would apply and prune; -f then names a working folder')
    .addOption(
      new Option('--revision <ref>', 'with --source: a branch, tag or commit to fetch').conflicts('file'),
    )
    .option('--exit-code', 'exit with 1 if there is a difference')
    .action(async (options) => (await import('../commands/manifests/diff.js')).diff(cli, options));
  program
    .command('delete')
    .description('stop and remove objects; their data is kept')
    .argument('[kind-and-names...]', 'such as: svc web')
    .addOption(fileOption())
    .addOption(kustomizeOption())
    .addOption(iniNameOption())
    .addOption(namespaceOption())
    .option('--wait', 'return once they have gone')
    .addOption(timeoutOption())
    .option('--dry-run', 'report, but delete nothing')
    .option('--force', 'remove an object even if a resource fails to stop, or its controller is away')
    .option('--cascade', 'with a source, also delete the objects that it applied')
    .option('--orphan', 'keep the objects that it owns')
    .option('--ignore-not-found', 'succeed if an object is gone already')
    .action(async (words, options) =>
      (await import('../commands/delete.js')).deleteObjects(cli, words, options),
    );
}

function addReadCommands(program: Command, cli: Cli): void {
  addGetCommand(program, cli);
  program
    .command('describe')
    .description('show an object with its resources, conditions and events')
    .argument('<kind>')
    .argument('[name]')
    .addOption(namespaceOption())
    .action(async (kind, name, options) =>
      (await import('../commands/describe.js')).describe(cli, kind, name, options),
    );
  program
    .command('wait')
    .description('wait until an object is ready')
    .argument('<kind>')
    .argument('[name]')
    .addOption(namespaceOption())
    .option('--for <goal>', 'ready, stalled, reconciling, up, down, warn or delete', 'ready')
    .addOption(timeoutOption())
    .action(async (kind, name, options) =>
      (await import('../commands/wait.js')).wait(cli, kind, name, options),
    );
  withFormats(program.command('mon'))
    .description('show the overview of nodes and services')
    .option('-w, --watch', 'redraw it on every change')
    .option('--stats', 'add processes, processor time and memory')
    .option('-s, --selector <selector>', 'only these services')
    .option('--namespace <name>', 'only this namespace (default: $OSVC_NAMESPACE, or all)')
    .action(async (options) =>
      (await import('../commands/mon.js')).mon(cli, { namespace: sessionNamespace(), ...options }),
    );
  withFormats(program.command('top'))
    .description('show the processor and memory that services use, on all nodes')
    .addArgument(
      new Argument('[what]', 'nodes gives the sums for each node').choices([
        'svc',
        'services',
        'node',
        'nodes',
      ]),
    )
    .addOption(new Option('--sort-by <column>').choices(['cpu', 'memory']).default('cpu'))
    .option('-n, --namespace <name>', 'only this namespace (default: $OSVC_NAMESPACE, or all)')
    .option('-w, --watch', 'redraw it each second')
    .action(async (what, options) =>
      (await import('../commands/top.js')).top(cli, what, { namespace: sessionNamespace(), ...options }),
    );
  program
    .command('events')
    .description('show what has happened, oldest first')
    .argument('[kind]')
    .argument('[name]')
    .option('-n, --namespace <name>', 'only this namespace')
    .addOption(allNamespacesOption())
    .addOption(outputOption(['table', 'json', 'yaml']))
    .option('-w, --watch', 'then print each new event')
    .option(
      '--since <when>',
      'only those of the last while, such as 2h, or from a time such as 2027-03-01T14:00Z',
      sinceArgument,
    )
    .option('--no-fold', 'show each repeat of an event in the table')
    .action(async (kind, name, options) =>
      (await import('../commands/events.js')).events(cli, kind, name, options),
    );
}

function addPoolCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/pool.js');
  const pool = program.command('pool').description('list the storage pools, or show their usage');
  withFormats(pool.command('ls').alias('list'))
    .description('list their names')
    .option('--name <name>', 'that pool alone')
    .action(async (options) => (await load()).ls(cli, options));
  withFormats(pool.command('status'))
    .description('show what each offers, and its usage')
    .option('--name <name>', 'of that pool alone')
    .option('--node <name>', 'as that node has them')
    .action(async (options) => (await load()).status(cli, options));
  withFormats(pool.command('volume').description("ask about the pools' volumes").command('ls').alias('list'))
    .description('list them, with their pools')
    .option('--name <name>', 'of that pool alone')
    .action(async (options) => (await load()).volumes(cli, options));
  pool
    .command('create')
    .description('make a volume in a pool')
    .command('volume')
    .alias('vol')
    .description('store a Volume, which is provisioned when a service first uses it')
    .requiredOption('--name <name>', "the volume's name")
    .option('--pool <name>', 'the pool')
    .option('--size <size>', 'such as 10g')
    .option('--access <access>', 'rwo, roo, rwx or rox')
    .option('--shared', 'all its nodes reach the same data')
    .option('--nodes <names>', 'the nodes that may have it')
    .addOption(namespaceOption())
    .action(async (options) => (await load()).createVolume(cli, options));
}

function addDrbdCommands(program: Command, cli: Cli): void {
  const drbd = program.command('drbd').description('choose between the copies of a DRBD disk');
  const commands = [
    ['force', 'forceCopy', 'use an outdated copy, as the current one is gone'],
    ['discard', 'discardCopy', 'mend a split brain, by giving up what was written to one copy'],
  ] as const;
  for (const [verb, call, description] of commands)
    drbd
      .command(verb)
      .description(description)
      .argument('<name>', 'as `get drbd` lists it')
      .requiredOption('--node <name>', 'the node that has that copy')
      .option('-y, --yes', 'do not ask')
      .action(async (name, options) =>
        (await import('../commands/drbd.js')).decide(cli, call, name, options),
      );
}

function addNetworkCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/network.js');
  const network = program.command('network').description("list the containers' networks, or show their use");
  withFormats(network.command('ls').alias('list'))
    .description('list their names')
    .action(async (options) => (await load()).ls(cli, options));
  withFormats(network.command('status'))
    .description("show each node's subnet, and the addresses in use")
    .option('--name <name>', 'of that network alone')
    .action(async (options) => (await load()).status(cli, options));
  withFormats(network.command('ip').description('ask about their addresses').command('ls').alias('list'))
    .description('list the addresses in use')
    .option('--name <name>', 'of that network alone')
    .action(async (options) => (await load()).addresses(cli, options));
  network
    .command('setup')
    .description('wait until the daemons have set them up, which they do by themselves')
    .addOption(timeoutOption())
    .action(async (options) => (await load()).awaitSetup(cli, options));
}

function addOfflineCommands(program: Command, cli: Cli): void {
  withFiles(program.command('validate'))
    .description('check files; needs no daemon')
    .option('--strict', 'fail on warnings too')
    .action(async (options) => (await import('../commands/manifests/validate.js')).validate(cli, options));
  withFiles(program.command('convert'))
    .description('print files in another format; needs no daemon')
    .addOption(outputOption(['yaml', 'json', 'ini']))
    .option('--out-dir <folder>', 'write one file for each object, laid out as OpenSVC does')
    .action(async (options) => (await import('../commands/manifests/convert.js')).convert(cli, options));
  program
    .command('explain')
    .description('describe a driver, a keyword, or the fields of a kind')
    .argument('[subject]', 'such as app.simple, app.simple.start or svc.status.conditions')
    .option('--recursive', 'list all the fields below, with their types')
    .action(async (subject, options) =>
      (await import('../commands/explain.js')).explain(cli, subject, options),
    );
  program
    .command('completion')
    .description("print the script that completes commands, kinds and objects' names")
    .addArgument(new Argument('<shell>').choices(Object.keys(SCRIPTS)))
    .action((shell: keyof typeof SCRIPTS) =>
      print(SCRIPTS[shell](basename(cli.program) === 'om' ? 'kedge om' : 'kedge')),
    );
}

export function buildProgram(cli: Cli): Command {
  const program = new Command('kedge')
    .description('Keeps declared services running on plain Linux hosts.')
    .version(VERSION)
    // Only for the help: it is taken out before either grammar sees it.
    .option('--context <name>', 'the cluster to ask; see `kedge context`')
    .exitOverride()
    .addHelpText('after', OBJECT_HELP);
  for (const add of [
    addFileCommands,
    addReadCommands,
    addKubectlCommands,
    addRolloutCommands,
    addDashboardCommand,
    addPoolCommands,
    addDrbdCommands,
    addNetworkCommands,
    addSourceCommands,
    addNotifierCommands,
    addOfflineCommands,
    addImportCommands,
    addDaemonCommands,
    addRecoveryCommands,
    addAccessCommands,
    addContextCommands,
  ])
    add(program, cli);
  addExamples(program);
  return program;
}
