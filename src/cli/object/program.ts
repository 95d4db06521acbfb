import { Argument, Command, Option } from 'commander';
import { type Cli, UsageError } from '../context.js';
import { addObjectExamples } from '../grammar/examples.js';
import { adviceOnOptions } from '../opensvc-advice.js';
import {
  collect,
  countArgument,
  durationArgument,
  nonEmptyArgument,
  sessionNamespace,
  withFormats,
  withLogOptions,
} from '../options.js';
import { addClusterCommands, addNodeCommands, CLUSTER_ACTIONS } from './cluster-program.js';

// The grammar of `kedge SELECTOR ACTION`. Each action is loaded only when it runs.

type Add = (name: string, description: string) => Command;

const hidden = (flags: string): Option => new Option(flags).hideHelp();
const keywordOption = (text: string): Option =>
  new Option('--kw <text>', `${text}; may be repeated`).argParser(collect);

function withResources(command: Command): Command {
  return command
    .option('--rid <ids>', 'only these resources: ids, globs or groups, joined by commas', nonEmptyArgument)
    .option('--tags <tags>', 'only resources with these tags: a,b for either, a+b for both', nonEmptyArgument)
    .option('--subsets <names>', 'only resources of these subsets', nonEmptyArgument);
}

function withWaiting(command: Command): Command {
  return command
    .option('--local', 'act on this node at once, and wait')
    .option('--node <name>', 'like --local, on that node; for switch, where to', nonEmptyArgument)
    .option('--wait', 'wait until it is done, showing the log')
    .option('--watch', 'wait, and then show the overview')
    .option(
      '--time <duration>',
      'how long to wait (default: 5m; no limit for a local action)',
      durationArgument,
    )
    .option('-f, --force', 'stop standby resources too, and wait for no parent, child or last sync')
    .option('--leader', 'with --local: also provision or unprovision what the nodes share')
    .option('--disable-rollback', 'leave started what a failed start, or a local provision, has started')
    .option('-y, --yes', 'ask nothing')
    .addOption(hidden('--confirm'));
}

function addOperating(add: Add, cli: Cli): void {
  const load = () => import('./actions.js');
  const descriptions = {
    start: 'start, lifting a stop or a freeze',
    stop: 'stop and freeze',
    restart: 'stop and start',
    provision: 'create what the resources need, and start',
    unprovision: 'stop, and destroy the data that Kedge provisioned',
    purge: 'unprovision and delete',
    freeze: 'leave everything as it is, with no repairs',
    unfreeze: 'lift a freeze (also: thaw)',
    clear: 'forget failures, and try again',
    abort: 'give up what is being tried',
    switch: 'move to --node, or to the best other node; if replicated, make that node the primary',
    takeover: 'move to this node; if replicated, make it the primary',
    giveback: 'move to the best nodes, lifting every freeze; if replicated, make the best node the primary',
    drain: 'for a node: freeze it, and stop or move all that runs there',
    'confirm-down': 'for a node that is lost: say that it is off, so that its services can be taken over',
    run: 'run tasks now',
  } as const;
  for (const name of Object.keys(descriptions) as (keyof typeof descriptions)[]) {
    const command = withResources(withWaiting(add(name, descriptions[name])));
    const force = command.options.find(({ long }) => long === '--force');
    if (name === 'drain' && force) force.description = 'also stop the services that no other node can take';
    if (name === 'switch')
      command
        .addOption(hidden('--to <name>'))
        .addHelpText(
          'after',
          '\nFor a replicated service with no primary, --force --node NAME promotes that node even if it lacks\ncommits. It first prints what may be lost.',
        );
    if (name === 'run')
      command.option('--env <name=value>', 'a variable for the tasks; may be repeated', collect);
    command.action(async (options) => (await load()).act(cli, name, options));
  }
  withResources(withWaiting(add('sync', 'replicate now, showing the progress')))
    .addArgument(
      new Argument('[what]', 'all and update are the same; full sends everything anew').choices([
        'all',
        'nodes',
        'drp',
        'update',
        'full',
      ]),
    )
    .option('--target <groups>', 'only nodes, drpnodes or local; may be repeated', collect)
    .action(async (what, options) => (await load()).act(cli, 'sync', { ...options, what }));
  add('scale', 'set how many instances to run, as slices')
    .requiredOption('--to <count>', 'the number', countArgument)
    .action(async (options) =>
      (await import('./keywords.js')).set(cli, { ...options, kw: [`scale=${options.to}`] }),
    );
  withResources(
    withWaiting(add('delete', 'stop and remove, keeping the data; with --rid, remove those resources')),
  )
    .option('--unprovision', 'destroy the data too')
    .addOption(hidden('--key <key>'))
    .action(async (options) =>
      options.key === undefined
        ? (await load()).deleteSelected(cli, options)
        : (await import('./keys.js')).writeKeys(cli, options, 'remove'),
    );
}

function addLooking(add: Add, cli: Cli): void {
  const load = () => import('./status.js');
  withFormats(add('ls', 'list the objects that the selector matches')).action(async (options) =>
    (await load()).ls(cli, options),
  );
  withFormats(add('status', 'show the tree of resources (also: print status)'))
    .option('-r, --refresh', 'look at every resource first')
    .action(async (options) => (await load()).printStatus(cli, options));
  withFormats(add('schedule', 'show when tasks ran and will run (also: print schedule)')).action(
    async (options) => (await load()).printSchedule(cli, options),
  );
  withFormats(add('mon', 'show the overview of these services'))
    .option('-w, --watch', 'redraw it on every change')
    .option('--stats', 'add processes, processor time and memory')
    .action(async (options) =>
      (await import('../commands/mon.js')).mon(cli, { selector: options.word, ...options }),
    );
  withLogOptions(add('logs', 'show what Kedge did, and what the resources printed'))
    .option('--rid <ids>', 'only these resources, joined by commas; "actions" is Kedge\'s own record')
    .option('-n, --lines <count>', 'only the last lines of each log', countArgument)
    .action(async (options) => (await import('./logs.js')).logs(cli, options));
  withFormats(add('runs', 'list the runs of tasks on all nodes, or print the output of one'))
    .argument('[id]', 'the start of an id, or "last"')
    .option('--rid <ids>', 'only these tasks, joined by commas', nonEmptyArgument)
    .option('--node <name>', 'only those of this node', nonEmptyArgument)
    .action(async (id, options) => (await import('./runs.js')).runs(cli, id, options));
  add('enter', 'open a shell, or run a command, in a container on this node')
    .argument('[command...]', 'what to run, after --')
    .option('--rid <id>', 'the container, if several are running', nonEmptyArgument)
    .action(async (command, options) => (await import('./enter.js')).enter(cli, command, options));
}

function addListing(add: Add, cli: Cli): void {
  const descriptions = {
    instances: 'list the instances (also: instance ls)',
    resources: 'list the resources (also: resource ls)',
    devices: 'list the block devices that running resources expose (also: print devs)',
  } as const;
  for (const name of Object.keys(descriptions) as (keyof typeof descriptions)[]) {
    const command = withFormats(add(name, descriptions[name])).option(
      '--node <name>',
      'only those of this node',
      nonEmptyArgument,
    );
    if (name !== 'instances') withResources(command);
    if (name === 'resources') command.addOption(hidden('--only-status'));
    command.action(async (options) => (await import('./parts.js'))[name](cli, options));
  }
  add('frozen', 'say whether it is frozen, and exit with 1 if not').action(async (options) =>
    (await import('./status.js')).frozen(cli, options),
  );
}

function addCreating(add: Add, cli: Cli): void {
  for (const [name, description] of Object.entries({
    create: 'store a new object, and start nothing',
    deploy: 'create, provision and start',
  })) {
    withWaiting(add(name, description))
      .option('--config <source>', 'a template: a file, a URL, an object, or - for stdin')
      .addOption(keywordOption('set [section.]keyword=value'))
      .option('--env <key=value>', 'set a key of [env]; may be repeated', collect)
      .addOption(envFileOption())
      .option('--restore', "keep the template's id")
      .addOption(hidden('--from <source>'))
      .addOption(hidden('--provision').default(name === 'deploy'))
      .action(async (options) => (await import('./create.js')).create(cli, options));
  }
}

function addConfiguring(add: Add, cli: Cli): void {
  const load = () => import('./keywords.js');
  const withEvaluation = (command: Command, isEvaluated = false): Command =>
    withFormats(command)
      .addOption(
        new Option('--eval', 'replace references and apply scopes')
          .default(isEvaluated)
          .hideHelp(isEvaluated),
      )
      .option('--impersonate <node>', 'as that node would see it');
  withResources(add('set', 'change keywords, in one checked commit (also: config update)'))
    .addOption(keywordOption('[section.]keyword[@node]=value, or with += |= -= ^= [n]='))
    .option('--set <text>', 'the same as --kw', collect)
    .option('--unset <key>', 'first remove this keyword; may be repeated', collect)
    .option('--delete <section>', 'first remove this section; may be repeated', collect)
    .addOption(hidden('--local'))
    .addOption(hidden('--param <key>'))
    .addOption(hidden('--value <text>'))
    .action(async (options) => (await load()).set(cli, options));
  withResources(add('unset', 'remove keywords or sections'))
    .addOption(keywordOption('[section.]keyword'))
    .option('--section <name>', 'a whole section; may be repeated', collect)
    .addOption(hidden('--param <key>'))
    .action(async (options) => (await load()).unset(cli, options));
  for (const [name, description] of Object.entries({
    get: 'print keywords as written',
    eval: 'print keywords as the node evaluates them',
  })) {
    withEvaluation(add(name, description), name === 'eval')
      .addOption(keywordOption('[section.]keyword'))
      .addOption(hidden('--param <key>'))
      .action(async (options) => (await load()).get(cli, options));
  }
  withEvaluation(add('config', 'print the configuration as INI (also: print config)'))
    .option('--section <name>', 'only this section or group; may be repeated', collect)
    .action(async (options) => (await load()).printConfig(cli, options));
  add('validate', 'check the stored configuration again (also: config validate)').action(async (options) =>
    (await load()).validate(cli, options),
  );
  add('doc', 'describe a keyword or a driver (also: config doc)')
    .option('--kw <key>', '[section.]keyword')
    .option('--driver <name>', 'such as app.simple')
    .action(async (options) => (await load()).doc(cli, options));
  add('edit', 'change the configuration, or one key, in $EDITOR')
    .option('--key <key>', 'a key of a cfg or sec')
    .action(async (options) => (await import('./edit.js')).edit(cli, options));
  withResources(add('enable', 'undo a disable')).action(async (options) =>
    (await load()).setDisabled(cli, options, false),
  );
  withResources(add('disable', 'set disable = true')).action(async (options) =>
    (await load()).setDisabled(cli, options, true),
  );
}

const envFileOption = (): Option =>
  new Option(
    '--from-env-file <file>',
    'for a cfg or sec: a key for each variable of a .env file, or - for stdin',
  );

function addKeys(add: Add, cli: Cli): void {
  const load = () => import('./keys.js');
  const withKey = (command: Command): Command =>
    command
      .option('--key <key>', 'the key')
      .option('-y, --yes', 'ask nothing')
      .addOption(hidden('--name <key>'));
  const descriptions = {
    add: 'add a key to a cfg or sec',
    change: 'set a key, whether or not it exists',
    append: "add to the end of a key's value",
  } as const;
  for (const name of Object.keys(descriptions) as (keyof typeof descriptions)[]) {
    const command = withKey(add(name, descriptions[name]))
      .option('--value <text>', 'the value; other users can see it while this command runs')
      .option('--from <source>', 'a file, a folder of files, or - for stdin')
      .action(async (options) => (await load()).writeKeys(cli, options, name));
    if (name !== 'append') command.addOption(envFileOption().conflicts(['key', 'name', 'value', 'from']));
  }
  withKey(add('remove', 'remove a key')).action(async (options) =>
    (await load()).writeKeys(cli, options, 'remove'),
  );
  withKey(add('rename', 'give a key another name'))
    .requiredOption('--to <key>', 'the new name')
    .action(async (options) => (await load()).rename(cli, options));
  withKey(add('decode', "print a key's value")).action(async (options) =>
    (await load()).decode(cli, options),
  );
  withFormats(add('keys', 'list the keys'))
    .option('--match <glob>', 'only these')
    .action(async (options) => (await load()).keys(cli, options));
}

/** What OpenSVC needs to be told, and Kedge does anyway: no colour, pager or lock, and all objects at once. */
const NEEDLESS_OPTIONS = [
  '--color <when>',
  '--no-pager',
  '--waitlock <time>',
  '--nolock',
  '--no-lock',
  '-p, --parallel',
];

function withOpenSvcOptions(command: Command, cli: Cli): void {
  for (const flags of NEEDLESS_OPTIONS) command.addOption(hidden(flags));
  command.addOption(hidden('--debug')).on('option:debug', () => Object.assign(cli.env, { KEDGE_DEBUG: '1' }));
  for (const [option, message] of adviceOnOptions()) {
    command.addOption(hidden(option)).on(`option:${option.slice(2)}`, () => {
      throw new UsageError(message);
    });
  }
}

function isForWord(action: string, word: string): boolean {
  if (word === 'cluster') return CLUSTER_ACTIONS.includes(action);
  return word !== 'node' || action !== 'logs';
}

export function buildObjectProgram(cli: Cli, word: string): Command {
  const program = new Command(`kedge ${word}`).exitOverride();
  const add: Add = (name, description) =>
    (isForWord(name, word) ? program.command(name) : new Command(name))
      .description(description)
      .setOptionValue('word', word)
      .option(
        '-s, --selector <selector>',
        'after a kind, as in `kedge svc ls`: which of them',
        nonEmptyArgument,
      )
      .setOptionValue('namespace', sessionNamespace())
      .option(
        '--namespace <name>',
        'where to look (default: $OSVC_NAMESPACE, or root for a bare name)',
        nonEmptyArgument,
      )
      .option('--status <statuses>', 'only objects that are up, down, warn or n/a', nonEmptyArgument);
  for (const addGroup of [addLooking, addListing, addOperating, addCreating, addConfiguring, addKeys])
    addGroup(add, cli);
  if (word === 'cluster') addClusterCommands(program, cli);
  if (word === 'node') addNodeCommands(program, cli);
  for (const command of program.commands) withOpenSvcOptions(command, cli);
  for (const command of word === 'node' ? program.commands : []) {
    if (!command.options.some(({ long }) => long === '--node'))
      command.option('--node <name>', 'that node, and not this one', nonEmptyArgument);
  }
  addObjectExamples(program, word);
  return program;
}
