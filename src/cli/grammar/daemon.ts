import { type Command, Option } from 'commander';
import { FROM_SYSTEMD } from '../../host/systemd/daemon-unit-text.js';
import { settlesWithin } from '../../util/time.js';
import { assertLocal } from '../connecting.js';
import type { Cli } from '../context.js';
import { durationArgument, listenArgument, outputOption, withFormats } from '../options.js';

// The grammar of the commands that run, install and examine the daemon.

const fromSystemd = (): Option => new Option(FROM_SYSTEMD).hideHelp();

function withDaemonFlags(command: Command): Command {
  return command
    .option('--listen <host:port>', 'also serve the API there, over TLS', listenArgument)
    .option('--metrics-listen <host:port>', 'serve Prometheus metrics there, at /metrics', listenArgument)
    .option(
      '--webhook-listen <host:port>',
      "take Git servers' webhooks there, at /hooks/SOURCE",
      listenArgument,
    );
}

export function withEventStream(command: Command, cli: Cli): void {
  command
    .description('print the events, and then each new one')
    .option('--duration <duration>', 'end after this long', durationArgument)
    .addOption(outputOption(['table', 'json', 'yaml']))
    .action(async (options) => {
      const { events } = await import('../commands/events.js');
      await settlesWithin(
        events(cli, undefined, undefined, { ...options, watch: true, allNamespaces: true }),
        options.duration ?? Number.POSITIVE_INFINITY,
      );
    });
}

export function addDaemonCommands(program: Command, cli: Cli): void {
  const load = () => import('../commands/node/daemon.js');
  const daemon = program.command('daemon').description('start, stop, install or ask about the daemon');
  const local = (name: string, description: string): Command =>
    daemon
      .command(name)
      .description(description)
      .hook('preAction', () => assertLocal(cli, `daemon ${name}`));
  withDaemonFlags(local('start', 'start it in the background, and return once it is ready'))
    .addOption(fromSystemd())
    .action(async (options) => (await load()).start(cli, options));
  withDaemonFlags(local('run', 'run it in the foreground')).action(async (options) =>
    (await load()).run(cli, options),
  );
  local('stop', 'stop it; services keep running')
    .addOption(fromSystemd())
    .action(async (options) => (await load()).stop(cli, options));
  withDaemonFlags(local('restart', 'stop and start it; services keep running')).action(async (options) =>
    (await load()).restart(cli, options),
  );
  local('shutdown', 'stop the services, then the daemon').action(async () => (await load()).shutdown(cli));
  withDaemonFlags(local('install', 'write a systemd unit that runs it at boot'))
    .option('--name <name>', "the unit's name", 'kedge')
    .option('--dir <folder>', 'where to write it, if not where systemd keeps units')
    .option('--print', 'print the unit, and write nothing')
    .option('--force', 'replace a unit of that name, whoever wrote it')
    .action(async (options) => (await import('../commands/node/install.js')).install(cli, options));
  withFormats(daemon.command('status'))
    .description('say whether it is running, and give the overview')
    .action(async (options) => (await import('../commands/mon.js')).daemonStatus(cli, options));
  daemon
    .command('running')
    .description('exit with 0 if it answers, and with 1 if not')
    .action(async () => (await import('../commands/node/facts.js')).running(cli));
  withEventStream(daemon.command('events'), cli);
  withFormats(daemon.command('hb').description('ask about the heartbeats').command('status'))
    .description('show each link to each other node')
    .action(async (options) => (await import('../commands/node/facts.js')).linkStatus(cli, options));
  withFormats(daemon.command('dns').description("ask about the cluster's names").command('dump'))
    .description('print the zone and its reverse zones')
    .action(async (options) => (await import('../commands/dns.js')).dump(cli, options));
  withFormats(program.command('doctor'))
    .description('check this host and the cluster, and say how to mend what is wrong')
    .option('--strict', 'fail on warnings too')
    .action(async (options) => (await import('../commands/node/doctor.js')).doctor(cli, options));
}
