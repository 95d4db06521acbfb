import { dirname } from 'node:path';
import { tryListening } from '../../../cluster/peers/ports.js';
import { parseAddress } from '../../../config/language/address.js';
import { hasCode, KedgeError, messageOf } from '../../../errors.js';
import { type StatusResponse, StopScope } from '../../../gen/kedge/v1/daemon_service.js';
import { isInBackground, reportReadiness, startInBackground } from '../../../host/background.js';
import { type DaemonFlags, flagWords } from '../../../host/daemon-flags.js';
import { replaceFile } from '../../../host/system/files.js';
import { isAlive, readProcess } from '../../../host/system/procfs.js';
import { hasSystemd, installedUnit, isGoingDown, startUnit } from '../../../host/systemd/daemon-unit.js';
import { sleep, withDeadline } from '../../../util/time.js';
import type { Cli } from '../../context.js';
import { tell } from '../../output/terminal.js';

const EXIT_WAIT_MS = 30_000;
/** A stop has the deadlines that its resources declare. */
const SHUTDOWN_WAIT_MS = 24 * 3_600_000;

interface StartOptions extends DaemonFlags {
  fromSystemd?: boolean;
}

export async function run(cli: Cli, flags: DaemonFlags): Promise<void> {
  const stopAsked = new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, resolve);
  });
  const daemon = await cli
    .startDaemon({ ...cli, ...flags, echo: !isInBackground() })
    .catch(async (error: unknown) => {
      await reportReadiness({ error: messageOf(error) });
      throw error;
    });
  await reportReadiness({});
  await Promise.race([daemon.stopped, stopAsked.then(daemon.stop)]);
}

/** Where a unit runs this root, a daemon outside it would hand nothing over when the host goes down. */
async function startThroughUnit({ paths }: Cli, flags: string[]): Promise<boolean> {
  const unit = hasSystemd() ? installedUnit(paths) : undefined;
  if (!unit) return false;
  try {
    if (flags.length > 0 && flags.join() !== unit.flags.join())
      throw new Error(`${unit.name} has other flags, which \`kedge daemon install\` sets`);
    await startUnit(unit);
    tell(`the daemon is running, as ${unit.name}`);
    return true;
  } catch (error) {
    if (await isGoingDown()) throw new KedgeError('precondition', 'the host is going down');
    tell(`warning: starting outside systemd, as ${messageOf(error)}`);
    return false;
  }
}

export async function start(cli: Cli, options: StartOptions): Promise<void> {
  const flags = flagWords(options);
  // The unit takes over from a daemon that was started by hand.
  if (options.fromSystemd) await end(cli, StopScope.UNSPECIFIED);
  else if (await startThroughUnit(cli, flags)) return;
  // The daemon runs in /, where a relative root would mean something else.
  const env: Record<string, string> = cli.env.KEDGE_ROOT ? { KEDGE_ROOT: dirname(cli.paths.var) } : {};
  const pid = await startInBackground([cli.program, 'daemon', 'run', ...flags], cli.paths.daemonLog, env);
  if (options.fromSystemd) replaceFile(cli.paths.pidFile, `${pid}\n`);
  tell(`the daemon is running (pid ${pid})`);
}

async function statusOf(cli: Cli): Promise<StatusResponse | undefined> {
  return (await cli.localClient()).daemon
    .status({})
    .catch((error: unknown) => (hasCode(error, 'unavailable') ? undefined : Promise.reject(error)));
}

/** Returns the last status of the daemon, if there was one to end. */
async function end(cli: Cli, scope: StopScope): Promise<StatusResponse | undefined> {
  const client = await cli.localClient();
  const running = await statusOf(cli);
  if (!running) return undefined;
  const identity = readProcess(running.pid);
  await client.daemon.stop({ scope }, { timeoutMs: SHUTDOWN_WAIT_MS });
  await withDeadline(EXIT_WAIT_MS, undefined, async (signal) => {
    while (isAlive(identity)) await sleep(10, signal);
  }).catch(() => {
    throw new KedgeError(
      'timeout',
      `the daemon (pid ${running.pid}) has not exited; see ${cli.paths.daemonLog}`,
    );
  });
  return running;
}

export async function stop(cli: Cli, { fromSystemd }: StartOptions): Promise<void> {
  if (fromSystemd && (await isGoingDown())) return shutdown(cli);
  // systemd also runs this after a daemon has ended, when one that answers is its successor.
  if (fromSystemd && !cli.env.MAINPID) return;
  tell(
    (await end(cli, StopScope.UNSPECIFIED))
      ? 'the daemon has stopped; its services keep running'
      : 'no daemon is running',
  );
}

export async function shutdown(cli: Cli): Promise<void> {
  if (!(await end(cli, StopScope.ALL_SERVICES))) {
    throw new KedgeError(
      'unavailable',
      'no daemon is running to stop the services; start one with `kedge daemon start`',
    );
  }
  tell('the services and the daemon have stopped');
}

/** A port that the running daemon holds will be free, so of such an address only the host can be tried. */
async function assertCanListen(flags: DaemonFlags, running: StatusResponse): Promise<void> {
  const held = [running.listenAddress, running.metricsAddress, running.webhookAddress];
  const given = [flags.listen, flags.metricsListen, flags.webhookListen];
  const next = given.map((address, index) => address ?? held[index]);
  const refusal = (address: string, why: string): KedgeError =>
    new KedgeError('precondition', `cannot listen on ${address}: ${why}; the daemon was left running`);
  for (const [index, address] of given.entries()) {
    if (!address || address === held[index]) continue;
    const { host = '', port = 0 } = parseAddress(address) ?? {};
    const overlaps = (text: string | undefined): boolean => {
      const other = parseAddress(text ?? '');
      if (port === 0 || other?.port !== port) return false;
      return other.host === host || [host, other.host].some((one) => ['0.0.0.0', '::'].includes(one));
    };
    if (next.some((other, at) => at !== index && overlaps(other)))
      throw refusal(address, "another of the daemon's listeners needs that port");
    const isHeld = held.some((text) => parseAddress(text ?? '')?.port === port);
    await tryListening({ address: host, port: isHeld ? 0 : port }).catch((error: unknown) => {
      throw refusal(address, hasCode(error, 'EADDRINUSE') ? 'it is in use' : messageOf(error));
    });
  }
}

export async function restart(cli: Cli, flags: DaemonFlags): Promise<void> {
  const running = await statusOf(cli);
  if (running) await assertCanListen(flags, running);
  const ended = await end(cli, StopScope.UNSPECIFIED);
  const before: DaemonFlags = {
    listen: ended?.listensByFlag ? ended.listenAddress : undefined,
    metricsListen: ended?.metricsAddress,
    webhookListen: ended?.webhookAddress,
  };
  await start(cli, {
    listen: flags.listen ?? before.listen,
    metricsListen: flags.metricsListen ?? before.metricsListen,
    webhookListen: flags.webhookListen ?? before.webhookListen,
  }).catch(async (error: unknown) => {
    // Someone else may have started one meanwhile.
    if (await statusOf(cli)) throw error;
    const command = ['kedge daemon start', ...flagWords(before)].join(' ');
    throw new KedgeError(
      'precondition',
      `${messageOf(error)}\nno daemon is running now, so nothing repairs the services; start one with \`${command}\``,
    );
  });
}
