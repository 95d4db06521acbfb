import { type Command, InvalidArgumentError } from 'commander';
import type { Cli } from '../context.js';
import { addRenewCommand } from '../grammar/recovery.js';
import { durationArgument, withFormats } from '../options.js';

// The grammar of the commands that form a cluster.

/** The actions of an object that mean something for the cluster. */
export const CLUSTER_ACTIONS = ['set', 'unset', 'get', 'eval', 'config', 'edit', 'ls', 'freeze', 'unfreeze'];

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
    .description('power another node off through its stonith device')
    .argument('[node]', 'the same as --node')
    .action(async (node, options) => (await import('../commands/node/cluster.js')).fence(cli, node, options));
}
