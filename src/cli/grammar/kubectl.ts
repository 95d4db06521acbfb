import { type Command, InvalidArgumentError, Option } from 'commander';
import { type Cli, UsageError } from '../context.js';
import {
  allNamespacesOption,
  collect,
  countArgument,
  namespaceOption,
  nonEmptyArgument,
  outputOption,
  sinceArgument,
  timeoutOption,
  withLogOptions,
} from '../options.js';

// The grammar of the commands that kubectl has too. Each is loaded only when it runs.

/** They came after OpenSVC's grammar, so each yields to a service of its name. */
export const KUBECTL_COMMANDS = [
  'logs',
  'edit',
  'patch',
  'label',
  'annotate',
  'scale',
  'cordon',
  'uncordon',
  'drain',
  'api-resources',
  'version',
];

const TEMPLATES = ['jsonpath', 'jsonpath-as-json', 'jsonpath-file', 'go-template', 'go-template-file'];
const COLUMNS = ['custom-columns', 'custom-columns-file'];

/** `choices` would refuse the formats that bring a text along, and stays for the help and for completion. */
function formatOption(plain: string[]): Option {
  const hasTables = plain.includes('table');
  const withText = hasTables ? [...TEMPLATES, ...COLUMNS] : TEMPLATES;
  const description = `the output format; also ${hasTables ? 'custom-columns=HEADER:PATH,..., ' : ''}jsonpath=TEMPLATE or go-template=TEMPLATE`;
  return new Option('-o, --output <format>', description).choices(plain).argParser((text) => {
    const [name = ''] = text.split('=');
    if (plain.includes(text) || (withText.includes(name) && text.length > name.length + 1)) return text;
    if (withText.includes(name)) throw new InvalidArgumentError(`Nothing follows ${name}=.`);
    throw new InvalidArgumentError(
      `Allowed choices are ${[...plain, ...withText.map((one) => `${one}=...`)].join(', ')}.`,
    );
  });
}

const selectorOption = (): Option =>
  new Option('-l, --selector <labels>', 'only objects with these labels, such as tier=front');
const narrowingOption = (): Option => selectorOption().argParser(nonEmptyArgument);
const noHeadersOption = (): Option => new Option('--no-headers', 'leave out the line of headers');
const hidden = (flags: string): Option => new Option(flags).hideHelp();

export function addGetCommand(program: Command, cli: Cli): void {
  program
    .command('get')
    .description('list objects, or print some')
    .argument('<kind>', 'such as svc, node, instance or endpoints; several, as in svc,vol; all; or a path')
    .argument('[names...]')
    .addOption(namespaceOption())
    .addOption(allNamespacesOption())
    .addOption(selectorOption())
    .addOption(formatOption(['table', 'wide', 'name', 'json', 'yaml', 'ini']).default('table'))
    .option('--sort-by <jsonpath>', 'order by this field, such as .metadata.creationTimestamp')
    .addOption(noHeadersOption())
    .option('--show-labels', 'add a column with all labels')
    .option(
      '-L, --label-columns <keys>',
      'add a column for each of these labels',
      (text, earlier?: string[]) => collect(text, earlier).flatMap((keys) => keys.split(',')),
    )
    .option('--show-kind', 'put the kind before each name')
    .option('--ignore-not-found', 'succeed in silence if an object does not exist')
    .addOption(new Option('--role <role>', 'only the endpoints in this role').choices(['primary', 'replica']))
    .option('-w, --watch', 'then print each change')
    .action(async (kind, names, options) =>
      (await import('../commands/get.js')).get(cli, [kind, ...names], options),
    );
}

function withObjects(command: Command, operands = 'such as: svc web, or svc/web vol/data'): Command {
  return command.argument('<objects...>', operands).addOption(namespaceOption()).addOption(narrowingOption());
}

function withChanging(command: Command): Command {
  return command
    .option('--all', 'every object of the kind in the namespace')
    .addOption(allNamespacesOption())
    .option('--dry-run', 'check and report, but store nothing')
    .addOption(formatOption(['name', 'json', 'yaml']));
}

const versionOption = (): Option =>
  new Option('--resource-version <version>', 'only if the object still has this version').argParser(
    nonEmptyArgument,
  );

function addChangingCommands(program: Command, cli: Cli): void {
  withObjects(program.command('edit'))
    .description('change objects in $KUBE_EDITOR or $EDITOR')
    .addOption(outputOption(['yaml', 'json']))
    .action(async (words, options) =>
      (await import('../commands/kubectl/edit.js')).edit(cli, words, options),
    );
  withChanging(withObjects(program.command('patch')))
    .description('change some fields of objects')
    .option('-p, --patch <text>', 'the patch, in JSON or YAML')
    .addOption(new Option('--patch-file <file>', 'a file that holds it, or - for stdin').conflicts('patch'))
    .addOption(
      new Option('--type <type>', 'a merge patch, or a JSON Patch; strategic is the same as merge')
        .choices(['merge', 'json', 'strategic'])
        .default('merge'),
    )
    .action(async (words, options) =>
      (await import('../commands/kubectl/patch.js')).patch(cli, words, options),
    );
  for (const [name, field] of [
    ['label', 'labels'],
    ['annotate', 'annotations'],
  ] as const)
    withChanging(
      withObjects(program.command(name), 'such as: svc web; then KEY=VALUE to set, or KEY- to remove'),
    )
      .description(`set or remove the ${field} of objects`)
      .option('--overwrite', 'replace a value that a key has already')
      .option('--list', `print the ${field}`)
      .addOption(versionOption())
      .action(async (words, options) =>
        (await import('../commands/kubectl/label.js')).mark(cli, field, words, options),
      );
  withChanging(withObjects(program.command('scale')))
    .description('set how many instances a flex or scaled service runs')
    .requiredOption('--replicas <count>', 'the number', countArgument)
    .option('--current-replicas <count>', 'only if this is the number now', countArgument)
    .addOption(versionOption())
    .action(async (words, options) =>
      (await import('../commands/kubectl/scale.js')).scale(cli, words, options),
    );
}

function addLogsCommand(program: Command, cli: Cli): void {
  withLogOptions(program.command('logs'))
    .description('show what Kedge did to a service, and what its resources printed')
    .argument('[service...]', 'such as web, svc/web, vol/data, or an instance')
    .addOption(namespaceOption())
    .addOption(narrowingOption())
    .option('--tail <count>', 'only the last lines of each log; -1 for all', (text) =>
      text === '-1' ? -1 : countArgument(text),
    )
    .option(
      '-c, --container <ids>',
      'only these resources, joined by commas; "actions" is Kedge\'s own record',
      nonEmptyArgument,
    )
    .addOption(hidden('--rid <ids>').argParser(nonEmptyArgument).conflicts('container'))
    .addOption(hidden('--all-containers'))
    .addOption(hidden('--since-time <time>').argParser(sinceArgument).conflicts('since'))
    .addOption(hidden('-p, --previous'))
    .on('option:previous', () => {
      throw new UsageError(
        '--previous is not supported: a log goes on across restarts, so it holds the earlier runs too',
      );
    })
    .action(async (words, options) =>
      (await import('../commands/kubectl/logs.js')).logs(cli, words, options),
    );
}

function addNodeOrders(program: Command, cli: Cli): void {
  const descriptions = {
    cordon: 'freeze nodes: nothing moves to them, and nothing is repaired there',
    uncordon: 'unfreeze nodes, which ends a drain too',
    drain: 'freeze nodes, and wait until all that ran there has moved',
  } as const;
  for (const name of Object.keys(descriptions) as (keyof typeof descriptions)[]) {
    const command = program
      .command(name)
      .description(descriptions[name])
      .argument('[node...]')
      .addOption(narrowingOption())
      .action(async (names, options) =>
        (await import('../commands/kubectl/nodes.js')).orderNodes(cli, name, names, options),
      );
    if (name !== 'drain') continue;
    command
      .option('--force', 'also stop the services that no other node can take')
      .addOption(timeoutOption());
    // Kedge has neither of these things, and scripts pass both out of habit.
    command.addOption(hidden('--ignore-daemonsets')).addOption(hidden('--delete-emptydir-data'));
  }
}

function addDiscoveryCommands(program: Command, cli: Cli): void {
  program
    .command('api-resources')
    .description("list the kinds of objects, with users' own")
    .addOption(
      new Option('--namespaced [boolean]', 'only kinds that have namespaces, or have none')
        .choices(['true', 'false'])
        .preset('true'),
    )
    .option('--api-group <group>', 'only this group, such as kedge')
    .option('--verbs <verbs>', 'only kinds that take all of these, such as list,patch')
    .addOption(new Option('--sort-by <column>', 'the order').choices(['name', 'kind']))
    .addOption(noHeadersOption())
    .addOption(outputOption(['table', 'wide', 'name']))
    .action(async (options) =>
      (await import('../commands/kubectl/api-resources.js')).apiResources(cli, options),
    );
  program
    .command('version')
    .description('print the versions of this program and of the daemon')
    .option('--client', 'of this program alone; needs no daemon')
    .addOption(outputOption(['table', 'json', 'yaml']))
    .action(async (options) => (await import('../commands/kubectl/version.js')).version(cli, options));
}

export function addKubectlCommands(program: Command, cli: Cli): void {
  for (const add of [addLogsCommand, addChangingCommands, addNodeOrders, addDiscoveryCommands])
    add(program, cli);
}

/** One word, as Commander needs it. */
function respelled(word: string, options: readonly Option[]): string[] {
  const [, flag = '', value = ''] = /^(-\w|--[\w-]+)=(.*)$/s.exec(word) ?? [];
  const option = options.find(({ long, short }) => long === flag || short === flag);
  if (!option || option.optional) return [word];
  if (option.required) return [flag, value];
  const isDryRun = flag === '--dry-run';
  if (value === 'true' || (isDryRun && ['client', 'server'].includes(value))) return [flag];
  return value === 'false' || (isDryRun && value === 'none') ? [] : [word];
}

/** Takes `-o=name`, `--overwrite=true` and `--dry-run=client` as kubectl does. */
export function withKubectlSpellings(command: Command, words: string[]): string[] {
  if (![...KUBECTL_COMMANDS, 'get', 'explain'].includes(command.name())) return words;
  const end = words.includes('--') ? words.indexOf('--') : words.length;
  return words.flatMap((word, at) => (at < end ? respelled(word, command.options) : word));
}
