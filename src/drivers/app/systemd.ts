import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { Interrupted, messageOf } from '../../errors.js';
import { replaceFile } from '../../host/system/files.js';
import { isAlive, type ProcessIdentity, signalProcess } from '../../host/system/procfs.js';
import { hasSystemd, isUserManager } from '../../host/systemd/daemon-unit.js';
import { complaintOf, isInactive, Systemctl, type Unit } from '../../host/systemd/systemctl.js';
import {
  emptyCgroup,
  fenceUnit,
  grantPermit,
  permitOf,
  pidsOfUnit,
  processesOfUnit,
  requirePermit,
} from '../../host/systemd/unit-fence.js';
import { isEmpty } from '../../util/records.js';
import { monotonicNow, sleep, TimedOut, withDeadline } from '../../util/time.js';
import type { Driver, Observation, Resource } from '../driver.js';
import { checkOf, probesOf, validateCheckInterval } from '../probe-keywords.js';
import { awaitPass, probeFromHost } from '../probing.js';
import { systemdKeywords } from './systemd-keywords.js';
import {
  faultOf,
  hasFailed,
  mainOf,
  NO_SYSTEMD,
  restartWithin,
  upholdersOf,
  warningsAbout,
  whyNotLoaded,
  whyUnfenceable,
  withJournal,
} from './systemd-status.js';

interface UnitMemo {
  /** The unit's own name, of which `unit` may be an alias. */
  id: string;
  main?: ProcessIdentity;
  isStarted?: boolean;
}

type UnitApp = Resource<typeof systemdKeywords, UnitMemo>;

/** Between SIGTERM and SIGKILL for what the unit's KillMode has left behind. */
const LEFTOVER_GRACE_MS = 5000;
/** For killing a unit whose stop has run out of time, and seeing it down. */
const FORCED_STOP_MS = 30_000;

const systemctlFor = ({ host, signal }: UnitApp): Systemctl => new Systemctl(host.processes, signal);
const nameOf = (app: UnitApp): string => app.memo.get()?.id ?? app.values.unit;

function remember(app: UnitApp, unit: Unit): void {
  app.memo.set({ id: unit.Id, main: mainOf(unit), isStarted: true });
}

/** Lists the sockets, timers and paths that a stop took down with the unit, for the next start. */
const triggersFileOf = (id: string): string => `${permitOf(id)}.triggers`;

function stoppedTriggers(id: string): string[] {
  const file = triggersFileOf(id);
  return existsSync(file) ? readFileSync(file, 'utf8').split('\n').filter(Boolean) : [];
}

async function stopTriggers(app: UnitApp, { Id, TriggeredBy }: Unit): Promise<void> {
  const systemctl = systemctlFor(app);
  // One that has failed may have done so by knocking at a fenced unit.
  const triggers = (await systemctl.showAll(TriggeredBy)).filter((one) => one.ActiveState !== 'inactive');
  const names = triggers.map((trigger) => trigger.Id);
  if (names.length === 0) return;
  mkdirSync(dirname(triggersFileOf(Id)), { recursive: true });
  replaceFile(triggersFileOf(Id), [...new Set([...stoppedTriggers(Id), ...names])].join('\n'));
  app.log(`stopping ${names.join(', ')}, which would start ${Id} again`);
  const answer = await systemctl.run(['stop'], names);
  if (answer.code !== 0) throw new Error(`cannot stop what triggers ${Id}: ${complaintOf(answer)}`);
  await systemctl.run(['reset-failed'], names);
}

async function startTriggers(app: UnitApp, id: string): Promise<void> {
  const names = stoppedTriggers(id);
  if (names.length === 0) return;
  const answer = await systemctlFor(app).run(['start'], names, app.processes);
  if (answer.code !== 0) app.log(`warning: cannot start what triggers ${id}: ${complaintOf(answer)}`);
  rmSync(triggersFileOf(id), { force: true });
}

async function endLeftovers(app: UnitApp, id: string): Promise<void> {
  const leftovers = processesOfUnit(id);
  if (leftovers.length === 0) return;
  app.log(`ending the processes that ${id} left`);
  for (const leftover of leftovers) signalProcess(leftover, 'SIGTERM');
  const patienceEnds = monotonicNow() + LEFTOVER_GRACE_MS;
  while (leftovers.some(isAlive) && monotonicNow() < patienceEnds) await sleep(20, app.signal);
  await emptyCgroup(id, app.signal);
}

async function stopInOrder(app: UnitApp): Promise<void> {
  const systemctl = systemctlFor(app);
  // An earlier daemon's `systemctl start` could undo the stop.
  await app.processes.terminate(0, app.signal);
  const before = await systemctl.show(nameOf(app));
  const { Id } = before;
  if (pidsOfUnit(Id).includes(process.pid)) throw new Error(whyUnfenceable(before));
  await stopTriggers(app, before);
  const answer = await systemctl.run(['stop'], [Id]);

  const upholders = await upholdersOf(systemctl, before);
  if (upholders.length > 0 && !whyNotLoaded(before)) {
    await requirePermit(systemctl, before);
    await fenceUnit(Id, app.host.processes, app.signal);
    throw new Error(
      `${Id} is held down, but ${upholders.join(', ')} would start it again; stop that, or remove its Upholds=`,
    );
  }
  const after = await systemctl.show(Id);
  if (!isInactive(after) || after.Job) {
    const why = answer.code === 0 ? 'something has started it again' : complaintOf(answer);
    throw new Error(`${Id} is ${after.ActiveState} (${after.SubState}) after its stop: ${why}`);
  }
  await endLeftovers(app, Id);
  // From here on it is an ordinary stopped unit, which an operator can start.
  await systemctl.run(['reset-failed'], [Id]);
  grantPermit(Id);
}

async function stop(app: UnitApp): Promise<void> {
  if (!hasSystemd()) return;
  try {
    await stopInOrder(app);
  } catch (error) {
    if (!(error instanceof TimedOut)) throw error;
    app.log(`the stop ${error.message}; killing the unit`);
    await withDeadline(FORCED_STOP_MS, app.shutdown, async (signal) => {
      await fenceUnit(nameOf(app), app.host.processes, signal);
      await stopInOrder({ ...app, signal });
    });
  }
}

/** The start's deadline may be spent by now. */
async function cleanUp(app: UnitApp): Promise<void> {
  const { stop_timeout, timeout } = app.values;
  try {
    await withDeadline(stop_timeout ?? timeout, app.shutdown, (signal) => stop({ ...app, signal }));
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    app.log(`cleaning up failed: ${messageOf(error)}`);
    // A failed start is struck from the record, so no later fence would know of the unit.
    await withDeadline(FORCED_STOP_MS, app.shutdown, (signal) =>
      fenceUnit(nameOf(app), app.host.processes, signal),
    );
  }
}

async function startFailure(app: UnitApp, unit: Unit, otherwise: string): Promise<Error> {
  const message = (hasFailed(unit) && faultOf(unit)?.message) || otherwise;
  const journal = await systemctlFor(app).journalOf(unit.Id, { waitsForJournald: true });
  return new Error(withJournal(message, journal));
}

async function startAndVerify(app: UnitApp, before: Unit): Promise<Unit> {
  const systemctl = systemctlFor(app);
  const { Id } = before;
  if (isInactive(before)) await endLeftovers(app, Id);
  // Kedge has its own backoff, so the unit's start limit must not count the earlier tries.
  await systemctl.run(['reset-failed'], [Id]);
  await startTriggers(app, Id);
  // A plain start would sit out RestartSec, and leave a unit that has outlived its processes as it is.
  const verb = !isInactive(before) && faultOf(before)?.status === 'down' ? 'restart' : 'start';
  app.log(`starting ${Id}`);
  // As one of the resource's processes, so that a stop or a fence ends it even without this daemon.
  const answer = await systemctl.run([verb], [Id], app.processes);
  const started = await systemctl.show(Id);
  if (answer.code !== 0)
    throw await startFailure(app, started, `${Id} did not start: ${complaintOf(answer)}`);

  // For Type=simple, systemd reports success before the program has even been executed.
  const main = mainOf(started);
  const uptimeMs = faultOf(started) ? 0 : app.values.min_uptime;
  await (main ? app.processes.endsWithin(main, uptimeMs, app.signal) : sleep(uptimeMs, app.signal));
  const settled = await systemctl.show(Id);
  const fault = faultOf(settled) ?? restartWithin(settled, Number.POSITIVE_INFINITY);
  // systemd forgets an inactive unit at once, and with it which of the two it was.
  const hint = isInactive(settled) ? ', as its program has ended or a condition of the unit is not met' : '';
  if (fault) throw await startFailure(app, settled, fault.message + hint);
  return settled;
}

async function awaitCheck(app: UnitApp): Promise<void> {
  if (!app.values.check) return;
  await awaitPass(app, checkOf(app.values, app.values.check), probeFromHost, async () => {
    const unit = await systemctlFor(app).show(nameOf(app));
    const fault = faultOf(unit);
    if (fault?.status === 'down') throw await startFailure(app, unit, fault.message);
  });
}

async function status(app: UnitApp): Promise<Observation> {
  if (!hasSystemd()) return { status: 'down', log: [{ level: 'warn', message: NO_SYSTEMD }] };
  const systemctl = systemctlFor(app);
  const unit = await systemctl.show(nameOf(app));
  const isStarted = app.memo.get()?.isStarted ?? false;
  // One that Kedge has not started is up all the same, and so is found and stopped.
  const fault = faultOf(unit) ?? (isStarted ? restartWithin(unit, app.values.check_interval) : undefined);
  const main = mainOf(unit);
  if (isStarted) remember(app, unit);

  const log = await warningsAbout(systemctl, unit, isStarted);
  if (!app.limits.every(isEmpty))
    log.push({ level: 'warn', message: `the pg_* limits do not reach ${unit.Id}; set them in the unit` });
  const leftovers = isInactive(unit) ? pidsOfUnit(unit.Id) : [];
  if (leftovers.length > 0)
    log.push({ level: 'warn', message: `${unit.Id} has left process ${leftovers.join(', ')} running` });
  // Last, as that line becomes the reason for a repair.
  if (fault && (isStarted || unit.ActiveState !== 'inactive')) {
    const journal = hasFailed(unit) ? await systemctl.journalOf(unit.Id) : [];
    log.push({
      level: fault.status === 'warn' ? 'warn' : 'info',
      message: withJournal(fault.message, journal),
    });
  }
  return { status: fault?.status ?? 'up', log, info: main && { pid: main.pid } };
}

export const appSystemd: Driver<typeof systemdKeywords, UnitMemo> = {
  id: 'app.systemd',
  feature: 'host-support',
  summary: "A service unit of the host's systemd. It is up while the unit is active and has a process.",
  keywords: systemdKeywords,
  tools: ['systemctl'],
  isFoundation: false,
  isOnBlockDevice: false,
  label: ({ desc, unit }) => desc ?? unit,
  status,

  async start(app) {
    if (!hasSystemd()) throw new Error(NO_SYSTEMD);
    if (isUserManager()) throw new Error("starting the host's units needs a daemon that runs as root");
    const systemctl = systemctlFor(app);
    const unit = await systemctl.show(app.values.unit);
    const obstacle = whyNotLoaded(unit) ?? whyUnfenceable(unit);
    if (obstacle) throw new Error(obstacle);
    // A fence that came meanwhile must keep its hold.
    app.signal.throwIfAborted();
    app.memo.set({ id: unit.Id });
    try {
      grantPermit(unit.Id);
      await requirePermit(systemctl, unit);
      const isUp = !faultOf(unit) && !unit.Job;
      if (isUp) app.log(`${unit.Id} is up already`);
      remember(app, isUp ? unit : await startAndVerify(app, unit));
      await awaitCheck(app);
    } catch (error) {
      // After an interruption the unit is stopped in the ordinary way, or its start is taken up again.
      if (!(error instanceof Interrupted)) await cleanUp(app);
      throw error;
    }
  },

  stop,
  fence: (app) => [{ unit: nameOf(app) }],

  async signal(app, signal) {
    const main = mainOf(await systemctlFor(app).show(nameOf(app)));
    if (!main) throw new Error(`${nameOf(app)} has no main process to signal`);
    signalProcess(main, signal);
  },

  watch(app, onChange) {
    const main = app.memo.get()?.main;
    const stops = [
      // systemd keeps this link for the journal while a unit runs. Without it there is still the poll.
      app.host.pathWatcher.watch(`/run/systemd/units/invocation:${nameOf(app)}`, onChange),
      ...(main ? [app.processes.onExit(main, onChange)] : []),
    ];
    return () => {
      for (const stopWatching of stops) stopWatching();
    };
  },

  probing: { timed: (values) => probesOf(values, values.check), run: probeFromHost },
  validate: validateCheckInterval,
  pollMs: ({ check_interval }) => check_interval,
};
