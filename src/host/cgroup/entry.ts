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

/** The same program with the same pid and environment, but inside the cgroups from its first instruction. */
export function insideCgroups(
  { containing, limiting = [] }: CgroupsToJoin,
  { argv, env }: Invocation,
): Invocation {
  if ((!containing && limiting.length === 0) || !canJoinBeforeExec()) return { argv, env };
  const packed = Object.entries(env)
    .filter(([, value]) => value !== undefined)
    .map(([name, value], index) => [`E${index}`, `${name}=${value}`]);
  const unpack = ['-i', '--', ...packed.map(([name]) => `\${${name}}`)].join(' ');
  // `env` would take a program with = in its name for one more variable.
  const shim = argv[0]?.includes('=') ? [requireTool('nice'), '-n0', '--'] : [];
  const joins = [containing, ...limiting].map((folder) => (folder ? join(folder, 'cgroup.procs') : ''));
  const shell = ['/bin/sh', '-c', JOIN_THEN_EXEC, 'kedge', ...joins, '--'];
  return {
    argv: [...shell, requireTool('env'), '-S', unpack, ...shim, ...argv],
    env: { ...Object.fromEntries(packed), [MARK_VARIABLE]: env[MARK_VARIABLE] },
  };
}
