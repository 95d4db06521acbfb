import { constants } from 'node:os';
import { describeExit } from '../../host/process/spawn.js';
import { identityOf, type ProcessIdentity, readProcess } from '../../host/system/procfs.js';
import { isInactive, namesIn, type Systemctl, type Unit } from '../../host/systemd/systemctl.js';
import { isPermitted, needsPermit, permitOf, pidsOfUnit } from '../../host/systemd/unit-fence.js';
import { shorten } from '../../util/text.js';
import { monotonicNow } from '../../util/time.js';
import type { Observation } from '../driver.js';

// What the properties of a unit mean for its resource.

export const NO_SYSTEMD = 'this host was not booted with systemd';
/** The si_code of waitid(2), which ExecMainCode holds. */
const CLD_EXITED = '1';
const LONGEST_JOURNAL_LINE = 200;

interface Fault {
  status: 'down' | 'warn';
  message: string;
}

export function mainOf({ MainPID }: Unit): ProcessIdentity | undefined {
  const info = readProcess(Number(MainPID));
  return info && !info.isZombie ? identityOf(info) : undefined;
}

export function whyNotLoaded({ Id, LoadState, LoadError }: Unit): string | undefined {
  if (LoadState === 'loaded') return undefined;
  if (LoadState === 'not-found') return `systemd has no unit ${Id}`;
  if (LoadState === 'masked') return `${Id} is masked; run \`systemctl unmask ${Id}\``;
  return `systemd cannot load ${Id}: ${/"(.+)"/.exec(LoadError)?.[1] ?? LoadState}`;
}

/** Why no fence could be trusted to take the unit down. */
export function whyUnfenceable({ Id, Type, RefuseManualStop }: Unit): string | undefined {
  if (Type === 'oneshot') return `${Id} has Type=oneshot, so it leaves no process to watch or to fence`;
  if (RefuseManualStop === 'yes') return `${Id} has RefuseManualStop=yes, so it could not be stopped`;
  return pidsOfUnit(Id).includes(process.pid) ? `${Id} is the unit that Kedge itself runs in` : undefined;
}

function resultOf({ Result, ExecMainCode, ExecMainStatus }: Unit): string {
  if (!Number(ExecMainCode)) return `Result=${Result}`;
  const status = Number(ExecMainStatus);
  const signal = Object.entries(constants.signals).find(([, number]) => number === status)?.[0];
  const exit =
    ExecMainCode === CLD_EXITED
      ? { code: status, signal: null }
      : { code: null, signal: (signal ?? `signal ${status}`) as NodeJS.Signals };
  return `Result=${Result}, and its main process ${describeExit(exit)}`;
}

export const hasFailed = ({ Result }: Unit): boolean => Result !== 'success';

/** Nothing if the unit is up. Whatever is on its way up or down has processes, and so is not down. */
export function faultOf(unit: Unit): Fault | undefined {
  const { Id, ActiveState, SubState, FreezerState, MainPID } = unit;
  const down = (what: string): Fault => ({ status: 'down', message: `${Id} ${what}` });
  const warn = (what: string): Fault => ({ status: 'warn', message: `${Id} ${what}` });
  if (ActiveState === 'failed') return down(`has failed with ${resultOf(unit)}`);
  if (SubState.includes('auto-restart')) return down(`is in auto-restart after ${resultOf(unit)}`);
  if (isInactive(unit)) return down('is inactive');
  if (!['active', 'reloading', 'refreshing'].includes(ActiveState))
    return warn(`is ${ActiveState} (${SubState})`);
  const pids = pidsOfUnit(Id);
  if (mainOf(unit) && !pids.includes(Number(MainPID)))
    return warn(`has its main process ${MainPID} outside its cgroup, where no fence would find it`);
  if (pids.length === 0) return down(`is ${ActiveState} (${SubState}), but has no process`);
  if (Number(MainPID) && !mainOf(unit)) return down(`has lost its main process ${MainPID}`);
  return ['freezing', 'frozen'].some((state) => FreezerState.startsWith(state))
    ? warn('is frozen')
    : undefined;
}

/** With `RestartSec=0` a unit that keeps dying is active at nearly every look. */
export function restartWithin(unit: Unit, ms: number): Fault | undefined {
  const uptimeMs = monotonicNow() - Number(unit.ActiveEnterTimestampMonotonic) / 1000;
  if (!Number(unit.NRestarts) || uptimeMs >= ms) return undefined;
  return { status: 'warn', message: `${unit.Id} has died, and systemd has restarted it` };
}

export function withJournal(message: string, journal: readonly string[]): string {
  const lines = journal.map((line) => shorten(line, LONGEST_JOURNAL_LINE));
  return lines.length > 0 ? `${message}; its journal ends: ${lines.join(' | ')}` : message;
}

/** The active units whose `Upholds=` starts this one whenever it is down. */
export async function upholdersOf(systemctl: Systemctl, unit: Unit): Promise<string[]> {
  return (await systemctl.showAll(unit.UpheldBy)).filter((other) => !isInactive(other)).map(({ Id }) => Id);
}

function bootWarning({ Id, UnitFileState, WantedBy }: Unit): string[] {
  const consequence = 'so it starts at boot even where Kedge would not run it';
  if (UnitFileState === 'enabled')
    return [`${Id} is enabled, ${consequence}; run \`systemctl disable ${Id}\``];
  // This is how a generator's link shows, and that is made anew at each boot.
  if (UnitFileState !== 'enabled-runtime' || !WantedBy) return [];
  const wanting = namesIn(WantedBy).join(', ');
  return [
    `${Id} is wanted by ${wanting}, ${consequence}; run \`systemctl disable\` on that, or remove its link`,
  ];
}

/** What would run the unit behind Kedge's back, or is in the way of a start or a fence. */
export async function warningsAbout(
  systemctl: Systemctl,
  unit: Unit,
  isStarted: boolean,
): Promise<NonNullable<Observation['log']>> {
  const { Id } = unit;
  const messages = [unit, ...(await systemctl.showAll(unit.TriggeredBy))].flatMap(bootWarning);
  for (const upholder of await upholdersOf(systemctl, unit))
    messages.push(`${upholder} upholds ${Id}, so a stop would not last; stop that, or remove its Upholds=`);
  if (needsPermit(unit) && !isPermitted(Id))
    messages.push(
      `${Id} is held down until Kedge stops or starts it; \`touch ${permitOf(Id)}\` frees it now`,
    );
  const unloaded = whyNotLoaded(unit);
  if (unloaded) messages.push(unloaded);
  else if (isStarted && !needsPermit(unit))
    messages.push(`${Id} has lost Kedge's drop-in, so a fence could not hold it down; restart the resource`);
  return messages.map((message) => ({ level: 'warn', message }));
}
