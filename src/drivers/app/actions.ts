import { Interrupted, messageOf } from '../../errors.js';
import type { FenceCommands } from '../../host/fence.js';
import type { Launched } from '../../host/process/family.js';
import { TIMEOUT_GRACE_MS } from '../../host/process/processes.js';
import { describeExit, hasRunToEnd } from '../../host/process/spawn.js';
import type { ProcessIdentity } from '../../host/system/procfs.js';
import { isAddress } from '../../probes/probe.js';
import { presenceAt } from '../../probes/tcp.js';
import { formatDuration, ifFinite, monotonicNow, sleep, TimedOut, withDeadline } from '../../util/time.js';
import type { Observation, Resource, Roles } from '../driver.js';
import { awaitPass, probeFromHost } from '../probing.js';
import { commandFor, DEFAULT_STOP_GRACE_MS } from '../process-keywords.js';
import { actionArgv, addressCheckOf, type appKeywords } from './keywords.js';
import { replicaSetOf, rolesByCommands, runDemote } from './role-commands.js';

// The actions that app.simple and app.forking share.

export interface AppMemo {
  /** The process that the app lives and dies with. */
  main?: ProcessIdentity;
  /** The start command of a forking app, while it runs. */
  starter?: ProcessIdentity;
  /** The start command ended well and left no process, so only `check` can tell the status. */
  isDetached?: boolean;
  info?: Record<string, string>;
  /** The last term in which it was to give up the role of primary in good order. */
  stepsDownIn?: number;
}

export type App = Resource<typeof appKeywords, AppMemo>;

/** How long `check` may go on disagreeing after a start or stop that left no process to wait for. */
const CHECK_PATIENCE_MS = 5000;
const MOST_LOG_LINES = 10;

export function remember(app: App, change: AppMemo): void {
  app.memo.set({ ...app.memo.get(), ...change });
}

export async function launchStart(app: App, argv: string[]): Promise<Launched> {
  const command = await commandFor(app, argv);
  await app.host.processes.turn();
  app.signal.throwIfAborted();
  return app.processes.launch(command, app.output);
}

/** Ends processes that carry the app's mark although nothing is on record, as after a forced deletion. */
export async function endLeftovers(app: App): Promise<void> {
  if (await app.processes.isEmpty()) return;
  app.log('ending processes that an earlier start has left');
  await app.processes.terminate(graceOf(app), app.shutdown);
}

export function hasCheck(app: App): boolean {
  return actionArgv(app.values, 'check') !== undefined || isAddress(app.values.check);
}

/** The time between SIGTERM and SIGKILL. */
function graceOf({ values, signal }: App): number {
  if (signal.reason instanceof TimedOut) return TIMEOUT_GRACE_MS;
  return values.stop_timeout ?? Math.min(DEFAULT_STOP_GRACE_MS, values.timeout);
}

function outputLog(level: 'info' | 'warn', text: string): NonNullable<Observation['log']> {
  const lines = text.split('\n').filter((line) => line.trim() !== '');
  return lines.slice(0, MOST_LOG_LINES).map((line) => ({ level, message: line.slice(0, 500) }));
}

const checkLimitMs = ({ values }: App): number =>
  Math.min(values.check_timeout ?? values.timeout, values.status_timeout);

const patienceAfterStopMs = ({ values }: App): number =>
  Math.min(CHECK_PATIENCE_MS, values.stop_timeout ?? CHECK_PATIENCE_MS);

/** Whether a forking app's start has left no process that Kedge knows it by. */
export function mayHaveEscaped(app: App): boolean {
  // The first release did not note whether the start left a process.
  const { main, isDetached = !main } = app.memo.get() ?? {};
  return isDetached || !actionArgv(app.values, 'start');
}

/** LSB's code for a program that is not running, which needs no `retcodes` to be believed. */
const NOT_RUNNING = 3;

const codesFor = ({ values }: App, wanted: Observation['status']): number[] =>
  Object.entries(values.retcodes).flatMap(([code, status]) => (status === wanted ? Number(code) : []));
const downCodesOf = (app: App): number[] => [
  ...codesFor(app, 'down'),
  ...(app.values.retcodes[NOT_RUNNING] ? [] : [NOT_RUNNING]),
];

/** The status according to the user's `check` command, and its exit code if it ran to an end of its own. */
async function runCheck(app: App): Promise<Observation & { code?: number }> {
  const { values } = app;
  const argv = actionArgv(values, 'check');
  if (!argv) return { status: 'n/a' };
  // Before the deadline begins, as a busy daemon says nothing about the app.
  await app.host.processes.turn();
  try {
    const result = await withDeadline(checkLimitMs(app), app.signal, async (signal) =>
      app.commands.capture(await commandFor(app, argv), signal),
    );
    const status = result.code === null ? undefined : values.retcodes[result.code];
    const log = values.status_log
      ? [...outputLog('info', result.stdout), ...outputLog('warn', result.stderr)]
      : [];
    if (!status) log.push({ level: 'warn', message: `check ${describeExit(result)}` });
    return {
      status: status ?? 'warn',
      log,
      code: status || hasRunToEnd(result) ? (result.code ?? undefined) : undefined,
    };
  } catch (error) {
    if (app.signal.aborted && !(error instanceof TimedOut)) throw error;
    // A check that hangs says something about the app; one that cannot run says nothing.
    if (error instanceof TimedOut)
      return { status: 'warn', log: [{ level: 'warn', message: `check ${error.message}` }] };
    return { status: 'undef', log: [{ level: 'error', message: `check: ${messageOf(error)}` }] };
  }
}

/** Of an address it is n/a, as the lifecycle probes that on a timer. */
export async function check(app: App): Promise<Observation> {
  const { status, log } = await runCheck(app);
  return { status, log };
}

export async function checkSaysUp(app: App): Promise<boolean> {
  const probe = addressCheckOf(app.values);
  return probe ? (await probeFromHost(app, probe)).outcome === 'passed' : (await check(app)).status === 'up';
}

/** After a stop, an address is asked only whether anything listens there, and a refusal is a plain "down". */
async function checkAfterStop(app: App): ReturnType<typeof runCheck> {
  const probe = addressCheckOf(app.values);
  if (!probe || !isAddress(probe.target)) return runCheck(app);
  const presence = await presenceAt(probe.target, probe.timeoutMs, app.signal);
  if (presence === 'down') return { status: 'down', code: downCodesOf(app)[0] };
  const message = 'the address of check does not refuse connections';
  return presence === 'up' ? { status: 'up' } : { status: 'warn', log: [{ level: 'warn', message }] };
}

/** Repeats `check` until it says up: as long as `isComing` holds, and a little longer. */
export async function awaitCheck(app: App, isComing: () => Promise<boolean>): Promise<void> {
  let patienceEnds = monotonicNow() + CHECK_PATIENCE_MS;
  const probe = addressCheckOf(app.values);
  if (probe)
    return awaitPass(app, probe, probeFromHost, async (failure) => {
      if (await isComing()) patienceEnds = monotonicNow() + CHECK_PATIENCE_MS;
      if (monotonicNow() > patienceEnds) throw new Error(failure);
    });
  for (let pause = 20; ; pause = Math.min(pause * 1.5, 1000)) {
    const { status, log } = await check(app);
    app.signal.throwIfAborted();
    if (status === 'up' || status === 'n/a') return;
    if (pause === 20) app.log('waiting for check to say up');
    app.reportCheck(log?.at(-1)?.message ?? `check says ${status}`);
    if (await isComing()) patienceEnds = monotonicNow() + CHECK_PATIENCE_MS;
    if (status === 'undef' || monotonicNow() > patienceEnds) {
      throw new Error(log?.at(-1)?.message ?? `check says ${status} after the start`);
    }
    await sleep(pause, app.signal);
  }
}

/** Runs a start, and ends whatever it began if it fails. */
export async function startOrCleanUp(app: App, start: () => Promise<void>): Promise<void> {
  try {
    await start();
  } catch (error) {
    // After an interruption the app is stopped in the ordinary way, or its start is taken up again.
    if (!(error instanceof Interrupted)) await app.processes.terminate(graceOf(app), app.shutdown);
    throw error;
  }
  await collectInfo(app);
}

async function collectInfo(app: App): Promise<void> {
  const argv = actionArgv(app.values, 'info');
  if (!argv) return;
  try {
    const { stdout } = await withDeadline(
      app.values.info_timeout ?? app.values.status_timeout,
      app.signal,
      async (signal) => app.commands.capture(await commandFor(app, argv), signal),
    );
    const pairs = [...stdout.matchAll(/^([^:\n]{1,100}):(.{0,500})/gm)].slice(0, 50);
    remember(app, {
      info: Object.fromEntries(pairs.map(([, key = '', value = '']) => [key.trim(), value.trim()])),
    });
  } catch (error) {
    app.log(`info failed: ${messageOf(error)}`);
  }
}

/** Says why the stop command failed, if it did, and whether it ran to an end of its own. */
export async function runStopCommand(app: App): Promise<{ failure?: string; isCutShort?: boolean }> {
  const argv = actionArgv(app.values, 'stop');
  if (!argv) return {};
  app.log('running the stop command');
  try {
    const exit = await app.commands.run(await commandFor(app, argv), app.signal);
    if (exit.code === 0) return {};
    return { failure: `the stop command ${describeExit(exit)}`, isCutShort: !hasRunToEnd(exit) };
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    const failure = error instanceof TimedOut ? `the stop command ${error.message}` : messageOf(error);
    return { failure, isCutShort: true };
  }
}

/** `isProof` says whether a `check` that does not say up, and that ended so, shows the app to be down. */
async function assertCheckSaysDown(app: App, isProof: (code: number | undefined) => boolean): Promise<void> {
  // The action's own deadline may have been spent on the stop command.
  const unhurried = { ...app, signal: app.shutdown };
  const patienceEnds = monotonicNow() + patienceAfterStopMs(app);
  for (let pause = 20; ; pause *= 2) {
    const { status, log, code } = await checkAfterStop(unhurried);
    if (status !== 'up' && isProof(code)) return;
    if (monotonicNow() > patienceEnds)
      throw new Error(
        `${status === 'up' ? 'check still says up' : (log?.at(-1)?.message ?? `check says ${status}`)} after the stop`,
      );
    await sleep(Math.min(pause, 500), app.shutdown);
  }
}

/**
 * The stop command, then signals for what is left. A failed stop command is forgiven if the app is
 * then seen down. `trustsCheck` is for an app that may live outside the processes that Kedge sees.
 */
export async function stopApp(app: App, trustsCheck: boolean): Promise<void> {
  await demoteBeforeStop(app);
  const { main, starter, isDetached } = app.memo.get() ?? {};
  const hasStop = actionArgv(app.values, 'stop') !== undefined;
  // Another node may start it next, and a command that hangs or that a fence has killed shows nothing.
  const needsProof = trustsCheck && app.isExclusive && mayHaveEscaped(app);
  app.processes.include(main);
  app.processes.include(starter);
  // Seen now, the children stay known even if the stop command ends their parent.
  if (hasStop) await app.processes.members();
  const { failure, isCutShort } = await runStopCommand(app);
  if (failure) app.log(failure);

  const graceMs = graceOf(app);
  const { forced } = await app.processes.terminate(graceMs, app.shutdown);
  if (forced) app.log(`killed what was still running ${formatDuration(graceMs)} after SIGTERM`);
  // Nothing but its `stop` could have ended such an app, so only a plain "down" makes up for a failure of that.
  const isInDoubt = needsProof && isDetached === true && failure !== undefined;
  const isProof = (code: number | undefined): boolean =>
    !needsProof || (code !== undefined && (!isInDoubt || downCodesOf(app).includes(code)));
  if (trustsCheck && hasStop && hasCheck(app)) await assertCheckSaysDown(app, isProof);
  else if (isInDoubt || (needsProof && isCutShort)) throw new Error(failure);
  if (failure && app.isSelected) throw new Error(failure);
}

/** Call at the end of a start, which may have found the app running as a primary. If it may still be one, it is stopped. */
export async function beginAsReplica(app: App): Promise<void> {
  if (!app.values.promote) return;
  try {
    await runDemote(app);
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    // The start's own deadline may be spent by now.
    await withDeadline(app.values.stop_timeout ?? app.values.timeout, app.shutdown, (signal) =>
      stopApp({ ...app, signal }, !app.memo.get()?.main),
    ).catch((failure: unknown) => app.log(`cleaning up failed: ${messageOf(failure)}`));
    throw error;
  }
}

export const appRoles: Roles<typeof appKeywords, AppMemo> = {
  ...rolesByCommands,
  prepareDemotion: async (app) => remember(app, { stepsDownIn: replicaSetOf(app).record.term }),
};

/** A rollout or a drain stops the primary, and its replicas get the same chance to catch up as in a switch. */
async function demoteBeforeStop(app: App): Promise<void> {
  const { isPromoted, record } = app.replicaSet ?? {};
  if (!isPromoted || app.memo.get()?.stepsDownIn !== record?.term) return;
  await runDemote(app).catch((error: unknown) => {
    if (error instanceof Interrupted) throw error;
    app.log(`${messageOf(error)}; going on with the stop`);
  });
}

export async function fenceCommandsOf(app: App): Promise<FenceCommands | undefined> {
  const { values } = app;
  const [stop, probe] = [actionArgv(values, 'stop'), actionArgv(values, 'check')];
  const { target, timeoutMs = 0 } = addressCheckOf(values) ?? {};
  const listener = isAddress(target)
    ? { host: target.host, port: target.port, timeoutMs: ifFinite(timeoutMs) }
    : undefined;
  if (!stop && !probe && !listener) return undefined;
  const base = await commandFor(app, []);
  const codes = { upCodes: codesFor(app, 'up'), downCodes: downCodesOf(app) };
  return {
    stop: stop && { ...base, argv: stop },
    stopTimeoutMs: ifFinite(values.stop_timeout ?? values.timeout),
    check: probe
      ? { command: { ...base, argv: probe }, timeoutMs: ifFinite(checkLimitMs(app)), ...codes }
      : listener,
    patienceMs: patienceAfterStopMs(app),
  };
}
