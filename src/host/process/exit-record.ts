import { spawnSync } from 'node:child_process';
import { appendFileSync, readFileSync, rmSync, statSync } from 'node:fs';
import { constants } from 'node:os';
import { canJoinBeforeExec, type Invocation, NOT_RUN, packed } from '../cgroup/entry.js';
import { readProcFile } from '../system/procfs.js';
import { findTool, requireTool } from '../system/tools.js';

// Only a parent learns how a process has ended, and the daemon may be gone by then. So a shell stands between the two.
// It runs as the daemon's user, writes the status to a file, and then ends in the same way itself.
//
// A shell cannot tell SIGKILL from `exit 137`, but `setsid --wait` can: after a signal it complains, and exits with the
// signal's number. It also makes the command lead a session, as it would with no shell above it.

const NAME = 'kedge-run';
const EXPECTED = 'expected';
const BEGUN = 'begun';
const CUT_SHORT = 'cut short';

// The dot shows that the command was reached. Whatever follows it is the complaint.
const RECORD = `exec 3>&1 4>&2 2>/dev/null
echo ${BEGUN} >"$EXIT_FILE"
said=$(exec "$@" 2>&1); code=$?
case $said in
.) ;;
.*) code=$((code & 127)); echo "signal $code" >>"$EXIT_FILE"; ulimit -c 0; kill -$code $$; exit $((code + 128));;
*) echo "$said" >&4; code=${NOT_RUN};;
esac
echo "code $code" >>"$EXIT_FILE"; exit $code`;
const ENTER = 'printf .; exec "$@" >&3 2>&4 3>&- 4>&-';

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

/** How a command ended that no daemon waited for. What is not known is absent. */
export interface RecordedEnd {
  /** `killed` is for one that was killed together with what would have recorded it, as a fence does. */
  exit?: Exit | 'killed' | 'not started';
  /** On the wall clock. */
  at?: number;
}

let canRecord: boolean | undefined;

/** BusyBox has neither this `setsid` nor `env -S`. */
function canRecordExits(): boolean {
  const probe = ['-fw', '/bin/sh', '-c', 'kill -9 $$'];
  canRecord ??=
    canJoinBeforeExec() && spawnSync(findTool('setsid') ?? 'setsid', probe, { stdio: 'ignore' }).status === 9;
  return canRecord;
}

/** The same command, whose end is written to the file. Its words are hidden, so `pkill -f` finds only the command. */
export function recordingExit(file: string | undefined, invocation: Invocation): Invocation {
  if (!file) return invocation;
  if (!canRecordExits()) {
    rmSync(file, { force: true });
    return invocation;
  }
  const { argv, env } = packed(invocation, { hidesWords: true });
  const entering = [requireTool('setsid'), '-fw', '/bin/sh', '-c', ENTER, NAME];
  return { argv: ['/bin/sh', '-c', RECORD, NAME, ...entering, ...argv], env: { ...env, EXIT_FILE: file } };
}

export const isExitRecorder = (pid: number): boolean =>
  readProcFile(pid, 'cmdline')?.includes(`\0${ENTER}\0${NAME}\0`) ?? false;

function note(file: string, line: string): void {
  try {
    appendFileSync(file, `${line}\n`, { mode: 0o600 });
  } catch {
    // A full disk must not fail the run.
  }
}

/** Call before a launch, so that the next daemon can tell a command that was never started. */
export const expectExit = (file: string): void => note(file, EXPECTED);

/** For an end that the daemon has learned of otherwise, and that it could not learn of again. */
export const recordExitCode = (file: string, code: number): void => note(file, `code ${code}`);

/** Call before ending a command, so that the next daemon cannot take its tidy exit for a success. */
export const noteCutShort = (file: string): void => note(file, CUT_SHORT);

/** How a command took being cut short, if it ended within its grace time. */
export function readExitOnceCutShort(file: string): Exit | undefined {
  try {
    return exitIn(readFileSync(file, 'latin1'));
  } catch {
    return undefined;
  }
}

/** While the command still runs, this says `killed`. */
export function readRecordedEnd(file: string): RecordedEnd {
  try {
    const text = readFileSync(file, 'latin1');
    if (text === `${EXPECTED}\n`) return { exit: 'not started' };
    if (text === `${BEGUN}\n` || text.includes(CUT_SHORT)) return { exit: 'killed' };
    const exit = exitIn(text);
    return exit ? { exit, at: Math.round(statSync(file).mtimeMs) } : {};
  } catch {
    return {};
  }
}

function exitIn(text: string): Exit | undefined {
  const [, how, number] = /(code|signal) (\d+)\n$/.exec(text) ?? [];
  if (!how) return undefined;
  return how === 'code' ? { code: Number(number), signal: null } : killedBy(Number(number));
}

function killedBy(number: number): Exit {
  const [name] = Object.entries(constants.signals).find(([, value]) => value === number) ?? [];
  return { code: null, signal: (name ?? `SIG${number}`) as NodeJS.Signals };
}
