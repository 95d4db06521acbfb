import { type ChildProcess, spawn } from 'node:child_process';
import { existsSync, openSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { KedgeError, messageOf } from '../../errors.js';
import { type CgroupsToJoin, insideCgroups, NOT_RUN } from '../cgroup/entry.js';
import { MARK_VARIABLE, markLimitOption } from '../system/marks.js';
import { findTool, isRunnable, requireTool, SYSTEM_PATH } from '../system/tools.js';
import { type Exit, recordingExit } from './exit-record.js';

/** Who a process runs as. With a `user`, it also gets that user's other groups. */
export interface RunAs {
  uid?: number;
  gid?: number;
  user?: string;
}

export interface Command {
  argv: readonly string[];
  /** Added to the daemon's own environment. */
  env?: Readonly<Record<string, string>>;
  /** Its standard input. */
  input?: string | Buffer;
  cwd?: string;
  runAs?: RunAs;
  umask?: number;
  /** Resource limits by their prlimit names, such as `nofile`. */
  limits?: Readonly<Record<string, number | 'unlimited'>>;
  cgroups?: CgroupsToJoin;
  /** Where its end is recorded, for a daemon that is not its parent. */
  exitFile?: string;
}

export type { Exit };

export function describeExit({ code, signal }: Exit): string {
  if (signal) return `was killed by ${signal}`;
  return code === null ? 'ended in a way that is not known' : `exited with code ${code}`;
}

/** A fence kills a resource's commands, and removes the cgroup that one of them may be about to join. */
export const hasRunToEnd = ({ code }: Exit): boolean => code !== null && code !== NOT_RUN;

type Stdio = 'ignore' | 'pipe' | 'inherit' | 'ipc' | number;

const O_CLOEXEC = 0o2000000;
/** Descriptors that a child would inherit, and the /dev/null that it gets in their place. */
let shield: { descriptors: number[]; devNull: number } | undefined;

/**
 * Call after opening native libraries' files. LMDB opens the store without close-on-exec, and Node
 * cannot set that flag, so every workload of every user would inherit a way to write to the store.
 */
export function shieldOpenDescriptors(): void {
  const descriptors = readdirSync('/proc/self/fdinfo')
    .map(Number)
    .filter((fd) => fd > 2 && existsSync(`/proc/self/fdinfo/${fd}`))
    .filter((fd) => {
      const flags = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1'))?.[1] ?? '0';
      return (Number.parseInt(flags, 8) & O_CLOEXEC) === 0;
    });
  shield = { descriptors, devNull: shield?.devNull ?? openSync('/dev/null', 'r') };
}

function shielded(stdio: Stdio[]): Stdio[] {
  const all = [...stdio];
  for (const fd of shield?.descriptors ?? []) {
    while (all.length <= fd) all.push('ignore');
    if (fd >= stdio.length && shield) all[fd] = shield.devNull;
  }
  return all;
}

/** The tools that set the process up. Each replaces itself with the next, so the pid stays the same. */
function wrappers({ limits = {}, runAs }: Command, mark: string | undefined): string[] {
  const argv: string[] = [];
  const limitOptions = Object.entries(limits).map(
    ([name, value]) => `--${name}=${value === 'unlimited' ? value : BigInt(Math.ceil(value))}`,
  );
  const prlimit = limitOptions.length > 0 ? requireTool('prlimit') : mark && findTool('prlimit');
  if (prlimit) argv.push(prlimit, ...limitOptions, ...(mark ? [markLimitOption(mark)] : []), '--');
  if (!runAs) return argv;

  const { uid = process.getuid?.(), gid = process.getgid?.(), user } = runAs;
  if (uid === process.getuid?.() && gid === process.getgid?.()) return argv;
  if (process.getuid?.() !== 0) {
    throw new KedgeError('precondition', 'running as another user or group needs a daemon that runs as root');
  }
  const groups = user === undefined ? '--clear-groups' : '--init-groups';
  return [...argv, requireTool('setpriv'), `--reuid=${uid}`, `--regid=${gid}`, groups, '--'];
}

/** Says why a command cannot start, which a wrapper would only report as an exit code. */
function assertRunnable(program: string, cwd: string, searchPath: string): void {
  if (!statSync(cwd, { throwIfNoEntry: false })?.isDirectory()) {
    throw new KedgeError('precondition', `the working directory ${cwd} does not exist`);
  }
  if (isRunnable(program, searchPath, cwd)) return;
  let why = 'it is not found in PATH';
  if (program.includes('/'))
    why = existsSync(resolve(cwd, program)) ? 'it is not executable' : 'there is no such file';
  throw new KedgeError('precondition', `cannot run ${program}: ${why}`);
}

let daemonEnvironment: NodeJS.ProcessEnv | undefined;

/** What children inherit. Copied once, since each read of `process.env` is a system call away. */
export function baseEnvironment(): NodeJS.ProcessEnv {
  // A trigger that calls `kedge` means this daemon, and the paths that Kedge gives it, whatever its user has chosen.
  daemonEnvironment ??= {
    PATH: SYSTEM_PATH,
    ...process.env,
    KEDGE_CONTEXT: 'local',
    OSVC_NAMESPACE: undefined,
    [MARK_VARIABLE]: undefined,
  };
  return daemonEnvironment;
}

export interface Spawned {
  child: ChildProcess;
  /** Rejects if the process could not be started. */
  exited: Promise<Exit>;
}

/** Starts a command in a session of its own, so that it outlives the daemon and its terminal. */
export function spawnCommand(command: Command, stdio: Stdio[], mark?: string): Spawned {
  const { umask, cwd = '/' } = command;
  const variables = { ...baseEnvironment(), ...command.env, [MARK_VARIABLE]: mark } as NodeJS.ProcessEnv;
  assertRunnable(command.argv[0] ?? '', cwd, variables.PATH ?? '');
  const wrapped = [...wrappers(command, mark), ...command.argv];
  const recorded = recordingExit(command.exitFile, { argv: wrapped, env: variables });
  const { argv, env } = insideCgroups(command.cgroups ?? {}, recorded);
  const [program = '', ...args] = argv;

  // A child takes its umask from its parent, and the fork happens before `spawn` returns.
  const ownUmask = umask === undefined ? undefined : process.umask(umask);
  try {
    const child = spawn(program, args, { cwd, env, stdio: shielded(stdio), detached: true });
    return { child, exited: exitOf(child, command.argv[0] ?? '') };
  } finally {
    if (ownUmask !== undefined) process.umask(ownUmask);
  }
}

/** Runs a program on the caller's terminal, as an editor needs. */
export function runInteractively([program = '', ...args]: readonly string[]): Promise<Exit> {
  return exitOf(spawn(program, args, { stdio: 'inherit' }), program);
}

function exitOf(child: ChildProcess, program: string): Promise<Exit> {
  return new Promise((resolve, reject) => {
    child.once('exit', (code, signal) => resolve({ code, signal }));
    child.on('error', (error) =>
      reject(new KedgeError('precondition', `cannot run ${program}: ${messageOf(error)}`)),
    );
  });
}
