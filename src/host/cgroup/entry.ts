import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { MARK_VARIABLE } from '../system/marks.js';
import { findTool, requireTool } from '../system/tools.js';

// Node cannot act between fork and exec, so a shell joins the cgroups and then replaces itself.
//
// A shell adds variables and drops those with odd names, and arguments can be read by every user. So
// each variable passes the shell as the value of a plainly named one, and `env -S` unpacks them.

/** As a shell's own code for a program that it cannot run. */
export const NOT_RUN = 126;

// The first cgroup contains the process, which must not run outside it. The others only limit it.
const JOIN_THEN_EXEC = `[ -z "$1" ] || echo $$ >"$1" || exit ${NOT_RUN}; shift; while [ "$1" != -- ]; do echo $$ >"$1"; shift; done; shift; exec "$@"`;

/** The folders of the cgroups that a process joins before its program runs. */
export interface CgroupsToJoin {
  containing?: string;
  limiting?: readonly string[];
}

export interface Invocation {
  argv: string[];
  env: NodeJS.ProcessEnv;
}

let canUnpack: boolean | undefined;

/** Whether a process can join before it runs. BusyBox, and coreutils before 8.30, have no `env -S`. */
export function canJoinBeforeExec(): boolean {
  canUnpack ??= spawnSync(findTool('env') ?? 'env', ['-S', '-i --'], { stdio: 'ignore' }).status === 0;
  return canUnpack;
}

/** The same program, in a form whose environment passes a shell unchanged. */
export function packed({ argv, env }: Invocation, { hidesWords = false } = {}): Invocation {
  const variables = Object.entries(env).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${value}`,
  );
  // `env` would take a program with = in its name for one more variable.
  const words = argv[0]?.includes('=') ? [requireTool('nice'), '-n0', '--', ...argv] : argv;
  const carried = [...variables, ...(hidesWords ? words : [])].map((text, index) => [`E${index}`, text]);
  const unpack = ['-i', '--', ...carried.map(([name]) => `"\${${name}}"`)].join(' ');
  return {
    argv: [requireTool('env'), '-S', unpack, ...(hidesWords ? [] : words)],
    env: { ...Object.fromEntries(carried), [MARK_VARIABLE]: env[MARK_VARIABLE] },
  };
}

/** The same program with the same pid and environment, but inside the cgroups from its first instruction. */
export function insideCgroups(
  { containing, limiting = [] }: CgroupsToJoin,
  invocation: Invocation,
): Invocation {
  if ((!containing && limiting.length === 0) || !canJoinBeforeExec()) return invocation;
  const { argv, env } = packed(invocation);
  const joins = [containing, ...limiting].map((folder) => (folder ? join(folder, 'cgroup.procs') : ''));
  return { argv: ['/bin/sh', '-c', JOIN_THEN_EXEC, 'kedge', ...joins, '--', ...argv], env };
}
