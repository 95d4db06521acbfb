import { type Command, InvalidArgumentError } from 'commander';
import type { Cli } from '../context.js';
import { withEventStream } from '../grammar/daemon.js';
import { addRenewCommand, addRotateCommand } from '../grammar/recovery.js';
import { countArgument, durationArgument, withFormats } from '../options.js';

// The grammar of the commands that form a cluster.

/** The actions of an object that mean something for the cluster. */
export const CLUSTER_ACTIONS = [
  'set',
  'unset',
  'get',
  'eval',
  'config',
  'edit',
  'validate',
  'doc',
  'ls',
  'freeze',
  'unfreeze',
];

function portArgument(text: string): number {
  if (!/^\d{1,5}$/.test(text) || Number(text) === 0)
    throw new InvalidArgumentError('It must be a port number.');
  return Number(text);
}

function withAddress(command: Command): Command {
  return command
    .requiredOption('--address <ip>', 'the address of this host at which the other nodes reach it')
    .option(
      '--port <number>',
      'the first of the five ports that the node uses (default: 1220)',
      portArgument,
    );
}

export function addClusterCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/node/cluster.js');
  withAddress(program.command('init'))
    .description('found a cluster with this node and its objects; no service restarts')
    .option('--etcd <urls>', 'use this etcd and run none; URLs joined by commas')
    .option('--etcd-ca <file>', "the certificate of that etcd's authority")
    .option('--etcd-cert <file>', 'a client certificate for it')
    .option('--etcd-key <file>', "that certificate's key")
    .action(async (options) => (await load()).init(cli, options));
  addRenewCommand(program, cli);
  addRotateCommand(program, cli);
  program
    .command('token')
    .description('print a token with which nodes can join')
    .option('--ttl <duration>', 'how long it lasts (default: 1h)', durationArgument)
    .action(async (options) => (await load()).token(cli, options));
  withAddress(program.command('join'))
    .description("make this node a member of the token's cluster")
    .argument('<token>', 'from `kedge cluster token` on a member, or - to read it from stdin')
    .option('--witness', 'vote, and run no services')
    .action(async (token, options) => (await load()).join(cli, token, options));
  program
    .command('leave')
    .description('hand the services over and take this node out, or remove a node that is lost for good')
    .argument('[node]')
    .option('--force', 'even if a service has no other node')
    .action(async (node, options) => (await load()).leave(cli, node, options));
  program
    .command('readdress')
    .description('give this node another address; no service restarts')
    .requiredOption('--address <ip>', 'the address of this host at which the other nodes now reach it')
    .action(async (options) => (await load()).readdress(cli, options));
  program
    .command('recover')
    .description(
      'go on with this node alone when the quorum is lost, on your word that the silent nodes are off',
    )
    .option('-y, --yes', 'ask nothing')
    .action(async (options) => (await load()).recover(cli, options));
  withFormats(program.command('status'))
    .description('show the nodes, voters, links and etcd; it works while etcd does not')
    .action(async (options) => (await load()).status(cli, options));
}

export function addNodeCommands(program: Command, cli: Cli): void {
  program
    .command('fence')
    .alias('stonith')
    .description('power another node off through its stonith device')
    .argument('[node]', 'the same as --node')
    .action(async (node, options) => (await import('../commands/node/cluster.js')).fence(cli, node, options));
  withFormats(program.command('power-status'))
    .description("try this node's stonith devices, by asking whether the other nodes are on")
    .argument('[node]', 'the same as --node')
    .action(async (node, options) =>
      (await import('../commands/node/cluster.js')).powerStatus(cli, node, options),
    );
  program
    .command('logs')
    .description("print this node's daemon log")
    .option('-f, --follow', 'then print what is added')
    .option('-n, --lines <count>', 'only the last lines', countArgument)
    .action(async (options) => (await import('../commands/node/facts.js')).daemonLogs(cli, options));
  withEventStream(program.command('events'), cli);
  program
    .command('drivers')
    .description('list the drivers, as `kedge explain` does')
    .action(async () => (await import('../commands/explain.js')).explain(cli, undefined));
  program
    .command('version')
    .description('print the version of Kedge that the node runs')
    .action(async (options) => (await import('./status.js')).nodeVersion(cli, { ...options, word: 'node' }));
}
